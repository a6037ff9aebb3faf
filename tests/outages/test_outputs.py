"""Scenarios and outages in the tables, the workbook, and the networks that are written back."""

import pandas as pd
import pytest

import sbb
from sbb import cli
from tests.outages.cases import lose, ring
from tests.scenarios.cases import weather

OPTIONS = sbb.Options(workers=1, quiet=True, gap=0.05, node_limit=5)


def secured():
    scenarios = [weather("gale", 0.25, 6), weather("no farm", 0.75, 2, outage=sbb.Outage(branches=["spur"]))]
    return ring(lose("b", "spur"), wind={"corrective_mw": 1}).changed(scenarios=scenarios)


@pytest.fixture(scope="module")
def result():
    return sbb.solve(secured(), sbb.Options(workers=1, quiet=True, gap=1e-3))


def test_the_tables_have_every_scenario(result):
    tables = result.tables()
    for row in result.scenarios:
        for name in ("buses", "generators", "loads", "branches", "totals"):
            own = tables[name].query("scenario == @row.id").drop(columns="scenario").reset_index(drop=True)
            pd.testing.assert_frame_equal(own, result.in_scenario(row.id).tables()[name])
    assert result.in_scenario("no farm").tables()["outages"].id.tolist() == ["no b"]
    assert "scenario no farm" in str(result.in_scenario("no farm"))
    scenarios = tables["scenarios"]
    assert scenarios.unserved_mw.tolist() == [0, 1]
    assert scenarios.weight @ scenarios.cost + result.shared_cost == pytest.approx(result.objective)


def test_the_tables_have_the_state_after_each_outage(result):
    tables = {name: own.query("scenario == 'gale'") for name, own in result.tables().items() if "scenario" in own}
    outages = tables["outages"].set_index("id")
    assert outages.binding.tolist() == [True, False]
    assert outages.unserved_mw.tolist() == [0, 1]
    assert (outages.branch["no b"], outages.highest_loading["no b"]) == ("a", pytest.approx(1, abs=1e-4))
    wind = tables["outage_generators"].query("outage == 'no b' and id == 'wind'").iloc[0]
    assert wind.change_mw == pytest.approx(-1, abs=1e-4)
    flows = tables["outage_branches"].query("outage == 'no b'").set_index("id")
    assert list(flows.index) == ["a", "c", "spur"]
    assert flows.p_to_mw["a"] == pytest.approx(wind.p_mw, abs=1e-5)
    assert tables["outage_buses"].query("outage == 'no spur'").id.tolist() == [1, 2, 3]
    assert ("a", "no b") in set(zip(tables["binding_limits"].id, tables["binding_limits"].outage, strict=True))


def test_the_command_writes_the_tables_and_the_workbook(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    secured().save("in.json")
    assert (
        cli.run(["solve", "in.json", "--workers", "1", "--gap", "0.01", "-q", "--csv", "out", "--xlsx", "b.xlsx"]) == 0
    )
    book = pd.read_excel("b.xlsx", sheet_name=None)
    pd.testing.assert_frame_equal(book["outages"], pd.read_csv("out/outages.csv"), check_dtype=False)
    summary = book["summary"].set_index("item").value
    assert summary["Load (MWh, weighted over the scenarios)"] == pytest.approx(0.25 * 8 + 0.75 * 7)
    assert "These bind: no b" in summary["Outages"]


def meshed_net(pp):
    """A ring, a spur, and a transformer with three windings."""
    net = pp.create_empty_network()
    for kv in (110, 110, 110, 110, 20, 10):
        pp.create_bus(net, kv, min_vm_pu=0.9, max_vm_pu=1.1)
    pp.create_ext_grid(net, 0)
    for ends in ((0, 1), (1, 2), (0, 2), (2, 3)):
        pp.create_line(net, *ends, 10, "149-AL1/24-ST1A 110.0")
    pp.create_transformer3w(net, 1, 4, 5, "63/25/38 MVA 110/20/10 kV")
    for bus in (2, 3, 4, 5):
        pp.create_load(net, bus, 8, 1)
    pp.create_gen(net, 2, 10, min_p_mw=5, max_p_mw=20, min_q_mvar=-9, max_q_mvar=9, controllable=True)
    pp.create_sgen(net, 3, 2)
    return net


def test_pandapower_reproduces_each_scenario_after_each_outage():
    pp = pytest.importorskip("pandapower")
    net = meshed_net(pp)
    outages = [*lose("line 0", "trafo3w 0 lv", "trafo3w 0 hv"), sbb.Outage(id="no unit", generators=["gen 0"])]
    scenarios = [
        sbb.Scenario(id="cold", weight=1, loads={"load 0": {"p_mw": 20}}),
        sbb.Scenario(id="no spur", weight=1, outage=sbb.Outage(branches=["line 3"])),
    ]
    result = sbb.solve(sbb.read(net, objective="losses").changed(outages=outages, scenarios=scenarios), OPTIONS)
    for row in result.scenarios:
        for state in (row.solution, *row.solution.outages[:: 1 if row.id == "cold" else 4]):
            written = result.to_pandapower(net, scenario=row.id, outage=getattr(state, "id", None))
            pp.runpp(written, numba=False)
            ours = {bus.id: bus.vm[0] for bus in state.buses if isinstance(bus.id, int)}
            assert written.res_bus.vm_pu.dropna().to_dict() == pytest.approx(ours, abs=1e-5)
            grid = next(unit for unit in state.generators if unit.id == "ext_grid 0")
            assert written.res_ext_grid.p_mw[0] == pytest.approx(grid.p_mw[0], abs=1e-3)
    assert not result.in_scenario("no spur").to_pandapower(net).line.in_service[3]
    assert net.line.in_service.all()
    with pytest.raises(sbb.InputError, match="name one, as in scenario='cold'"):
        result.to_pandapower(net)
    with pytest.raises(sbb.InputError, match="did you mean 'no unit'"):
        result.to_pandapower(net, scenario="cold", outage="no units")


@pytest.mark.filterwarnings("ignore:Column .* is deprecated")
@pytest.mark.parametrize("network", ["bus-breaker", "node-breaker"])
def test_pypowsybl_reproduces_a_scenario_after_an_outage(network):
    pypowsybl = pytest.importorskip("pypowsybl")
    from tests.readers import powsybl_networks as nets

    network = nets.grid(nets.three_windings, nets.boundaries) if network == "bus-breaker" else nets.node_breaker()
    instance = sbb.read(network, objective="losses")
    wanted = ("line 1-2", "three winding 1", "three winding 3", "abroad", "tie", "one")
    halves = {key: [own for own in (key, f"{key} side 2") if own in instance.rows("branches")] for key in wanted}
    instance = instance.changed(outages=[sbb.Outage(id=key, branches=own) for key, own in halves.items() if own])
    load = instance.loads[0]
    scenarios = [sbb.Scenario(id=k, weight=1, loads={load.id: {"p_mw": load.p_mw / k}}) for k in (1, 2)]
    options = sbb.Options(workers=1, quiet=True, gap=0.5, node_limit=3, skip_unsurvivable=True)
    result = sbb.solve(instance.changed(scenarios=scenarios), options)
    states = result.scenarios[1].solution.outages
    assert states
    for state in states:
        written = result.to_powsybl(network, scenario=2, outage=state.id)
        pypowsybl.loadflow.run_ac(written, pypowsybl.loadflow.Parameters(distributed_slack=False))
        buses = written.get_bus_breaker_view_buses().join(written.get_voltage_levels().nominal_v, on="voltage_level_id")
        theirs = (buses.v_mag / buses.nominal_v).dropna()
        ours = {bus.id: bus.vm[0] for bus in state.buses if bus.id in theirs}
        assert ours
        assert theirs[list(ours)].to_dict() == pytest.approx(ours, abs=1e-4)
        assert written.get_loads().p0[load.id] == pytest.approx(load.p_mw / 2) or load.bus not in ours
