"""What already exists makes room for a new site only on request. The east end of `star` sends 10.5 MW at most."""

import json
import warnings

import pytest

import sbb
from instances.model.instance import Assumption
from instances.readers.json_format import dumps
from sbb import cli
from sbb.output import log
from tests.analysis.cases import generator
from tests.planning.test_questions import OPTIONS, star

GRID = generator("grid", 0, pmin=-90, pmax=90, q=90)


def with_unit(pmin=0, pmax=4, **fields):
    unit = sbb.Generator(id="unit", bus="east", pmin_mw=pmin, pmax_mw=pmax, qmin_mvar=0, qmax_mvar=0, **fields)
    return {"generators": [GRID, unit]}


def with_load(**fields):
    return {"loads": [sbb.Load(id="farm", bus="east", p_mw=[1, 3], q_mvar=0, **fields)]}


STORE = sbb.Storage(id="s", bus="east", charge_mw=5, discharge_mw=5, capacity_mwh=20, initial_mwh=0, final_mwh=8)
CURTAILMENT = sbb.Objective(kind="curtailment", curtailment_price=1, loss_price=1)


@pytest.mark.parametrize(
    ("devices", "firm", "flexible"),
    [
        pytest.param(with_unit(pmax=[4, 2]), 7.5, 11.5, id="wind by its profile"),
        pytest.param(with_unit(renewable=True), 7.5, 11.5, id="wind by its mark"),
        pytest.param(with_unit(renewable=True, commitment=sbb.Commitment()), 7.5, 11.5, id="wind that may stop"),
        pytest.param(with_unit(pmax=[4, 0], ramp_mw_per_hour=0.1), 7.5, 11.5, id="wind with a ramp limit"),
        pytest.param(with_unit(renewable=True, profile=[0.25, 1]), 9.5, 11.5, id="wind with a size to choose"),
        pytest.param(
            {
                "generators": [GRID.model_copy(update={"grid": True}), with_unit()["generators"][1]],
                "objective": CURTAILMENT,
            },
            7.5,
            11.5,
            id="wind by the price of curtailment",
        ),
        pytest.param(with_unit(pmax=[4, 2], cost=sbb.Cost(linear=80)), 11.5, 11.5, id="a derated plant"),
        pytest.param(with_unit(pmin=-5, pmax=0, baseline_mw=-2), 13.5, 16.5, id="a controllable load"),
        pytest.param({"storage": [STORE]}, 11.5, 16.5, id="storage"),
        pytest.param(with_load(flexibility=sbb.Flexibility(fee=9, pmin_mw=0, pmax_mw=9)), 11.5, 12.5, id="a band"),
        pytest.param(with_load(block=sbb.Block(p_mw=[1])), 11.5, 12.5, id="an optional block"),
        pytest.param(with_load(block=sbb.Block(p_mw=[1], required=True)), 12.5, 12.5, id="a required block"),
    ],
)
def test_only_dispatchable_units_make_room_by_default(devices, firm, flexible):
    network = star((1.0, 3.0), **devices)
    for answer, expected in (
        (sbb.hosting(network, "east", OPTIONS), firm),
        (sbb.hosting(network, "east", OPTIONS, existing="flexible"), flexible),
    ):
        assert answer.status == "optimal"
        assert answer.hosting_mw == pytest.approx(expected, rel=1e-4)
        assert sbb.check(answer.to_instance(), answer).passed


def test_wind_stays_firm_in_a_single_period_of_its_profile():
    network = sbb.read(star((1.0, 3.0), **with_unit(pmax=[4, 2])), periods=2)
    assert sbb.hosting(network, "east", OPTIONS).hosting_mw == pytest.approx(11.5, rel=1e-4)


def test_a_free_source_with_a_varying_limit_still_balances_the_network():
    source = generator("grid", 0, pmin=-90, pmax=[90, 80], q=90, cost=None)
    assert sbb.hosting(star((1.0, 3.0), generators=[source]), "east", OPTIONS).hosting_mw == pytest.approx(11.5)


def test_the_verdict_drops_only_the_assumptions_that_the_question_settles():
    settled = [Assumption("Both cost 1.", "costs"), Assumption("Wind may be curtailed.", "yielding")]
    standing = "No prices are given.csv: a unit has no profile."
    network = sbb.read(json.loads(dumps(star(assumptions=[*settled, standing]))))
    assert set(sbb.hosting(network, "east", OPTIONS).assumptions) & {*settled, standing} == {standing}
    assert settled[1] in sbb.hosting(network, "east", OPTIONS, existing="flexible").assumptions


def test_the_command_takes_either_and_says_which(tmp_path, capsys):
    (tmp_path / "star.json").write_text(dumps(star((1.0, 3.0), **with_unit(pmax=[14, 2]))))
    command = ["hosting", str(tmp_path / "star.json"), "--at", "west", "--workers", "1"]
    assert cli.run(command) == 0
    out = capsys.readouterr().out
    assert "proved infeasible" in out
    assert "--existing flexible" in out
    assert cli.run([*command, "--existing", "flexible"]) == 0
    out = capsys.readouterr().out
    assert "10.5 MW can be hosted" in out
    assert "may be turned down to make room: unit." in out
    with pytest.raises(sbb.InputError, match="give 'firm' or 'flexible'"):
        sbb.hosting(star(), "east", existing="yes")


def test_a_stock_feeder_hosts_what_its_nameplates_allow():
    """Its file states neither ratings nor voltage limits."""
    networks = pytest.importorskip("pandapower.networks")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        net = networks.mv_oberrhein()
    answer = sbb.hosting(sbb.read(net), 190, sbb.Options(workers=1))
    assert (answer.status, round(answer.hosting_mw, 2)) == ("optimal", 13.93)
    assert "0.9 to 1.1" in str(answer)


def test_a_saved_answer_loads_as_it_was(tmp_path):
    answer = sbb.hosting(star(), ["east", "west"], OPTIONS)
    answer.save(tmp_path / "first.json")
    loaded = sbb.Result.load(tmp_path / "first.json")
    loaded.save(tmp_path / "second.json")
    assert (tmp_path / "second.json").read_bytes() == (tmp_path / "first.json").read_bytes()
    assert (loaded.hosting_mw, loaded.sites, str(loaded)) == (answer.hosting_mw, answer.sites, str(answer))
    loaded.write_report(tmp_path / "report.html")
    assert "<h1>22 MW can be hosted" in (tmp_path / "report.html").read_text()


@pytest.mark.parametrize(
    ("ask", "activity"),
    [
        (lambda grid, options: sbb.hosting(grid, "east", options), "s  finding sizes that fit\n"),
        (lambda grid, options: sbb.exchange_range(grid, 3, options), "s  period 1 of 2, direction 1 of 3"),
    ],
)
def test_a_running_search_is_never_silent(ask, activity, monkeypatch, capsys):
    monkeypatch.setattr(log, "LONGEST_SILENCE", 0.001)
    ask(star((1.0, 3.0)), sbb.Options(workers=1, quiet=False))
    assert activity in capsys.readouterr().err
    ask(star((1.0, 3.0)), sbb.Options(workers=1, quiet=True))
    assert capsys.readouterr().err == ""
