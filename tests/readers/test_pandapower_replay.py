"""Our optimal dispatch, replayed in pandapower's power flow."""

from pathlib import Path

import pandas as pd
import pytest

pp = pytest.importorskip("pandapower")

import pandapower.networks as bundled  # noqa: E402

import sbb  # noqa: E402
from tests.readers import pandapower_nets as nets  # noqa: E402

DATA = Path(__file__).resolve().parents[1] / "data"


def cigre_mv():
    net = bundled.create_cigre_network_mv(with_der="pv_wind")
    net.bus[["min_vm_pu", "max_vm_pu"]] = [0.9, 1.1]
    net.line["max_loading_percent"] = net.trafo["max_loading_percent"] = 100.0
    net.sgen = net.sgen.assign(controllable=True, min_p_mw=0.0, max_p_mw=net.sgen.p_mw, min_q_mvar=0.0, max_q_mvar=0.0)
    pp.create_poly_cost(net, 0, "ext_grid", 50)
    return net


def every_element():
    net = nets.every_element()
    net.bus[["min_vm_pu", "max_vm_pu"]] = [0.9, 1.1]  # its tap position lifts the feeder above 1.05
    return net


def assert_replays(net, solution, period=0):
    nets.replay(net, solution, period)
    buses = [bus for bus in solution.buses if isinstance(bus.id, int)]
    theirs = net.res_bus.loc[[bus.id for bus in buses]]
    assert [bus.vm[period] for bus in buses] == pytest.approx(theirs.vm_pu.tolist(), abs=1e-6)
    assert [bus.va_deg[period] for bus in buses] == pytest.approx(theirs.va_degree.tolist(), abs=1e-4)
    [grid] = [unit for unit in solution.generators if unit.id == "ext_grid 0"]
    assert (grid.p_mw[period], grid.q_mvar[period]) == pytest.approx(tuple(net.res_ext_grid.loc[0]), abs=1e-5)
    for table in ("line", "trafo"):
        assert not (net[f"res_{table}"].loading_percent > net[table].get("max_loading_percent", 1e9) + 1e-3).any()


@pytest.mark.parametrize("build", [cigre_mv, bundled.case33bw, nets.feeder, every_element])
def test_replay(build):
    net = build()
    result = sbb.solve(sbb.read(net), sbb.Options(workers=1, time_limit=30))
    assert result.status == "optimal"
    assert_replays(net, result.solution)


def test_a_battery_moves_energy_to_the_dear_period():
    net = nets.feeder()
    limits = {"min_p_mw": -1, "max_p_mw": 1, "min_q_mvar": 0, "max_q_mvar": 0, "controllable": True}
    pp.create_storage(net, 7, 0, 2, soc_percent=25, **limits)
    profiles = pd.DataFrame({"hour": [0, 1], "price": [20, 90], "load [%]": [80, 120]})
    result = sbb.solve(sbb.read(net, profiles=profiles), sbb.Options(workers=1, time_limit=60))
    assert result.solution.storage[0].p_mw == pytest.approx([-1, 1], abs=1e-5)
    for period in (0, 1):
        assert_replays(net, result.solution, period)


def exported(net, **options):
    """The result, and the power flow of the network that it exports."""
    result = sbb.solve(sbb.read(net, **options), sbb.Options(workers=1))
    assert result.status == "optimal"
    flow = result.to_pandapower(net)
    pp.runpp(flow, numba=False, tolerance_mva=1e-10)
    ours = {bus.id: bus.vm[0] for bus in result.solution.buses if isinstance(bus.id, int)}
    assert flow.res_bus.vm_pu.to_dict() == pytest.approx(ours, abs=1e-6)
    return result, flow


@pytest.mark.parametrize(("name", "table"), [("shared_table", "trafo"), ("star_tap_export", "trafo3w")])
def test_taps_that_pandapower_would_misread(name, table):
    _, flow = exported(pp.from_json(str(DATA / "faults" / f"{name}.json")), objective="losses", controls="taps")
    assert flow[table].tap_pos.any() and flow[table].tap_pos.is_unique


@pytest.mark.filterwarnings("ignore:.*encountered in")  # pandapower divides by the step to report a shunt's power
@pytest.mark.parametrize("name", ["shunt_unequal", "shunt_first_step"])
def test_a_shunt_keeps_its_table_and_gets_its_step(name):
    net = pp.from_json(str(DATA / "user-files" / f"{name}.json"))
    result, flow = exported(net, objective="losses", controls="shunts")
    assert (flow.shunt.step[0], flow.shunt.step_dependency_table[0]) == (result.solution.shunts[0].position[0], True)


def test_a_bus_switch_closes_a_ring():
    net = pp.from_json(str(DATA / "user-files" / "bus_tie.json"))
    result, flow = exported(net, objective="losses", controls="switches", radial=True)
    assert list(flow.switch.closed) == [True, False, True]
    assert result.objective == pytest.approx(flow.res_line.pl_mw.sum(), rel=1e-5)


@pytest.mark.parametrize("p_mw", [0.0, -5.0])
def test_a_reversed_dc_line_pays_for_the_power_at_its_from_bus(p_mw):
    net = pp.from_json(str(DATA / "user-files" / "dcline_zero.json"))
    net.dcline[["p_mw", "loss_mw", "loss_percent"]] = [p_mw, 1.0, 5.0]
    pp.create_poly_cost(net, 0, "dcline", 3)
    result, flow = exported(net)
    assert tuple(flow.res_dcline.loc[0, ["p_from_mw", "p_to_mw"]]) == pytest.approx((-27.5, 30), abs=1e-4)
    assert result.objective == pytest.approx(flow.res_ext_grid.p_mw @ [50, 10] - 3 * 27.5, abs=1e-3)


def test_options_that_change_a_power_flow_do_not_stay():
    net = nets.feeder()
    pp.set_user_pf_options(net, trafo_model="pi", max_iteration=25)
    assert exported(net)[1].user_pf_options == {"max_iteration": 25}


def test_a_network_that_does_not_replay_is_refused():
    net = nets.feeder()
    result = sbb.solve(sbb.read(net), sbb.Options(workers=1))
    net.line["length_km"] *= 2
    with pytest.raises(sbb.InputError, match="does not reproduce period 1: the voltage of bus 3"):
        result.to_pandapower(net)
