"""PyPSA's networks must mean what they mean to its own optimiser and its own power flow."""

import json
from pathlib import Path

import numpy as np
import pytest

import sbb
from instances.readers.json_format import to_document
from instances.readers.pypsa_parts.attributes import KINDS, KNOWN
from instances.readers.pypsa_parts.components import output_attributes
from instances.readers.pypsa_parts.loading import quiet_pypsa
from sbb.verify.replay import verify
from tests.readers import pypsa_networks as nets

FORMATS = Path(__file__).parents[1] / "data" / "formats"


@pytest.fixture(autouse=True)
def quietly():
    with quiet_pypsa():
        yield


def solve(source, gap=1e-6, **options):
    return sbb.solve(source, sbb.Options(workers=1, quiet=True, gap=gap, **options))


def assert_replayed(result, network, **which):
    """PyPSA's power flow starts from other voltages than the solved ones, and must end at them."""
    written = result.to_pypsa(network, **which)
    ours = (result.in_scenario(which["scenario"]) if which else result).solution
    powers = written.generators_t.p.copy(), written.lines_t.q1.copy()
    written.buses_t.v_mag_pu.loc[:, :] = 1.0
    written.buses_t.v_ang = written.buses_t.v_ang.round(1)
    assert written.pf(use_seed=True, x_tol=1e-9)["converged"].all(axis=None)
    for bus in ours.buses:
        theirs = written.buses_t.v_mag_pu[bus.id] * np.exp(1j * written.buses_t.v_ang[bus.id])
        assert np.abs(theirs - bus.vm * np.exp(1j * np.radians(bus.va_deg))).max() < 1e-6
    for before, after in zip(powers, (written.generators_t.p, written.lines_t.q1), strict=True):
        assert np.allclose(before, after[before.columns], atol=1e-4, rtol=0)
    return written


def test_the_day_has_its_expected_cost_and_pypsa_reproduces_it():
    result = solve(sbb.read(FORMATS / "day.nc"), gap=1e-4)
    assert result.status == "optimal"
    expected = json.loads((FORMATS / "expected.json").read_text())["day.nc"]["objective"]
    assert result.objective == pytest.approx(expected, rel=1e-5) and result.bound <= expected * (1 + 1e-7)
    written = assert_replayed(result, FORMATS / "day.nc")
    assert written.storage_units_t.state_of_charge["battery"].tolist() == result.solution.storage[0].energy_mwh


@pytest.mark.parametrize("group", nets.FEATURES)
def test_the_cost_is_that_of_pypsas_optimiser_and_the_proof_holds(group, tmp_path):
    network = nets.market()
    for feature in nets.FEATURES[group]:
        feature(network)
    instance = sbb.read(network)
    result = solve(instance, proof=tmp_path / "proof")
    assert network.optimize(log_to_console=False, mip_rel_gap=0, include_objective_constant=False) == ("ok", "optimal")
    assert result.status == "optimal"
    assert result.objective == pytest.approx(network.objective, rel=3e-6)
    result.save(tmp_path / "result.json")
    assert sbb.check(instance, tmp_path / "result.json").faults == []
    with (tmp_path / "proof").open("rb") as file:
        assert verify(to_document(instance), file).bound == pytest.approx(network.objective, rel=1e-5)
    if not network.has_scenarios:  # a network that PyPSA has solved reads the same, and takes a dispatch
        assert sbb.read(network).generators == instance.generators
        assert result.to_pypsa(network).buses_t.marginal_price.empty


def test_pypsas_power_flow_reproduces_every_kind_of_element():
    network = nets.grid()
    before = network.copy()
    instance = sbb.read(network)
    assert [own.id for own in instance.branches] == ["Line 1", "2", "4", "Transformer 1", "low tap", "pi"]
    assert [own.rate_mva for own in instance.branches] == pytest.approx([150, 63, None, 40, 30, 30])
    assert (instance.branches[1].angmin_deg, instance.buses[1].coordinates) == (-20, (7.2, 50))
    assert [own.id for own in instance.generators if own.qmax_mvar is None] == ["grid", "plant", "diesel"]
    assert instance.find("generators", "sun").qmin_mvar == 0.5
    assert_replayed(solve(instance, gap=0.02, node_limit=10), network)
    assert network.equals(before)


def test_kept_periods_and_added_units_are_written_back(tmp_path):
    units = tmp_path / "units.csv"
    units.write_text("id,type,bus,pmax [MW]\nroof,solar,b,5\n")
    result = solve(sbb.read(FORMATS / "day.nc", periods="2-3", units=units), gap=0.01)
    written = assert_replayed(result, FORMATS / "day.nc")
    assert list(written.snapshots.hour) == [4, 8] and written.generators_t.p_set["roof"].max() > 1
    with pytest.raises(sbb.InputError, match="give the network that was solved"):
        result.to_pypsa(nets.grid())


def test_profiles_spread_one_snapshot_unless_something_counts_by_snapshot(tmp_path):
    network = nets.empty(periods=1, hours=1)
    network.add("Bus", "a")
    network.add("Load", "town", bus="a", p_set=10)
    nets.plant(network)
    profiles = tmp_path / "profiles.csv"
    profiles.write_text("time,town [MW]\n00:00,10\n02:00,20\n")
    result = solve(sbb.read(network, profiles=profiles))
    assert assert_replayed(result, network).generators_t.p["plant"].tolist() == pytest.approx([10, 20])
    nets.battery(network, standing_loss=0.01)
    with pytest.raises(sbb.InputError, match="standing_loss of StorageUnit battery"):
        sbb.read(network, profiles=profiles)


def test_one_scenario_is_written_back():
    network = nets.market()
    nets.scenarios(network)
    result = solve(sbb.read(network), gap=1e-3)
    assert assert_replayed(result, network, scenario="calm").loads_t.p["town"].tolist() == [20, 30, 40, 50]
    assert len(sbb.read(network, objective="losses", periods="2-3").scenarios) == 2
    with pytest.raises(sbb.InputError, match="takes one scenario"):
        result.to_pypsa(network)


def test_a_line_between_dc_buses_loses_by_its_resistance_alone():
    network = nets.empty(periods=1, hours=1)
    network.add("Bus", ["a", "b"], carrier="DC", v_nom=10, v_mag_pu_min=0.8, v_mag_pu_max=1)
    network.add("Line", "cable", bus0="a", bus1="b", r=1, x=50, s_nom=99)
    network.add("Generator", "source", bus="a", p_nom=99, marginal_cost=1)
    network.add("Load", "sink", bus="b", p_set=9, q_set=4)
    assert solve(sbb.read(network), gap=1e-4).objective == pytest.approx(10, rel=1e-4)  # 1 kA from 10 kV to 9 kV


def test_another_objective_drops_the_costs_and_curtails_no_link():
    network = nets.market()
    nets.links(network)
    nets.battery(network, marginal_cost=5)
    instance = sbb.read(network, objective="curtailment")
    assert [own.id for own in instance.generators if not own.grid] == []
    assert instance.storage[0].cycle_cost == 0


def test_missing_voltage_limits_are_assumed_only_where_they_matter():
    network = nets.grid()
    network.buses.loc["c", "v_mag_pu_max"] = np.inf
    network.add("Bus", "alone")
    network.generators["owner"] = "town"
    instance = sbb.read(network)
    assert "Missing voltage limits are taken as 0.9 to 1.1 p.u., at bus: c." in instance.assumptions
    assert any("owner of Generator" in note for note in instance.notes)
    assert sbb.read(network, limits="stated").find("buses", "c").vmax == 2


def test_every_attribute_of_the_installed_pypsa_is_accounted_for():
    network = nets.empty()
    for kind in KINDS.split():
        inputs = set(network.components[kind].defaults.index) - output_attributes(network, kind)
        assert {name.rstrip("0123456789") for name in inputs} <= KNOWN


@pytest.mark.parametrize(
    ("kind", "fields", "named"),
    [
        ("Generator", {"p_nom_extendable": True}, "p_nom_extendable is set for Generator x: .*fix_optimal_capacities"),
        ("Generator", {"maintainable": True}, "maintainable is set for Generator x"),
        ("Generator", {"committable": True, "p_nom_mod": 5}, "Generator 'x': p_nom_mod"),
        ("Generator", {"p_nom": 5, "p_set": 6}, "Generator 'x': p_set is 6 in snapshot 1"),
        ("Generator", {"marginal_cost": [1, np.nan, 1, 1]}, "marginal_cost is missing in snapshot 2"),
        ("Generator", {"control": "slack"}, "did you mean 'Slack'"),
        ("Generator", {"bus": "z"}, "Generator 'x': bus: unknown bus 'z'"),
        ("StorageUnit", {"efficiency_store": [1, 1, 0.9, 1]}, "efficiency_store varies by snapshot"),
        ("StorageUnit", {"marginal_cost_quadratic": 1}, "StorageUnit 'x': marginal_cost_quadratic"),
        ("Store", {"e_nom": 5, "e_min_pu": -1}, "Store 'x': e_min_pu is negative"),
        ("Line", {"x": 1, "s_nom": 5, "s_max_pu": [1, 1, 0.5, 1]}, "Line 'x': s_max_pu varies"),
        ("Line", {"x": 1}, "Line 'x': s_nom"),
        ("Line", {"type": "wire", "s_nom": 5}, "unknown type 'wire'"),
        ("Transformer", {"x": 1, "s_nom": 5, "phase_shift_max": 9}, "phase_shift_max"),
        ("Link", {"delay": 2}, "delay is set for Link x"),
        ("ShuntImpedance", {"sign": 1}, "ShuntImpedance 'x': sign"),
        ("GlobalConstraint", {"type": "budget"}, "unknown type 'budget'"),
    ],
)
def test_what_cannot_be_stated_is_refused_by_name(kind, fields, named):
    network = nets.market()
    network.add("Bus", "b")
    place = {"bus0": "a", "bus1": "b"} if kind in ("Line", "Transformer", "Link") else {"bus": "a"}
    network.add(kind, "x", **place | fields)
    with pytest.raises(sbb.InputError, match=named):
        sbb.read(network)


def test_what_scenarios_cannot_state_is_refused_by_name():
    network = nets.market()
    nets.plant(network, e_sum_max=5)
    network.set_scenarios(["dry", "wet"])
    for attribute, value, named in (
        ("e_sum_max", 9.0, "differ in the constraint 'plant e_sum'"),
        ("committable", True, "committable"),
    ):
        network.generators.loc[("wet", "plant"), attribute] = value
        with pytest.raises(sbb.InputError, match=named):
            sbb.read(network)
    network.set_risk_preference(alpha=0.9, omega=0.5)
    with pytest.raises(sbb.InputError, match="risk_preference"):
        sbb.read(network)
    network = nets.market()
    network.set_investment_periods([2030, 2040])
    with pytest.raises(sbb.InputError, match="investment_periods"):
        sbb.read(network)
