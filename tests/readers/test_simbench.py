"""Days of a SimBench network, against the simbench package's own values and pandapower's power flow."""

import copy
import datetime as dt

import numpy as np
import pytest

simbench = pytest.importorskip("simbench")

import pandapower as pp  # noqa: E402

import sbb  # noqa: E402
from instances.model.scenarios import scenarios_of  # noqa: E402
from sbb import cli  # noqa: E402
from tests.readers.study_cases import noted  # noqa: E402

CODE = "1-LV-rural1--2-sw"
DAY = "2016-07-25"


@pytest.fixture(scope="module")
def net():
    return simbench.get_simbench_net(CODE)


@pytest.mark.parametrize(("resolution", "rows"), [(None, 1), ("1h", 4), (dt.timedelta(minutes=30), 2)])
def test_the_series_are_simbenchs_own(net, resolution, rows):
    instance = sbb.read(net, day=DAY, resolution=resolution)
    assert (instance.periods, instance.period_hours) == (96 // rows, rows / 4)
    assert (instance.period_labels[0], instance.objective.kind) == (f"{DAY} 00:00", "curtailment")
    chosen = net.profiles["load"].time.str.startswith("25.07.2016").to_numpy()
    for table, quantity, ours in (
        ("load", "p_mw", [load.p_mw for load in instance.loads]),
        ("load", "q_mvar", [load.q_mvar for load in instance.loads]),
        ("sgen", "p_mw", [unit.pmax_mw for unit in instance.generators[1:]]),
    ):
        profiles = net.profiles["load" if table == "load" else "renewables"]
        theirs = simbench.get_absolute_profiles_from_relative_profiles(net, table, quantity, profiles)[chosen]
        assert np.transpose(ours) == pytest.approx(theirs.to_numpy().reshape(-1, rows, len(ours)).mean(axis=1))


def test_several_days_are_weighted_scenarios(net):
    instance = sbb.read(net, day=f"20.01.2016=165, {DAY}=200", resolution="6h")
    assert [(own.id, own.weight) for own in instance.scenarios] == [("2016-01-20", 165), (DAY, 200)]
    assert instance.period_labels == ["00:00", "06:00", "12:00", "18:00"]
    summer, alone = scenarios_of(instance)[1], sbb.read(net, day=DAY, resolution="6h")
    assert (summer.loads, summer.generators) == (alone.loads, alone.generators) != (instance.loads, instance.generators)
    with pytest.raises(sbb.InputError, match="'2016-03-27' has 23 periods of 1 h, but '2016-07-25' has 24"):
        sbb.read(net, day=[DAY, dt.date(2016, 3, 27)], resolution="1h")


def test_each_assumption_is_named_and_the_network_is_untouched(net):
    instance = sbb.read(net, day=DAY, resolution="1h")
    store = instance.storage[0]
    assert (store.charge_mw, store.discharge_mw, store.charge_efficiency, store.qmax_mvar) == (0.0734, 0.0734, 0.95, 0)
    for words in ("24 periods of 60 minutes", "may be curtailed", "sn_mva limits", "95%", "Self-discharge"):
        assert noted(instance, words)
    assert "controllable" not in net.storage and net.storage.max_p_mw.eq(0).all()
    assert noted(sbb.read(net), "pick a day with --day")


def test_units_marked_as_controllable_are_the_only_ones_curtailed(net):
    marked = copy.copy(net)
    marked["sgen"] = net.sgen.assign(controllable=net.sgen.index == 0, min_q_mvar=-0.01, max_q_mvar=0.01)
    _, first, second, *_ = sbb.read(marked, day=DAY).generators
    assert (first.pmin_mw, first.qmax_mvar) == (0, 0.01)
    assert (second.pmin_mw, second.qmax_mvar) == (second.pmax_mw, 0)


@pytest.mark.parametrize(
    ("options", "periods"),
    [
        ({"day": "2016-07-25..2016-07-31"}, 672),
        ({"day": dt.date(2016, 12, 30), "days": 2, "period_hours": 6}, 8),
        ({"day": "27.03.2016", "resolution": "1h"}, 23),
        ({"day": "2016-10-30", "resolution": "60 min"}, 25),
    ],
)
def test_ranges_and_clock_changes(net, options, periods):
    assert sbb.read(net, **options).periods == periods


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"day": "2024-07-25"}, "cover 2016-01-01 to 2016-12-31"),
        ({"day": "2016-12-31", "days": 2}, "cover 2016-01-01 to 2016-12-31"),
        ({"day": "July"}, "not a date"),
        ({"day": "2016-07-25..2016-07-20"}, "runs forwards"),
        ({"day": DAY, "resolution": "20min"}, "multiple of the profiles' 15 minutes"),
        ({"day": DAY, "resolution": "5h"}, "divides the 24 hours"),
        ({"day": DAY, "resolution": "1"}, "with its unit"),
        ({"resolution": "1h"}, "need a first day"),
    ],
)
def test_refusals(net, options, message):
    with pytest.raises(sbb.InputError, match=message):
        sbb.read(net, **options)


def test_a_code_and_a_file_read_like_the_network(net, tmp_path):
    shortened = copy.copy(net)
    shortened["profiles"] = {name: frame.iloc[:192] for name, frame in net.profiles.items()}
    pp.to_json(shortened, str(tmp_path / "net.json"))
    expected = sbb.read(net, day="2016-01-02", resolution="2h")
    for source in (CODE, str(tmp_path / "net.json")):
        output = str(tmp_path / "day.json")
        assert cli.run(["convert", source, "--day", "2016-01-02", "--resolution", "2h", "-o", output]) == 0
        instance = sbb.read(output)
        assert (instance.period_labels, instance.storage) == (expected.period_labels, expected.storage)
        assert instance.loads[3].q_mvar == pytest.approx(expected.loads[3].q_mvar)


def test_pandapowers_power_flow_confirms_the_dispatch(net):
    instance = sbb.read(net, day=DAY, resolution="4h", curtailment_price=100, loss_price=50, storage_loss_price=0)
    result = sbb.solve(instance, sbb.Options(workers=1, gap=0.05, node_limit=20))
    totals = result.tables()["totals"]
    assert totals.charge_mw.max() > 0.01 and totals.discharge_mw.max() > 0.01
    for t, label in enumerate(instance.period_labels):
        flow = result.to_pandapower(net, label)
        pp.runpp(flow, numba=False, tolerance_mva=1e-10)
        assert flow.res_bus.vm_pu.to_dict() == pytest.approx({b.id: b.vm[t] for b in result.solution.buses}, abs=1e-6)
        assert flow.res_ext_grid.p_mw.sum() == pytest.approx(totals.import_mw[t], abs=1e-6)
        losses = flow.res_line.pl_mw.sum() + flow.res_trafo.pl_mw.sum()
        assert losses == pytest.approx(totals.network_loss_mw[t], abs=1e-6)
        assert max(flow.res_line.loading_percent.max(), flow.res_trafo.loading_percent.max()) <= 100 + 1e-3


def test_the_stated_tap_applies_and_an_automatic_one_moves(net):
    [trafo] = [own for own in sbb.read(net, day=DAY, resolution="4h").branches if own.id == "trafo 0"]
    assert (trafo.tap, trafo.tap_changer) == (pytest.approx(1.025), None)
    automatic = copy.copy(net)
    automatic["trafo"] = net.trafo.assign(autoTap=1)
    [trafo] = [own for own in sbb.read(automatic, day=DAY, resolution="4h").branches if own.id == "trafo 0"]
    assert (len(trafo.tap_changer.positions), trafo.tap_changer.initial) == (5, 3)


def test_least_losses_neither_turn_the_sun_off_nor_burn_it_in_batteries(net):
    result = sbb.solve(sbb.read(net, day=DAY, resolution="4h", objective="losses"), sbb.Options(workers=1, gap=0.01))
    totals = result.tables()["totals"]
    assert totals.curtailed_mw.sum() < 0.02 * totals.generation_mw.sum()
    assert totals[["charge_mw", "discharge_mw"]].min(axis=1).max() < 1e-4
