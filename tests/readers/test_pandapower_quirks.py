"""Tap changers, unequal branch ends and exported cases, against pandapower's power flow on an equivalent network."""

import copy

import numpy as np
import pandas as pd
import pytest

pp = pytest.importorskip("pandapower")

from pandapower.control import Characteristic, SplineCharacteristic  # noqa: E402
from pandapower.converter.matpower import to_mpc  # noqa: E402

import sbb  # noqa: E402
from tests.readers import pandapower_nets as nets  # noqa: E402
from tests.readers.study_cases import item, noted  # noqa: E402


def without_freedom():
    net = nets.feeder()
    net.sgen["controllable"] = False
    return net


def solved(source, **options):
    result = sbb.solve(sbb.read(source, **options), sbb.Options(workers=1))
    assert result.status == "optimal"
    return result


def import_cost(net):
    pp.runpp(net, numba=False, tolerance_mva=1e-10)
    return 50 * net.res_ext_grid.p_mw.sum()


def branches(source):
    return np.array([(b.r, b.x, b.g, b.b, b.tap, b.shift_deg) for b in sbb.read(source, limits="stated").branches])


def three_windings(**tap):
    net = without_freedom()
    mv, lv = pp.create_bus(net, 20), pp.create_bus(net, 10)
    pp.create_transformer3w(net, 40, mv, lv, "63/25/38 MVA 110/20/10 kV", tap_pos=2)
    for column, value in tap.items():
        net.trafo3w[column] = value
    return net


@pytest.mark.parametrize("side", ["hv", "mv", "lv"])
@pytest.mark.parametrize(("percent", "degree"), [(0.0, 4.0), (np.nan, -4.0), (2.0, np.nan)])
def test_a_phase_shifter_acts_the_same_at_the_star_point(side, percent, degree):
    tap = {"tap_side": side, "tap_changer_type": "Ideal", "tap_step_percent": percent, "tap_step_degree": degree}
    at_star = branches(three_windings(tap_at_star_point=True, **tap))
    assert at_star == pytest.approx(branches(three_windings(tap_at_star_point=False, **tap)))
    assert 2 < abs(at_star[-3:, -1]).max() <= 8


def test_a_ratio_tap_at_the_star_point_needs_no_angle():
    missing, zero = (three_windings(tap_at_star_point=True, tap_step_degree=degree) for degree in (np.nan, 0.0))
    assert branches(missing) == pytest.approx(branches(zero))
    assert branches(missing)[-3, 4] == pytest.approx(1.024)


@pytest.mark.parametrize(
    ("kind", "options"),
    [
        (Characteristic, {}),
        (SplineCharacteristic, {}),
        (SplineCharacteristic, {"interpolator_kind": "Pchip"}),
        (SplineCharacteristic, {"kind": "linear", "fill_value": (10.0, 14.0)}),
    ],
)
def test_a_characteristic_gives_the_impedance_at_the_tap(kind, options, tmp_path):
    net = without_freedom()
    net.trafo["tap_pos"] = -4.0
    plain = copy.deepcopy(net)
    curve = kind(net, np.array([-9, 0, 9]), [10.1, 12, 12.5], **options)
    net.trafo = net.trafo.assign(tap_dependent_impedance=True, vk_percent_characteristic=curve.index)
    plain.trafo["vk_percent"] = float(curve(-4))
    pp.to_json(net, str(tmp_path / "net.json"))
    assert branches(net) == pytest.approx(branches(plain), rel=1e-12)
    assert branches(tmp_path / "net.json") == pytest.approx(branches(plain), rel=1e-12)


def test_transformers_that_share_a_table_keep_their_own_positions():
    net = without_freedom()
    pp.create_transformer(net, 40, 7, "25 MVA 110/20 kV", tap_pos=1)
    net.trafo = net.trafo.assign(tap_dependency_table=True, id_characteristic_table=3)
    table = {"step": [0, 1], "voltage_ratio": [1.0, 1.02], "vk_percent": [12.0, 13.0]}
    net["trafo_characteristic_table"] = pd.DataFrame(table).assign(id_characteristic=3, angle_deg=0.0, vkr_percent=0.3)
    assert branches(net)[-2:, 4] == pytest.approx([1, 1.02])
    net.trafo["tap_pos"] = 2.0
    with pytest.raises(sbb.InputError, match="trafo 5: trafo_characteristic_table needs one row"):
        sbb.read(net)


def test_unequal_leakage_keeps_the_loading_limit_exact():
    net = nets.feeder()
    net.trafo = net.trafo.assign(leakage_resistance_ratio_hv=0.2, leakage_reactance_ratio_hv=0.9, tap_pos=1.0)
    net.trafo = net.trafo.assign(i0_percent=2.0, max_loading_percent=10.0)
    result = solved(net)
    replayed = result.to_pandapower(net)
    pp.runpp(replayed, numba=False, tolerance_mva=1e-10)
    assert replayed.res_trafo.loading_percent[5] == pytest.approx(10, abs=1e-4)
    assert replayed.res_ext_grid.p_mw[0] == pytest.approx(result.solution.generators[0].p_mw[0], abs=1e-6)


def test_shunts_with_a_table_and_a_rated_voltage():
    net = without_freedom()
    pp.create_shunt(net, 21, 0, vn_kv=21, step=2, max_step=2, step_dependency_table=True, id_characteristic_table=0)
    table = {"id_characteristic": 0, "step": [1, 2], "q_mvar": [-0.3, -1.1], "p_mw": [0.001, 0.004]}
    net["shunt_characteristic_table"] = pd.DataFrame(table)
    assert solved(net).objective == pytest.approx(import_cost(net), abs=1e-5)


def test_an_exported_case_with_a_branch_out_of_service(tmp_path):
    net = without_freedom()
    net.poly_cost = net.poly_cost.iloc[:1]
    net.sgen = net.sgen.iloc[:0]
    net.line["g_us_per_km"] = 20.0
    pp.create_line(net, 7, 3, 4, nets.CABLE, in_service=False, max_loading_percent=100)
    cost = import_cost(net)
    to_mpc(net, str(tmp_path / "case.mat"), mode="opf", init="flat")
    assert solved(tmp_path / "case.mat").objective == pytest.approx(cost, rel=1e-7)


@pytest.mark.parametrize("heading", ["load [%]", "bus 21 [%]", "load [MW]"])
def test_a_load_profile_leaves_storage_and_wards_alone(heading):
    net = without_freedom()
    pp.create_storage(net, 21, -0.3, 1)
    pp.create_ward(net, 21, 0.2, 0.1, 0, 0)
    values = [0.5, 0.25] if "MW" in heading else [50, 25]
    instance = sbb.read(net, profiles=pd.DataFrame({"hour": [1, 2], heading: values}))
    assert [item(instance, key).p_mw for key in ("load 4", "storage 0", "ward 0")] == [[0.5, 0.25], -0.3, 0.2]
    assert noted(instance, "keep their power: storage 0, ward 0")


def test_solar_and_wind_go_by_the_units_types():
    net = nets.feeder()
    net.sgen["type"] = "WP"
    for kind in ("PV", "PV_MV", "wind onshore", "Wind_MV", "wye", "Biomass_MV"):
        pp.create_sgen(net, 21, 2, type=kind)
    instance = sbb.read(net, profiles=pd.DataFrame({"hour": [1, 2], "solar [%]": [0, 50], "wind [%]": [10, 100]}))
    limits = [(unit.pmin_mw, unit.pmax_mw) for unit in instance.generators[1:]]
    assert limits == [(0, [0.9, 9]), *[([0, 1], [0, 1])] * 2, *[([0.2, 2], [0.2, 2])] * 2, (2, 2), (2, 2)]


def test_every_kind_of_element_returns_to_pandapower():
    net = nets.every_element()
    net.bus["min_vm_pu"] = 0.9
    net.bus["max_vm_pu"] = 1.1
    net.load["const_z_p_percent"] = 40.0
    before = pp.to_json(net)
    units = pd.DataFrame({"id": ["B"], "type": ["storage"], "bus": [3], "pmax [MW]": [1], "capacity [MWh]": [2]})
    profiles = pd.DataFrame({"hour": [1, 2], "load [%]": [50, 120], "price": [20, 90], "solar at bus 7 [MW]": [0.1, 1]})
    instance = sbb.read(net, units=units, profiles=profiles)
    result = sbb.solve(instance, sbb.Options(workers=1, gap=0.5, node_limit=1, tighten="none"))
    replayed = result.to_pandapower(net, 2)
    pp.runpp(replayed, numba=False, tolerance_mva=1e-10)
    ours = {bus.id: bus.vm[1] for bus in result.solution.buses if isinstance(bus.id, int)}
    assert replayed.res_bus.vm_pu.dropna().to_dict() == pytest.approx(ours, abs=1e-6)
    assert replayed.res_ext_grid.p_mw[0] == pytest.approx(result.solution.generators[0].p_mw[1], abs=1e-5)
    assert replayed.storage.soc_percent[1] == pytest.approx(50 * result.solution.storage[0].energy_mwh[0])
    assert pp.to_json(net) == before
    with pytest.raises(sbb.InputError, match="no period 0; give a number from 1 to 2"):
        result.to_pandapower(net, 0)
    with pytest.raises(sbb.InputError, match="give the network that was solved"):
        result.to_pandapower(nets.feeder(), 1)
