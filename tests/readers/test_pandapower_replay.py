"""Our optimal dispatch, replayed in pandapower's power flow."""

import pandas as pd
import pytest

pp = pytest.importorskip("pandapower")

import pandapower.networks as bundled  # noqa: E402

import sbb  # noqa: E402
from tests.readers import pandapower_nets as nets  # noqa: E402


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
