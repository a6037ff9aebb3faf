"""Hosting capacity and the range of exchange, against values that follow from Ohm's law."""

import csv
import json
import math
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import sbb
from instances.readers.json_format import dumps
from sbb import cli
from tests.analysis.cases import generator

FEEDER = Path(__file__).parents[2] / "examples" / "feeder.m"
OPTIONS = sbb.Options(workers=1, gap=1e-5)
R = 0.05  # per unit of 10 MVA


def star(load_mw=(1.0,), x=0.0, **changes):
    """Two resistive lines from the source. At 1.05 p.u., an end sends 1.05 · 0.05 / R per unit, or 10.5 MW."""
    ends = ("east", "west")
    fields = {
        "buses": [
            sbb.Bus(id=0, vmin=1, vmax=1, reference=True),
            *(sbb.Bus(id=end, vmin=0.9, vmax=1.05) for end in ends),
        ],
        "branches": [sbb.Branch(from_bus=0, to_bus=end, r=R, x=x) for end in ends],
        "generators": [generator("grid", 0, pmin=-90, pmax=90, q=90)],
        "loads": [sbb.Load(id="farm", bus="east", p_mw=list(load_mw), q_mvar=0)],
    }
    return sbb.Instance(name="star", base_mva=10, periods=len(load_mw), period_hours=2, **fields | changes)


@pytest.mark.parametrize(
    ("load_mw", "arguments", "sizes"),
    [
        ((1.0,), {}, [11.5, 10.5]),
        ((3.0, 1.0, 2.0), {}, [11.5, 10.5]),
        ((3.0, 0.0, 0.0), {"profile": [0.9, 0.8, 0]}, [10.5 / 0.8, 10.5 / 0.9]),
        ((1.0, 1.0), {"profile": [0.5, 0.2], "max_mw": 22}, [22, 21]),
    ],
)
def test_hosting_takes_one_size_for_all_periods(load_mw, arguments, sizes):
    answer = sbb.hosting(star(load_mw), ["east", "west"], OPTIONS, **arguments)
    assert answer.status == "optimal"
    assert [site.size_mw for site in answer.sites] == pytest.approx(sizes, rel=1e-4)
    assert answer.hosting_mw - 1e-6 <= sum(sizes) <= answer.bound_mw <= sum(sizes) * (1 + 2e-5)
    assert sbb.check(answer.to_instance(), answer).passed


def test_the_critical_periods_prove_what_the_whole_horizon_does(capsys):
    """Without exports the best sites waste the most, which no relaxation sees."""
    network = sbb.read(FEEDER, profiles=pd.DataFrame({"hour": range(4), "load [%]": [40, 66, 72, 90]}))
    question = {"at": [18, 25], "profile": [0.1, 0.93, 1, 0]}
    quick = sbb.hosting(network, options=sbb.Options(workers=1, quiet=False), **question)
    assert "MW at most" in capsys.readouterr().err
    whole = sbb.hosting(network, options=sbb.Options(workers=1, split="none", node_limit=10**4), **question)
    assert quick.status == whole.status == "optimal"
    assert whole.hosting_mw - 1e-7 <= quick.bound_mw <= whole.bound_mw * (1 + 1e-4)
    assert sbb.check(quick.to_instance(), quick).passed


def test_each_period_gets_the_tap_position_that_makes_room(capsys):
    """The second position lowers the east end by 4.8%. The last period's load needs the first."""
    changer = {"positions": [{"tap": 1.0}, {"tap": 1.05}], "initial": 0}
    branches = [sbb.Branch(from_bus=0, to_bus="east", r=R, x=0, tap_changer=changer), star().branches[1]]
    store = sbb.Storage(id="s", bus="east", charge_mw=5, discharge_mw=5, capacity_mwh=9, initial_mwh=0)
    network = star((3.0, 1.0, 15.0), branches=branches, storage=[store])
    answer = sbb.hosting(network, "east", sbb.Options(workers=1, quiet=False), profile=[1, 1, 0])
    assert answer.status == "optimal"
    assert answer.hosting_mw == pytest.approx(21.5, rel=1e-5)
    assert answer.solution.branches[0].position == [1, 1, 0]
    assert "periods 2 allow 21.5" in capsys.readouterr().err
    assert "storage" not in {limit.element for limit in answer.sensitivities.binding_limits}
    assert sbb.check(answer.to_instance(), answer).passed


def test_the_limit_has_a_proof_that_can_be_replayed(tmp_path):
    options = sbb.Options(workers=1, proof=tmp_path / "hosting.proof")
    answer = sbb.hosting(star((3.0, 0.0, 0.0)), ["east", "west"], options, profile=[0.9, 0.8, 0])
    (tmp_path / "posed.json").write_text(dumps(answer.to_instance()))
    assert cli.run(["verify", str(tmp_path / "posed.json"), str(tmp_path / "hosting.proof")]) == 0


def test_a_site_that_leaves_its_profile_fails_the_check():
    answer = sbb.hosting(star((1.0, 1.0)), "east", OPTIONS, profile=[1, 0.5])
    instance = answer.to_instance()
    units = [instance.generators[0], instance.generators[1].model_copy(update={"profile": [1, 0.6]})]
    [fault] = sbb.check(instance.model_copy(update={"generators": units}), answer).violations
    assert fault.what == "profile of generator new at east"


def test_reactive_power_and_free_flexibility_make_room():
    def hosted(instance, **arguments):
        return sbb.hosting(instance, "east", OPTIONS, **arguments).hosting_mw

    assert hosted(star(x=0.05), power_factor=0.98) > 1.1 * hosted(star(x=0.05))
    band = sbb.Flexibility(fee=1e6, pmin_mw=0, pmax_mw=9)
    flexible = star((1.0, 3.0), loads=[sbb.Load(id="farm", bus="east", p_mw=[1, 3], q_mvar=0, flexibility=band)])
    assert hosted(flexible, existing="flexible") == pytest.approx(12.5, rel=1e-4)


def test_hosting_from_the_command_line(tmp_path, capsys):
    (tmp_path / "star.json").write_text(dumps(star((1.0, 1.0))))
    (tmp_path / "sun.csv").write_text("hour;solar [%]\n0;0\n2;50\n")
    files = {name: str(tmp_path / name) for name in ("star.json", "sun.csv", "out.json", "plot.svg")}
    arguments = [
        "--at",
        "east",
        "--site-profile",
        files["sun.csv"],
        "-o",
        files["out.json"],
        "--plot",
        files["plot.svg"],
    ]
    assert cli.run(["hosting", files["star.json"], *arguments, "--workers", "1"]) == 0
    assert "What holds it back: " in capsys.readouterr().out
    saved = json.loads((tmp_path / "out.json").read_text())
    assert saved["hosting_mw"] == pytest.approx(23, rel=1e-6)
    assert 23 <= saved["bound_mw"] < 23.003
    assert "23 MW can be hosted" in (tmp_path / "plot.svg").read_text(encoding="utf-8")
    assert cli.run(["report", files["out.json"]]) == 0


def test_nothing_fits_an_infeasible_network(tmp_path):
    overloaded = star((50.0,))
    answer = sbb.hosting(overloaded, "west", OPTIONS)
    assert (answer.status, answer.hosting_mw, answer.bound_mw) == ("infeasible", None, None)
    assert "whatever is built" in str(answer)
    region = sbb.exchange_range(overloaded, 4, OPTIONS)
    assert set(region.table().status) == {"infeasible"}
    assert "No operating point" in str(region)
    for own in (answer, region):
        own.write_plot(tmp_path / "plot.png")


@pytest.mark.parametrize(
    ("at", "arguments", "message"),
    [
        ("easst", {}, "has no bus 'easst'; did you mean east"),
        ("east,east", {}, "twice"),
        ([], {}, "names no bus"),
        ("east", {"profile": [1, 1]}, "has 2 values, but star has 1 periods"),
        ("east", {"profile": [80]}, "give shares"),
        ("east", {"profile": "sun.csv"}, "is no file"),
        ("east", {"power_factor": 95}, "at most 1"),
        ("east", {"max_mw": -1}, "positive"),
    ],
)
def test_bad_questions_are_named(at, arguments, message):
    with pytest.raises(sbb.InputError, match=message):
        sbb.hosting(star(), at, **arguments)


def test_the_range_holds_every_sampled_point_and_touches_the_extremes(tmp_path):
    """The plant's end may take any voltage phasor within its limits, and each gives the exchange in closed form."""
    units = [generator("grid", 0, pmin=-90, pmax=90, q=90), generator("plant", "west", pmin=0, pmax=12, q=4)]
    (tmp_path / "star.json").write_text(dumps(star((0.0,), x=0.08, generators=units)))
    arguments = ["--directions", "8", "-o", str(tmp_path / "out.csv"), "--plot", str(tmp_path / "plot.svg")]
    assert cli.run(["range", str(tmp_path / "star.json"), *arguments, "--workers", "1"]) == 0
    with (tmp_path / "out.csv").open() as file:
        rows = list(csv.DictReader(file))
    assert [(row["period"], float(row["direction_deg"])) for row in rows] == [("1", 45.0 * k) for k in range(8)]

    voltage = np.outer(np.linspace(0.9, 1.05, 900), np.exp(1j * np.linspace(-0.05, 0.15, 900)))
    current = (voltage - 1) / complex(R, 0.08)
    plant = 10 * voltage * current.conj()
    drawn = -10 * current.conj()[(plant.real >= 0) & (plant.real <= 12) & (np.abs(plant.imag) <= 4)]
    for row in rows:
        turn = np.exp(-1j * math.radians(float(row["direction_deg"])))
        point = complex(float(row["p_mw"]), float(row["q_mvar"]))
        assert np.abs(drawn - point).min() < 0.05
        assert (drawn * turn).real.max() <= float(row["bound"]) <= (point * turn).real + 2e-3


def test_storage_links_the_periods_of_a_range():
    """It starts empty, so it can give nothing in the first period."""
    store = sbb.Storage(id="s", bus=0, charge_mw=1, discharge_mw=3, capacity_mwh=9, initial_mwh=0)
    table = sbb.exchange_range(star((0.0, 0.0), storage=[store]), 4, OPTIONS).table()
    on_axis = table[table.direction_deg.isin([0, 180])]
    assert list(on_axis.p_mw) == pytest.approx([1, 0, 1, -1], abs=1e-4)
    assert list(on_axis.bound) == pytest.approx([1, 0, 1, 1], abs=1e-4)


def test_a_range_keeps_a_constraint_on_the_fixed_load_of_the_period_before():
    """No row links the periods, but a period that is cut out would lose the constraint."""
    terms = [
        sbb.Term(table="generators", id="grid", field="p_mw", weight=1),
        sbb.Term(table="loads", id="farm", field="p_mw", weight=-0.5, previous=True),
    ]
    rule = sbb.Constraint(id="rule", terms=terms, max=[None, 0], each_period=True)
    units = [*star().generators, generator("plant", "east", q=0)]
    found = sbb.exchange_range(star((4.0, 6.0), generators=units, constraints=[rule]), 4, OPTIONS).periods[1][0]
    assert (found.power.real, found.bound) == pytest.approx((2, 2), abs=1e-3)


def test_a_range_without_time_has_empty_rows():
    table = sbb.exchange_range(star((1.0, 1.0)), 3, sbb.Options(workers=1, time_limit=0)).table()
    assert list(table.status) == ["unknown"] * 6
    with pytest.raises(sbb.InputError, match="directions is 2"):
        sbb.exchange_range(star(), 2)
