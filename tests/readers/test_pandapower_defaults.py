"""What a pandapower network means with no flags: its marks, its missing limits, and what the verdict is told."""

import copy
import json

import numpy as np
import pandas as pd
import pytest

pp = pytest.importorskip("pandapower")

from pandapower import control  # noqa: E402

import sbb  # noqa: E402
from sbb import cli  # noqa: E402
from tests.readers import pandapower_nets as nets  # noqa: E402
from tests.readers.study_cases import item  # noqa: E402


@pytest.fixture(scope="module")
def built():
    """Two transformers in parallel, a cable and a bank, with no marks and no limits."""
    net = pp.create_empty_network()
    high, a, b = pp.create_bus(net, 110), pp.create_bus(net, 20), pp.create_bus(net, 20)
    pp.create_poly_cost(net, pp.create_ext_grid(net, high), "ext_grid", 50)
    for _ in range(2):
        pp.create_transformer(net, high, a, "25 MVA 110/20 kV")
    pp.create_line(net, a, b, 3, nets.CABLE)
    pp.create_load(net, b, 2, 1)
    pp.create_shunt(net, b, -0.3, step=0, max_step=3)
    return net


@pytest.fixture
def net(built):
    return copy.deepcopy(built)


def decisions(source, **options):
    instance = sbb.read(source, **options)
    return [own.id for own in instance.branches if own.tap_changer] + [own.id for own in instance.shunts]


def assumed(instance, *words):
    return any(all(word in text for word in words) for text in instance.assumptions)


def solved(source, **options):
    result = sbb.solve(sbb.read(source, **options), sbb.Options(workers=1))
    assert result.status == "optimal"
    return result


@pytest.mark.parametrize(("column", "marks"), [("controllable", [0, 1]), ("oltc", [False, True]), ("autoTap", [0, 1])])
def test_marked_taps_move_by_default(net, column, marks):
    assert decisions(net) == []
    net.trafo[column] = marks
    assert decisions(net) == decisions(net, controls="taps") == ["trafo 1"]
    assert decisions(net, controls="shunts") == ["shunt 0"]
    assert decisions(net, controls="marked,shunts") == ["trafo 1", "shunt 0"]
    assert decisions(net, controls="none") == []
    assert assumed(sbb.read(net, controls="none"), "stay fixed", "trafo 1")


def test_none_holds_an_instances_controls_as_it_holds_a_networks(net):
    net.trafo["tap_pos"], net.shunt["step"] = 3.0, 2
    pp.create_line(net, 1, 2, 5, nets.CABLE, in_service=False)
    held = sbb.read(sbb.read(net, controls="taps,shunts,switches"), controls="none")
    fixed = sbb.read(net)
    assert (held.buses, held.branches, held.shunts) == (fixed.buses, fixed.branches, [])


def test_a_false_controllable_outranks_every_mark(net):
    net.trafo = net.trafo.assign(oltc=True, controllable=[False, None])
    control.DiscreteTapControl(net, 0, 0.99, 1.01)
    assert decisions(net) == decisions(net, controls="taps") == ["trafo 1"]


@pytest.mark.parametrize("in_service", [True, False])
def test_controllers_in_service_are_marks_in_memory_and_in_a_file(net, in_service, tmp_path):
    control.ContinuousTapControl(net, [1], 1.0, in_service=in_service)
    control.DiscreteShuntController(net, 0, 1.0, in_service=in_service)
    control.ConstControl(net, "trafo", "tap_pos", [0], in_service=in_service)
    pp.to_json(net, str(tmp_path / "net.json"))
    for source in (net, tmp_path / "net.json"):
        assert decisions(source) == ["trafo 1", "shunt 0"] * in_service
        assert decisions(source, controls="taps") == (["trafo 1"] if in_service else ["trafo 0", "trafo 1"])
        assert assumed(sbb.read(source), "not run", "controller 2") == in_service


def test_a_tap_controller_of_pandapower_2(net, tmp_path):
    stored = {"_class": "DiscreteTapControl", "_object": json.dumps({"tid": 1, "trafotype": "2W", "side": "lv"})}
    document = json.loads(pp.to_json(net))
    table = {"columns": ["object", "in_service"], "index": [0], "data": [[stored, True]]}
    document["_object"]["controller"]["_object"] = json.dumps(table)
    (tmp_path / "net.json").write_text(json.dumps(document))
    assert decisions(tmp_path / "net.json") == ["trafo 1"]


@pytest.mark.parametrize("column", ["tap_neutral", "tap_side"])
def test_a_tap_that_pandapower_ignores_is_named(net, column):
    net.trafo = net.trafo.assign(tap_pos=2.0, **{column: np.nan})
    assert assumed(sbb.read(net), column)
    with pytest.raises(sbb.InputError, match=f"trafo 0: .* {column}"):
        sbb.read(net, controls="taps")


def test_simbenchs_tap_positions_need_no_type(net):
    net.trafo["tap_pos"] = 2.0
    typed = sbb.read(net).branches
    net.trafo["tap_changer_type"] = None
    assert assumed(sbb.read(net), "tap_changer_type")
    net.trafo["autoTap"] = 0
    assert sbb.read(net).branches == typed


def test_missing_limits_come_from_the_nameplate(net):
    pp.create_line(net, 2, pp.create_bus(net, 20, min_vm_pu=0.85), 1, nets.CABLE, max_loading_percent=50)
    instance = sbb.read(net)
    assert [(bus.vmin, bus.vmax) for bus in instance.buses] == [(1, 1), (0.9, 1.1), (0.9, 1.1), (0.85, 1.1)]
    cable = 0.252 * 20 * 3**0.5
    assert [own.current_rate_mva for own in instance.branches] == pytest.approx([cable, cable / 2, 25, 25])
    assert assumed(instance, "0.9 to 1.1") and assumed(instance, "max_loading_percent", "line 0, trafo 0")
    stated = sbb.read(net, limits="stated")
    assert [(bus.vmin, bus.vmax) for bus in stated.buses[2:]] == [(0, 2), (0.85, 2)]
    assert [own.current_rate_mva is None for own in stated.branches] == [True, False, True, True]
    table = pd.DataFrame({"type": ["voltage"], "bus": ["all"], "vmin": [0.9], "vmax": [1.05]})
    assert not assumed(sbb.read(net, units=table), "voltage limits")


def test_an_overload_is_infeasible_unless_only_stated_limits_count(net, tmp_path):
    net.load["p_mw"] = 12.0
    pp.to_json(net, str(tmp_path / "net.json"))
    for flags, status in (([], "infeasible"), (["--limits", "stated", "--controls", "none"], "optimal")):
        cli.run(["solve", str(tmp_path / "net.json"), *flags, "--workers", "1", "-o", str(tmp_path / "out.json")])
        assert json.loads((tmp_path / "out.json").read_text())["status"] == status


@pytest.mark.parametrize("options", [{"limits": "rated"}, {"controls": "none,taps"}])
def test_unclear_options_are_refused(net, options):
    with pytest.raises(sbb.InputError, match=next(iter(options))):
        sbb.read(net, **options)


def test_what_is_cut_off_is_listed(net):
    pp.create_sgen(net, 2, 1)
    pp.create_load(net, 2, 7, in_service=False)
    pp.create_load(net, pp.create_bus(net, 20, in_service=False), 3, scaling=0.5)
    net.line["in_service"] = False
    instance = sbb.read(net)
    assert [(own.buses, own.p_mw) for own in instance.unserved] == [([2], 2), ([3], 1.5)]
    assert assumed(instance, "cut off", "sgen 0")


def test_least_losses_keep_wind_on_and_turn_a_diesel_down(net):
    limits = {"min_p_mw": 0, "min_q_mvar": 0, "max_q_mvar": 0, "controllable": True}
    pp.create_sgen(net, 2, 0, max_p_mw=5, type="WP", **limits)
    pp.create_sgen(net, 2, 0, max_p_mw=3, type="diesel", **limits)
    result = solved(net, objective="losses")
    assert [unit.p_mw[0] for unit in result.solution.generators[1:]] == pytest.approx([5, 0], abs=1e-4)
    flow = result.to_pandapower(net)
    pp.runpp(flow, numba=False)
    assert result.objective == pytest.approx(flow.res_line.pl_mw.sum() + flow.res_trafo.pl_mw.sum(), rel=1e-4)


@pytest.mark.parametrize(("percent", "limits"), [(0, (-2, 0)), (50, (-2, 1)), (100, (0, 1))])
def test_one_periods_storage_gives_only_what_it_holds(net, percent, limits):
    pp.create_storage(net, 2, 0, 4, soc_percent=percent, min_p_mw=-1, max_p_mw=2, controllable=True)
    store = item(sbb.read(net), "storage 0")
    assert (store.pmin_mw, store.pmax_mw) == limits


def test_a_controllable_load_keeps_its_terms_and_its_baseline(net):
    net.load = net.load.assign(controllable=True, min_p_mw=1.0, max_p_mw=3.0, min_up_hours=2.0, shutdown_cost=5.0)
    load = item(sbb.read(net, controls="commitment"), "load 0")
    assert (load.commitment, load.baseline_mw) == (sbb.Commitment(min_up_hours=2, shutdown_cost=5), -2)


def with_curve(net, points, **limits):
    pp.create_poly_cost(net, pp.create_sgen(net, 2, 1, controllable=True, **limits), "sgen", 0, cq1_eur_per_mvar=-9)
    net.sgen = net.sgen.assign(reactive_capability_curve=True, id_q_capability_characteristic=4)
    columns = ["p_mw", "q_min_mvar", "q_max_mvar"]
    net["q_capability_curve_table"] = pd.DataFrame(points, columns=columns).assign(id_q_capability_curve=4)


def test_a_capability_curve_holds_at_the_power_that_is_chosen(net):
    with_curve(net, [(0, -1, 1), (2, -0.8, 0.9), (3, -0.2, 0.3)], min_p_mw=0, max_p_mw=2.5)
    unit = solved(net).solution.generators[1]
    assert (unit.p_mw[0], unit.q_mvar[0]) == pytest.approx((2.5, 0.6), abs=1e-5)


def test_a_dented_curve_needs_a_fixed_power(net):
    with_curve(net, [(0, -1, 1), (1, -0.2, 0.2), (2, -1, 1)], min_p_mw=2, max_p_mw=2)
    unit = item(sbb.read(net, profiles=pd.DataFrame({"hour": [1, 2], "sgen 0 [MW]": [1, 1.5]})), "sgen 0")
    assert unit.qmax_mvar == pytest.approx([0.2, 0.6])
    net.sgen["min_p_mw"] = 0.0
    with pytest.raises(sbb.InputError, match=r"sgen 0: .* not convex"):
        sbb.read(net)
