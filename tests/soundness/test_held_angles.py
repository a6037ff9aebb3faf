"""Several slacks in one island keep the angles between them, as in the source's own power flow."""

from pathlib import Path

import pytest

import sbb
from instances.check.feasibility import check_solution
from instances.model.instance import Switch
from instances.readers.json_format import to_document
from sbb.verify.reading import Refusal
from tests.readers.cases import read_edited
from tests.soundness.test_angles import changed, proved
from tests.verify.proofs import checked

FAULTS = Path(__file__).parents[1] / "data" / "faults"
# The angle of each reference bus of base.m, with the cost and the bus prices that runopf of PYPOWER 5.1 finds.
RUNOPF = [
    ({1: 0, 4: 0}, 8436.677159, [18.84668, 30.28835, 38.34874, 59.82418, 55.05452]),
    ({1: 14, 4: 11}, 7029.964558, [19.85488, 29.83825, 37.11213, 55.97451, 51.07963]),
    ({1: 0, 2: -1}, 7106.773810, [18.84775, 34.08024, 38.37485, 53.87594, 92.60635]),
    ({1: 0, 2: -1, 4: -3}, 7202.495373, [18.81167, 33.91176, 37.19902, 54.29460, 51.00572]),
]


def with_references(folder, angles, **options):
    statements = (f"mpc.bus({bus}, 2) = 3; mpc.bus({bus}, 9) = {angle};" for bus, angle in angles.items())
    return read_edited(folder, "\n".join(statements), **options)


def freed(instance):
    return changed(instance, buses=[bus.model_copy(update={"va_deg": None}) for bus in instance.buses])


def angles_of(result, period=0):
    return {row.id: row.va_deg[period] for row in result.solution.buses}


@pytest.mark.parametrize(("angles", "cost", "prices"), RUNOPF)
def test_a_matpower_case_agrees_with_runopf(angles, cost, prices, tmp_path):
    instance = with_references(tmp_path, angles)
    result, proof = proved(instance, tmp_path)
    assert (result.status, result.objective) == ("optimal", pytest.approx(cost, rel=1e-6))
    assert {bus: angles_of(result)[bus] for bus in angles} == pytest.approx(angles, abs=1e-6)
    assert [row.p_per_mwh[0] for row in result.sensitivities.prices] == pytest.approx(prices, rel=1e-4)
    assert checked(to_document(instance), proof).bound == pytest.approx(cost, rel=2e-4)
    with pytest.raises(Refusal):
        checked(to_document(freed(instance)), proof)


@pytest.mark.parametrize("relaxation", ["soc", "nfr", "lr"])
def test_other_relaxations_stay_valid(relaxation, tmp_path):
    angles, cost, _ = RUNOPF[0]
    result, proof = proved(instance := with_references(tmp_path, angles), tmp_path, relaxation=relaxation, node_limit=5)
    assert checked(to_document(instance), proof).bound <= result.objective == pytest.approx(cost, rel=1e-6)


def test_the_check_refuses_other_angles(tmp_path):
    instance = with_references(tmp_path, RUNOPF[0][0])
    verdict = check_solution(instance, sbb.solve(freed(instance), sbb.Options(workers=1)).solution)
    assert [violation.what for violation in verdict.violations] == ["angle at bus 4"]


def test_each_period_of_a_horizon_holds_them(tmp_path):
    angles, cost, _ = RUNOPF[1]
    instance = with_references(tmp_path, angles)
    units = [unit.model_copy(update={"ramp_mw_per_hour": 1.0}) for unit in instance.generators]
    result, proof = proved(instance := changed(instance, periods=3, generators=units), tmp_path)
    assert (result.status, result.objective) == ("optimal", pytest.approx(3 * cost, rel=1e-6))
    assert angles_of(result, 2)[4] == pytest.approx(11, abs=1e-6)
    assert checked(to_document(instance), proof).bound == pytest.approx(3 * cost, rel=2e-4)


def between_two_sources(far_angle=0.0, closed=(True, True, True), switched=False, **fields):
    """A load on a line between a cheap source and a dear one, which a third branch joins directly."""
    free = {"pmin_mw": -300, "pmax_mw": 300, "qmin_mvar": -300, "qmax_mvar": 300}
    line = {"r": 0.02, "x": 0.1, "switch": Switch(cost=1) if switched else None}
    ends = [pair for pair, kept in zip([("a", "load"), ("load", "b"), ("a", "b")], closed, strict=True) if kept]
    return sbb.Instance(
        name="two sources",
        base_mva=100,
        buses=[
            sbb.Bus(id="a", vmin=1, vmax=1.02, reference=True, va_deg=0),
            sbb.Bus(id="load", vmin=0.9, vmax=1.1),
            sbb.Bus(id="b", vmin=1, vmax=1.02, reference=True, va_deg=far_angle),
        ],
        branches=[sbb.Branch(from_bus=fr, to_bus=to, **line) for fr, to in ends],
        generators=[
            sbb.Generator(id=bus, bus=bus, cost=sbb.Cost(linear=price), **free) for bus, price in (("a", 10), ("b", 30))
        ],
        loads=[sbb.Load(id="load", bus="load", p_mw=50, q_mvar=10)],
        **fields,
    )


def cost_of(instance):
    return sbb.solve(instance, sbb.Options(workers=1)).objective


def test_switches_choose_the_best_of_the_connected_networks(tmp_path):
    states = [(True, True, True), (False, True, True), (True, False, True), (True, True, False)]
    best = min(cost_of(between_two_sources(2.0, closed)) + closed.count(False) for closed in states)
    result, proof = proved(instance := between_two_sources(2.0, switched=True), tmp_path)
    assert (result.status, result.objective) == ("optimal", pytest.approx(best, rel=1e-4))
    assert angles_of(result)["b"] == pytest.approx(2.0, abs=1e-6)
    assert checked(to_document(instance), proof).bound == pytest.approx(best, rel=2e-4)


def test_a_radial_network_parts_its_sources_and_so_holds_no_angle(tmp_path):
    result, proof = proved(instance := between_two_sources(150.0, switched=True, radial=True), tmp_path)
    assert (result.status, result.objective) == ("optimal", pytest.approx(cost_of(freed(instance)), rel=1e-6))
    assert [row.closed for row in result.solution.branches] == [True, False, False]
    assert checked(to_document(instance), proof).bound == pytest.approx(result.objective, rel=2e-4)


def test_a_full_turn_between_held_buses_counts_only_for_plain_limits(tmp_path):
    instance = changed(between_two_sources(358.0), {"angmin_deg": -30, "angmax_deg": 30})
    assert cost_of(instance) == pytest.approx(cost_of(between_two_sources(-2.0)), rel=1e-6)
    result, proof = proved(instance := changed(instance, plain_angles=True), tmp_path)
    assert result.status == "infeasible"
    assert checked(to_document(instance), proof).bound == float("inf")


def half_a_turn_apart(far_angle, **limits):
    """Two sources, and between them a transformer that reverses the voltage."""
    instance = between_two_sources(far_angle, closed=(True, False, False))
    reverser = sbb.Branch(from_bus="a", to_bus="b", r=0.02, x=0.1, shift_deg=180, **limits)
    return changed(instance, branches=[*instance.branches, reverser])


@pytest.mark.parametrize("far_angle", [-180.0, 180.0, 540.0])
def test_a_hold_of_half_a_turn_is_refused_only_beside_a_lopsided_limit(far_angle, tmp_path):
    result, proof = proved(instance := half_a_turn_apart(far_angle), tmp_path)
    document = to_document(instance)
    assert checked(document, proof).bound <= result.objective == pytest.approx(429.06, rel=1e-4)
    *others, reverser = document["branches"]
    for limits in ({"angmin_deg": -180, "angmax_deg": 0}, {"angmin_deg": 0}):
        with pytest.raises(sbb.InputError, match=r"from bus a to bus b.*180 degrees apart"):
            half_a_turn_apart(far_angle, **limits)
        with pytest.raises(Refusal, match="180 degrees apart"):
            checked(document | {"branches": [*others, reverser | limits]}, proof)


def test_only_a_reference_bus_can_be_held():
    instance = between_two_sources()
    with pytest.raises(sbb.InputError, match=r"load.*set reference to true"):
        changed(instance, buses=[bus.model_copy(update={"va_deg": 0.0}) for bus in instance.buses])


@pytest.mark.parametrize("form", ["rectangular", "lifted"])
def test_scip_agrees_on_the_pyomo_model(form):
    pytest.importorskip("pyscipopt")
    from benchmarks.peer import solve_with_scip

    instance = between_two_sources(2.0, closed=(True, True, False))
    assert solve_with_scip(instance, form, time_limit=20).objective == pytest.approx(cost_of(instance), rel=2e-4)


@pytest.mark.parametrize(
    ("name", "angles"),
    [("ext_grid", [0, 0]), ("ext_grid", [30, 32]), ("ext_grid", [179.5, -179.5]), ("gen", [0]), ("gen", [-1.5])],
)
def test_the_users_own_power_flow_finds_the_line_just_full(name, angles, tmp_path):
    pp = pytest.importorskip("pandapower")
    net = pp.from_json(FAULTS / f"two_slacks_{name}.json")
    net.ext_grid["va_degree"] = [float(angle) for angle in angles]
    result, proof = proved(instance := sbb.read(net), tmp_path)
    assert result.status == "optimal"
    assert checked(to_document(instance), proof).bound == pytest.approx(result.objective, rel=2e-4)

    # Only what the optimiser decides is set: the slacks keep the angles that the user gave them.
    net.sgen["p_mw"] = -result.objective
    net.gen["vm_pu"] = result.solution.buses[2].vm[0]
    start = {"init_vm_pu": "flat", "init_va_degree": [angles[0], angles[0], (*angles, 0)[1]]}
    pp.runpp(net, numba=False, **start)
    assert net.res_line.loading_percent.max() == pytest.approx(100, abs=1e-3)
    replayed = result.to_pandapower(net)
    pp.runpp(replayed, numba=False, **start)
    assert replayed.res_line.loading_percent.tolist() == pytest.approx(net.res_line.loading_percent.tolist(), abs=1e-3)
