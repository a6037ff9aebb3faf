import copy
import json
import math

import numpy as np
import pandas as pd
import pytest

import sbb
from benchmarks import formats
from instances.physics.network import Network
from instances.readers.two_ports import Pi
from tests.readers.cases import noted

pypowsybl = pytest.importorskip("pypowsybl")

from tests.readers import powsybl_networks as nets  # noqa: E402
from tests.readers.powsybl_networks import FORMATS, at, grid, limits  # noqa: E402

pytestmark = pytest.mark.filterwarnings("ignore:Column .* is deprecated")

EXPECTED = json.loads((FORMATS / "expected.json").read_text())
ADDITIONS = [
    *(nets.ratio_taps, nets.magnetising, nets.phase_shifter, nets.three_windings, nets.boundaries, nets.vsc, nets.lcc),
    *(nets.compensators, nets.shunts, nets.curve, nets.open_ends, nets.unequal_voltages, nets.no_impedance),
]


def read(network, **options):
    return sbb.read(network, objective="losses", **options)


def solve(instance, gap=0.05):
    result = sbb.solve(instance, sbb.Options(workers=1, quiet=True, gap=gap, node_limit=20))
    assert result.solution is not None
    return result


def by_id(rows):
    return {row.id: row for row in rows}


def assert_replayed(result, network, period=1):
    """By pypowsybl's load flow with its defaults, but for the tolerance."""
    written = result.to_powsybl(network, period)
    solved = copy.deepcopy(written)
    settings = pypowsybl.loadflow.Parameters(provider_parameters={"newtonRaphsonConvEpsPerEq": "1e-10"})
    [island] = pypowsybl.loadflow.run_ac(solved, settings)
    assert abs(island.distributed_active_power) + abs(island.slack_bus_results[0].active_power_mismatch) < 1e-4
    buses = solved.get_bus_breaker_view_buses().join(solved.get_voltage_levels().nominal_v, on="voltage_level_id")
    buses = buses.dropna(subset="v_mag")
    rows = by_id(result.solution.buses)
    ours = np.array(
        [rows[key].vm[period - 1] * np.exp(1j * np.radians(rows[key].va_deg[period - 1])) for key in buses.index]
    )
    theirs = (buses.v_mag / buses.nominal_v * np.exp(1j * np.radians(buses.v_angle))).to_numpy()
    assert len(ours) > 1
    assert np.abs(ours - theirs * np.exp(1j * np.angle(ours[0] / theirs[0]))).max() < 1e-6
    return written


@pytest.mark.parametrize("name", [name for name in EXPECTED if name.startswith("grid")])
def test_each_format_has_its_expected_cost_and_replays(name):
    assert EXPECTED[name]["args"] == ["--objective", "losses"]
    result = solve(read(FORMATS / name), gap=1e-4)
    assert result.status == "optimal"
    assert result.objective == pytest.approx(EXPECTED[name]["objective"], abs=1e-6)
    assert_replayed(result, FORMATS / name)


@pytest.mark.parametrize("add", ADDITIONS, ids=lambda add: add.__name__)
def test_each_element_has_the_equations_of_pypowsybl(add, tmp_path):
    grid(add).save(tmp_path / "grid.xiidm")
    assert formats.compare(tmp_path / "grid.xiidm") == ("same", "")


def test_the_comparison_finds_a_misread_network(tmp_path, capsys):
    instance, solved = read(FORMATS / "grid.xiidm"), formats.load_flow(FORMATS / "grid.xiidm")
    instance.branches[0] = instance.branches[0].model_copy(update={"x": instance.branches[0].x * 1.001})
    assert "differs" in formats.difference(instance, *solved)
    assert formats.main([str(FORMATS)]) == 0
    assert [line.split()[:2] for line in capsys.readouterr().out.splitlines()[1:]] == [
        [kind, "1"] for kind in ("CGMES", "RAW", "XIIDM")
    ]


def test_a_dispatch_of_all_devices_replays_and_leaves_the_network_alone():
    network = grid(nets.magnetising, nets.boundaries, nets.vsc, nets.lcc, nets.compensators, nets.curve, nets.open_ends)
    network.update_generators(id="unit 2", regulated_element_id="load 3", regulation_value=110.0)
    network.per_unit = True
    before = network.save_to_string()
    result = solve(read(network))
    assert network.per_unit
    network.per_unit = False
    written = assert_replayed(result, network)
    assert network.save_to_string() == before
    assert written.get_hvdc_lines().target_p["vsc line"] != pytest.approx(9, abs=0.1)


def test_an_hvdc_line_to_an_island_without_a_source_carries_nothing():
    network = grid(nets.lcc)
    network.remove_elements("unit 2")
    network.update_lines(id=["line 1-2", "line 2-3"], connected1=[False] * 2, connected2=[False] * 2)
    instance = read(network)
    assert any("carry nothing" in note for note in instance.assumptions) and instance.unserved
    assert solve(instance).to_powsybl(network).get_hvdc_lines().target_p["lcc line"] == 0


def test_taps_and_shunts_move_and_replay():
    network = grid(nets.magnetising, nets.ratio_taps, nets.three_windings, nets.shunts)
    written = assert_replayed(solve(read(network, controls="taps,shunts")), network)
    assert written.get_shunt_compensators().section_count.to_dict() != {"bank": 0, "uneven": 1}


def test_a_phase_shifter_moves_and_replays():
    network = grid(nets.phase_shifter)
    written = assert_replayed(solve(read(network, controls="taps")), network)
    assert written.get_phase_tap_changers().tap["shifter"] == 1


@pytest.mark.parametrize("key", ["transformer", "three", "shifter"])
def test_each_position_is_the_network_at_that_tap(key):
    add = {"transformer": nets.ratio_taps, "three": nets.three_windings, "shifter": nets.phase_shifter}[key]
    network = grid(nets.magnetising, add)
    moving = read(network, controls="taps")
    for position in range(3):
        if key == "three":
            network.update_3_windings_transformers(id=key, ratio_tap_position2=position - 1)
        elif key == "shifter":
            network.update_phase_tap_changers(id=key, tap=position)
        else:
            network.update_ratio_tap_changers(id=key, tap=position - 1)
        branches = [own.at_position(position) if own.id.startswith(key) else own for own in moving.branches]
        ours = Network.of(moving.model_copy(update={"branches": branches})).admittance.toarray()
        assert ours == pytest.approx(Network.of(read(network, controls="none")).admittance.toarray())


def test_what_regulates_moves_by_default():
    network = grid(nets.ratio_taps, nets.phase_shifter, nets.shunts)
    network.update_shunt_compensators(id="uneven", target_v=20.0, target_deadband=1.0, voltage_regulation_on=True)
    instance = read(network)
    assert [(own.id, own.tap_changer.initial) for own in instance.branches if own.tap_changer] == [("transformer", 1)]
    [bank] = instance.shunts
    assert (bank.initial, [own.bs_mvar for own in bank.positions]) == (1, pytest.approx([0, -0.8, 1.6]))
    held = read(network, controls="none")
    assert not held.shunts and not any(own.tap_changer for own in held.branches)
    assert "These taps regulate, but stay fixed unless --controls has marked: transformer." in held.assumptions


def test_halves_have_the_currents_of_the_whole():
    def chain(pi):
        return np.array([[1, 0], [pi.shunt_from, 1]]) @ [[1, pi.z], [0, 1]] @ np.array([[1, 0], [pi.shunt_to, 1]])

    whole = Pi(0.1 + 0.4j, 0.05 - 0.3j, 0.2j)
    first, second = whole.halves()
    assert first.is_even() and second.is_even()
    assert chain(first) @ chain(second) == pytest.approx(chain(whole), abs=1e-14)


def test_limits_and_emergency_ratings():
    network = grid(nets.magnetising)
    limits(
        network,
        *(("line 1-2", "ONE", "CURRENT", amperes, seconds) for amperes, seconds in ((500, -1), (600, 900), (800, 60))),
        *(("line 1-2", "TWO", "CURRENT", amperes, seconds) for amperes, seconds in ((400, -1), (520, 600))),
        ("line 2-3", "TWO", "CURRENT", 300.0, -1),
        ("line 1-3", "ONE", "APPARENT_POWER", 70.0, -1),
        ("line 4-5", "ONE", "ACTIVE_POWER", 20.0, -1),
    )
    instance = read(network)
    branches, mva = by_id(instance.branches), math.sqrt(3) * 0.11
    line = branches["line 1-2"]
    assert (line.current_rate_mva, line.current_rate_to_mva) == pytest.approx((500 * mva, 400 * mva))
    assert line.emergency_factor == pytest.approx(1.2)
    assert (branches["line 2-3"].current_rate_mva, branches["line 2-3"].current_rate_to_mva) == (None, 300 * mva)
    assert (branches["line 1-3"].rate_mva, branches["line 4-5"].rate_mva) == (70, 20)
    assert noted(instance, "active power", "line 4-5")
    first, second = branches["transformer"], branches["transformer side 2"]
    assert (first.current_rate_mva, first.current_rate_to_mva) == (40, math.inf)
    assert (second.current_rate_mva, second.current_rate_to_mva) == (None, pytest.approx(40 * 20 / 20.6))
    assert by_id(read(network, limits="stated").branches)["transformer"].current_rate_mva is None


def test_loading_is_of_the_amperes_that_pypowsybl_reports():
    network = grid(nets.magnetising)
    limits(network, ("line 1-2", "TWO", "CURRENT", 250.0, -1), ("transformer", "ONE", "CURRENT", 300.0, -1))
    instance = read(network)
    result = solve(instance)
    solved = result.to_powsybl(network)
    pypowsybl.loadflow.run_ac(solved)
    loading = by_id(result.solution.branches)
    assert solved.get_lines().i2["line 1-2"] == pytest.approx(250 * loading["line 1-2"].loading[0], rel=1e-3)
    amperes = solved.get_2_windings_transformers().i1["transformer"]
    assert amperes == pytest.approx(300 * loading["transformer"].loading[0], rel=1e-3)


def test_missing_voltage_limits_are_assumed_until_a_table_gives_them():
    raw = FORMATS / "grid.raw"
    assert [(bus.vmin, bus.vmax) for bus in read(raw, limits="stated").buses] == [(0, 2)] * 6
    assert any("NVHI" in note for note in read(raw).assumptions)
    given = read(raw, units=pd.DataFrame([{"type": "voltage", "bus": "all", "vmin": 0.95, "vmax": 1.05}]))
    assert {(bus.vmin, bus.vmax) for bus in given.buses} == {(0.95, 1.05)}
    assert not noted(given, "voltage limits are") and not noted(given, "NVHI")


def test_units_keep_to_what_the_network_says_of_them():
    network = grid(nets.compensators)
    unit = {"min_p": 0.0, "target_p": 3.0, "target_q": 0.4, "voltage_regulator_on": False}
    network.create_generators(id="park", energy_source="WIND", max_p=10.0, **unit, **at(3))
    network.create_generators(id="equivalent", max_p=9999.0, **unit, **at(3))
    ranges = {own.id: (own.pmin_mw, own.pmax_mw, own.qmin_mvar, own.qmax_mvar) for own in read(network).generators}
    assert ranges["park"] == (0, 3, 0.4, 0.4)
    assert ranges["equivalent"] == (3, 3, 0.4, 0.4)
    assert ranges["battery"] == (-0.5, -0.5, 0.1, 0.1)
    assert ranges["svc"] == pytest.approx((0, 0, -0.002 * 18**2, 0.003 * 18**2))
    assert by_id(read(network, limits="stated").generators)["equivalent"].pmax_mw == 9999


def test_a_swing_unit_with_equal_limits_has_free_q(tmp_path):
    text = (FORMATS / "grid.raw").read_text().replace("80.0,-80.0", "0.0,0.0").replace("_0',110.0,2", "_0',110.0,3", 1)
    (tmp_path / "grid.raw").write_text(text)
    instance = read(tmp_path / "grid.raw")
    assert (instance.generators[0].qmin_mvar, instance.generators[0].qmax_mvar) == (None, None)
    result = solve(instance)
    written = assert_replayed(result, tmp_path / "grid.raw")
    assert written.get_generators().max_q["B1-G01"] > 80
    assert written.get_buses().v_mag["VL3_0"] == pytest.approx(110 * result.solution.buses[2].vm[0])


@pytest.mark.parametrize(("most", "at_15"), [((12.0, 9.0, 2.0), 9.0), ((12.0, 5.0, 2.0), 5.0)], ids=["convex", "dent"])
def test_a_unit_stays_inside_its_capability_curve(most, at_15):
    instance = read(grid(lambda network: nets.curve(network, most)))
    rows = [(a, c) for a, b, c in by_id(instance.generators)["unit 2"].pq if b > 0]
    allowed = [min(c - a * p for a, c in rows) for p in (0, 15, 25)]
    assert allowed[1] == pytest.approx(at_15)
    assert np.all(np.array(allowed) <= np.array(most) + 1e-12)
    assert bool(noted(instance, "convex part")) == (most[1] == 5)


def test_a_load_that_is_cut_off_is_unserved():
    network = grid()
    network.remove_elements("unit 6")
    network.update_lines(id="line 5-6", connected2=False)
    [lost] = read(network).unserved
    assert (lost.buses, lost.p_mw) == (["bus 6"], 5.04)


def test_profiles_and_added_units_replay_in_each_period():
    network = grid(nets.boundaries)
    park = {"min_p": 0.0, "max_p": 10.0, "target_p": 0.0, "target_q": 0.0, "voltage_regulator_on": False}
    network.create_generators(id="park", energy_source="WIND", **park, **at(3))
    profiles = pd.DataFrame({"hour": [1, 2], "load [%]": [100, 50], "load 5 [MW]": [7, 2], "wind [%]": [20, 80]})
    units = pd.DataFrame([{"id": "new", "type": "wind", "bus": "bus 5", "pmax [MW]": 3}])
    instance = read(network, profiles=profiles, units=units)
    generators = by_id(instance.generators)
    assert (generators["park"].pmin_mw, generators["park"].pmax_mw) == (0, [2, 8])
    assert generators["abroad exchange"].pmax_mw == -6
    written = assert_replayed(solve(instance), network, period=2)
    assert written.get_loads().p0[["load 3", "load 5"]].tolist() == pytest.approx([14.3, 2])
    assert written.get_generators().target_p["new"] == pytest.approx(2.4, abs=1e-4)


def test_tables_name_the_elements_of_a_raw_file():
    profiles = pd.DataFrame({"hour": [1, 2], "B2-L01 [MW]": [40, 20], "bus B3 [MW]": [10, 5]})
    flexibility = pd.DataFrame([{"bus": "B5", "fee": 1, "band [%]": 20}])
    loads = by_id(read(FORMATS / "grid.raw", profiles=profiles, flexibility=flexibility).loads)
    assert (loads["B2-L01"].p_mw, loads["B3-L01"].p_mw, loads["B5-L01"].flexibility.fee) == ([40, 20], [10, 5], 1)


def test_a_line_closes_by_its_breakers_and_a_new_unit_gets_a_node():
    network = nets.node_breaker()
    units = pd.DataFrame([{"id": "new", "type": "solar", "bus": "B_0", "pmax [MW]": 3}])
    assert [branch.id for branch in read(network).branches] == ["one"]
    instance = read(network, controls="switches", units=units)
    assert {own.id: own.switch.closed for own in instance.branches} == {
        "one": True,
        "two": False,
        "coupler breaker": True,
    }
    result = solve(instance)
    written = result.to_powsybl(network)
    assert not written.get_switches().open.any()
    assert written.get_generators().bus_id["new"] == written.get_loads().bus_id["load"]


def test_a_line_opens_by_its_terminals():
    network = grid()
    result = solve(read(network, controls="switches", radial=True))
    lines = assert_replayed(result, network).get_lines()
    assert (~lines.connected1).sum() == (~lines.connected2).sum() == 1


def test_commitment_is_for_units_with_a_minimum():
    network = grid()
    network.update_generators(id="unit 6", min_p=1.0, target_p=0.0)
    assert noted(read(network), "Connected at 0 MW", "unit 6")
    units = read(network, controls="commitment").generators
    assert {own.id: own.commitment.initially_on for own in units if own.commitment} == {"unit 6": False}


def test_coordinates_come_from_substations():
    network = grid()
    network.create_extensions("substationPosition", id="station 3", latitude=50.6, longitude=5.6)
    assert [bus.coordinates for bus in read(network).buses] == [None, None, (5.6, 50.6), (5.6, 50.6), None, None]


def test_a_detailed_dc_grid_is_refused_by_name():
    with pytest.raises(sbb.InputError, match="does not model elements of type DC_"):
        read(pypowsybl.network.create_ac_dc_monopolar_network())


def test_another_network_is_refused_on_the_way_back():
    result = solve(read(grid()))
    with pytest.raises(sbb.InputError, match="does not reproduce period 1"):
        result.to_powsybl(grid(nets.open_ends))
    with pytest.raises(sbb.InputError, match="has no bus 'bus 1'"):
        result.to_powsybl(FORMATS / "grid.raw")
