"""Angle limits hold within ±180°, and with `plain_angles` also for plain differences, as in MATPOWER."""

from io import BytesIO
from itertools import product

import numpy as np
import pytest

import sbb
from instances.check.feasibility import check_solution
from instances.formulated.box import Space
from instances.formulation import Formulation
from instances.model.instance import Switch, TapChanger
from instances.model.solution import BusState, GeneratorState, Solution
from instances.physics.angles import TURN, Differences
from instances.physics.network import Network
from instances.readers.json_format import to_document
from relaxations.branch_flow.winding import Winding
from sbb.runtime.proof.coverage import header
from sbb.verify import angles, forms, space
from sbb.verify.devices import state_problem
from sbb.verify.reading import Refusal
from sbb.verify.records import MAGIC, scan
from tests.readers.cases import INPUTS, read_edited
from tests.verify.proofs import checked

VORTEX = (INPUTS.parent / "user-files" / "vortex.m").read_text()
STEP = 360 / 7
# With |V| = 1, a line of admittance g + jb loses 2g·(1 − cos θ). Winding once is the only way for all to produce.
WINDING_COST = -7 * 100 * 2 * (0.1 / 1.01) * (1 - np.cos(np.radians(STEP)))


def ring(closed):
    """Seven units that are paid to produce, so the more the lines lose, the better."""
    limits = {"pmin_mw": 0 if closed else -100, "pmax_mw": 15 if closed else 100, "qmin_mvar": -200, "qmax_mvar": 200}
    line = {"r": 0.1, "x": 1.0, "angmin_deg": -60 if closed else 40, "angmax_deg": 60}
    return sbb.Instance(
        name="ring",
        base_mva=100,
        buses=[sbb.Bus(id=k, vmin=1, vmax=1, reference=k == 0) for k in range(7)],
        branches=[sbb.Branch(from_bus=k, to_bus=(k + 1) % 7, **line) for k in range(6 + closed)],
        generators=[sbb.Generator(id=k, bus=k, cost=sbb.Cost(linear=-1), **limits) for k in range(7)],
        loads=[],
    )


def differences(result):
    va = {row.id: row.va_deg[0] for row in result.solution.buses}
    return np.array([va[line.from_bus] - va[line.to_bus] for line in result.to_instance().branches])


def test_angles_are_reported_so_that_plain_differences_keep_their_limits():
    result = sbb.solve(ring(closed=False), sbb.Options(workers=1, node_limit=1))
    assert differences(result) == pytest.approx(np.full(6, 60.0), abs=1e-3)
    assert result.solution.buses[0].va_deg == [0.0]
    assert sbb.check(result.to_instance(), result).passed


def changed(instance, limits=None, **fields):
    branches = [branch.model_copy(update=limits or {}) for branch in instance.branches]
    return sbb.Instance(**dict(instance) | {"branches": branches} | fields)


def winding_point(instance):
    voltage = np.exp(1j * np.radians(STEP * np.arange(7)))
    power = Network.of(instance).withdrawals(voltage) * instance.base_mva
    return Solution(
        buses=[BusState(id=k, vm=[1.0], va_deg=[STEP * k]) for k in range(7)],
        generators=[GeneratorState(id=k, p_mw=[own.real], q_mvar=[own.imag]) for k, own in enumerate(power)],
        loads=[],
    )


def proved(instance, folder, **settings):
    result = sbb.solve(instance, sbb.Options(workers=1, proof=folder / "proof", time_limit=120, **settings))
    return result, (folder / "proof").read_bytes()


@pytest.mark.parametrize(
    ("plain", "low", "high", "feasible"),
    [
        (False, -60, 60, True),
        (True, -60, 60, False),
        (True, -180, 180, False),
        (True, -300, 300, False),
        (True, -310, 310, True),  # one branch takes up the turn, with 360° − 51.4°
        (True, -60, None, True),
        (True, None, 60, False),
    ],
)
def test_the_check_refuses_a_point_that_winds_against_plain_limits(plain, low, high, feasible):
    instance = changed(ring(closed=True), {"angmin_deg": low, "angmax_deg": high}, plain_angles=plain)
    verdict = check_solution(instance, winding_point(instance))
    assert verdict.cost == pytest.approx(WINDING_COST)
    assert verdict.feasible == feasible
    assert feasible or "round a loop" in verdict.worst.what


def test_a_matpower_case_is_solved_without_winding(tmp_path):
    """The bus of least angle would consume, so all angles are equal, and nothing is produced."""
    instance = read_edited(tmp_path, source=VORTEX)
    result, proof = proved(instance, tmp_path)
    assert (result.status, result.objective) == ("optimal", pytest.approx(0, abs=1e-5))
    assert differences(result) == pytest.approx(np.zeros(7), abs=1e-2)
    assert checked(to_document(instance), proof).bound == pytest.approx(0, abs=1e-5)
    with pytest.raises(Refusal):  # there the winding point is feasible
        checked(to_document(changed(instance, plain_angles=False)), proof)


def test_a_start_that_winds_is_not_returned():
    instance = changed(ring(closed=True), plain_angles=True)
    result = sbb.solve(instance, sbb.Options(workers=1, node_limit=1), start=winding_point(instance))
    assert result.objective == pytest.approx(0, abs=1e-5)


def test_a_checkpoint_from_before_the_rule_resumes_without_its_winding_point(tmp_path):
    earlier, path = ring(closed=True), tmp_path / "checkpoint.json"
    first = sbb.solve(earlier, sbb.Options(workers=1, node_limit=3, checkpoint=path), start=winding_point(earlier))
    assert first.objective <= WINDING_COST + 1e-5
    result = sbb.solve(changed(earlier, plain_angles=True), sbb.Options(workers=1, checkpoint=path))
    assert (result.status, result.objective) == ("optimal", pytest.approx(0, abs=1e-5))
    with pytest.raises(sbb.InputError, match="another instance"):  # these bounds do not hold without the rule
        sbb.solve(earlier, sbb.Options(workers=1, checkpoint=path))


@pytest.mark.parametrize("fields", [{}, {"plain_angles": True, "limits": {"angmin_deg": -310, "angmax_deg": 310}}])
def test_winding_is_kept_where_it_is_allowed(fields):
    instance = changed(ring(closed=True), **fields)
    result = sbb.solve(instance, sbb.Options(workers=1, node_limit=1), start=winding_point(instance))
    assert result.objective <= WINDING_COST + 1e-5
    assert 180 < np.abs(differences(result)).max() <= 310


def must_wind(**first):
    """Only a point that winds keeps these limits, while the ring is closed."""
    instance = changed(ring(closed=True), {"angmin_deg": -60, "angmax_deg": -45}, plain_angles=True)
    units = [unit.model_copy(update={"pmin_mw": -100.0, "pmax_mw": 100.0}) for unit in instance.generators]
    branches = [instance.branches[0].model_copy(update=first), *instance.branches[1:]]
    return changed(instance, branches=branches, generators=units)


TAPS = TapChanger(positions=[{"tap": 0.98}, {"tap": 1.02}])


@pytest.mark.parametrize("first", [{}, {"tap_changer": TAPS}])
def test_a_loop_that_must_wind_is_infeasible(first, tmp_path):
    result, proof = proved(must_wind(**first), tmp_path)
    assert result.status == "infeasible"
    assert checked(to_document(must_wind(**first)), proof).bound == np.inf


def test_an_open_switch_lifts_the_rule_from_its_loop(tmp_path):
    instance = must_wind(switch=Switch(cost=100))  # dearer than all that the closed ring could gain
    result, proof = proved(instance, tmp_path)
    assert (result.status, result.solution.branches[0].closed) == ("optimal", False)
    assert result.objective == pytest.approx(100 - 6 * 100 * 2 * (0.1 / 1.01) * (1 - np.cos(np.pi / 3)), rel=1e-5)
    assert checked(to_document(instance), proof).bound >= result.bound - 1e-3


def test_turns_are_found_just_if_some_exist():
    random = np.random.default_rng(0)
    fr, to = np.array([0, 1, 2, 3, 0]), np.array([1, 2, 3, 0, 2])
    every = np.array([(0, *own) for own in product(range(-4, 5), repeat=3)])
    outcomes = set()
    for _ in range(200):
        va = random.uniform(-np.pi, np.pi, 4)
        low, high = -random.uniform(np.pi, 4, 5), random.uniform(np.pi, 4, 5)

        def keeps(turns, va=va, low=low, high=high):
            plain = (va + TURN * turns)[..., fr] - (va + TURN * turns)[..., to]
            return ((low <= plain) & (plain <= high)).all(axis=-1)

        turns, loop = Differences(4, fr, to, low, high).turns(va)
        assert keeps(every).any() == (not len(loop))
        assert keeps(turns) if not len(loop) else (np.bincount([*fr[loop], *to[loop]]) % 2 == 0).all()
        outcomes.add(not len(loop))
    assert outcomes == {False, True}


@pytest.mark.parametrize("limit", [60, 170, 200])
def test_the_search_and_the_checker_rule_out_only_boxes_that_wind(limit):
    instance = changed(ring(closed=True), {"angmin_deg": -limit, "angmax_deg": limit}, plain_angles=True)
    formulation = Formulation(instance)
    own = Space(formulation.problem)
    problem = state_problem(to_document(instance), next(scan(BytesIO(MAGIC + header(formulation)))))
    rules = Winding(own), angles.Winding(space.Space(problem, "horizon"))
    random, edges = np.random.default_rng(limit), own.grid.edges
    for trial in range(100):
        winds = trial % 2
        va = np.radians(STEP * np.arange(7) + random.uniform(-4, 4, 7) if winds else random.uniform(0, limit, 7))
        across = np.angle(np.exp(1j * (va[edges.fr] - va[edges.to])))
        width = random.choice([0.0, 0.01, 0.3])
        box = own.whole().narrowed(own.angle, across - width * random.random(7), across + width * random.random(7))
        assert rules[0].rules_out(box) == rules[1].rules_out(forms.Box(box.lower, box.upper)) == winds


@pytest.mark.parametrize(
    ("limit", "plain", "feasible"), [(60, False, True), (60, True, False), (300, True, False), (310, True, True)]
)
def test_the_pyomo_model_admits_the_winding_point_as_the_check_does(limit, plain, feasible):
    pytest.importorskip("pyscipopt")
    from pyomo.contrib.solver.common.factory import SolverFactory

    instance = changed(ring(closed=True), {"angmin_deg": -limit, "angmax_deg": limit}, plain_angles=plain)
    for step, expected in ((STEP, feasible), (0.0, True)):
        model = sbb.to_pyomo(instance)
        for bus in range(7):
            model.e[bus, 0].fix(np.cos(np.radians(step * bus)))
            model.f[bus, 0].fix(np.sin(np.radians(step * bus)))
        settings = {"load_solutions": False, "raise_exception_on_nonoptimal_result": False, "time_limit": 20}
        answer = SolverFactory("scip_direct").solve(model, **settings)
        assert answer.termination_condition.name == ("convergenceCriteriaSatisfied" if expected else "provenInfeasible")


def test_the_pyomo_model_needs_no_integers_where_no_loop_can_wind():
    instance = changed(ring(closed=True), {"angmin_deg": -50, "angmax_deg": 50}, plain_angles=True)
    assert sbb.to_pyomo(instance).component("turns") is None
