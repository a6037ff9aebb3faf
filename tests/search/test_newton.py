"""Local solves by Newton steps that take each state alone. Small instances take them here too."""

import math
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from scipy import sparse

import sbb
from heuristics import ipopt
from heuristics.derivatives import Derivatives
from heuristics.ipopt import Ipopt
from heuristics.newton import dissection, method
from heuristics.newton.equations import Equations
from heuristics.nlp import PolarModel
from heuristics.seeding import flat_start
from instances.deadline import Deadline
from instances.formulated.box import Box
from instances.formulated.problem import NO_STATE
from instances.formulation import Formulation
from instances.readers.json_format import from_document, to_document
from relaxations.conic.kernel.indefinite import kernel_algebra
from sbb.decomposition.local_search import LocalSearch
from sbb.search.toolkit import Job, Toolkit
from tests.soundness.cases import search, solved

ALGEBRA = kernel_algebra()
pytestmark = pytest.mark.skipif(ALGEBRA is None, reason="the native kernel is not built, or is turned off")


@pytest.fixture(autouse=True)
def newton_alone(monkeypatch):
    monkeypatch.setattr(ipopt, "NEWTON_FROM", 0)
    monkeypatch.setattr(ipopt, "RETRIED_UP_TO", 0)


def by_newton(problem):
    return Ipopt(Deadline(), algebra=ALGEBRA).solve(problem, flat_start(problem))


def test_the_derivatives_are_those_that_casadi_finds():
    document = to_document(sbb.read("A-curt-4", periods="1-2"))
    document["buses"][1] |= {"gs_mw": 3.0, "bs_mvar": 7.0}
    document["branches"].append(document["branches"][0] | {"id": "twin", "tap": 1.03, "shift_deg": 4.0})
    for k, branch in enumerate(document["branches"]):
        branch |= {"rate_mva": 80.0 if k % 3 else None, "current_rate_mva": 70.0 if k % 2 else None}
        branch |= {"angmax_deg": 20.0} if k % 4 else {}
    problem = Formulation(from_document(document)).problem
    model = PolarModel(problem)
    equations, reference = Equations(problem, problem.grid, model), Derivatives(model.nlp)
    size, random = equations.variables, np.random.default_rng(0)
    variables = random.uniform(0.8, 1.2, size)
    flows = equations.at(variables)
    y, weights = random.normal(size=len(flows.constraints)), random.random(len(flows.constraints))[equations.limits]
    expected = reference.at(variables, model.parameters(problem, *np.zeros((2, problem.size)), problem.grid), y)
    matrix = sparse.coo_array((expected.entries, reference.places), shape=(size + len(y), size)).toarray()
    hessian, jacobian = matrix[:size] + np.tril(matrix[:size], -1).T, matrix[size:]
    of_limits = jacobian[equations.limits]

    slopes = equations.slopes(flows)
    half = sparse.coo_array((equations.hessian(flows, slopes, y, weights), equations.hessian_places), (size, size))
    half = half.toarray()
    assert flows.constraints == pytest.approx(expected.constraints)
    assert equations.gradient(slopes, y) == pytest.approx(expected.gradient)
    assert equations.change_of_limits(slopes, variables) == pytest.approx(of_limits @ variables)
    assert half + half.T - np.diag(half.diagonal()) == pytest.approx(hessian + of_limits.T * weights @ of_limits)


@pytest.mark.parametrize(
    "name", ["A-gen-8", "B-ramp-24", "D-storage-24", Path(__file__).parents[1] / "devices" / "D-taps-24.json"]
)
def test_the_optimum_and_its_prices_are_ipopts(name):
    problem = Formulation(sbb.read(name)).problem
    ours, theirs = by_newton(problem), Ipopt(Deadline()).solve(problem, flat_start(problem))
    assert problem.cost(ours.x) == pytest.approx(problem.cost(theirs.x), rel=1e-6)
    prices = theirs.multipliers.balance.real
    assert ours.multipliers.balance.real == pytest.approx(prices, abs=1e-3 * np.abs(prices).max())


def test_a_solve_that_runs_out_of_steps_settles_on_a_feasible_point(monkeypatch):
    problem = Formulation(sbb.read("C-curt-24")).problem
    best = problem.cost(by_newton(problem).x)
    monkeypatch.setattr(method, "MOST_STEPS", 5)
    assert best * (1 + 1e-6) < problem.cost(by_newton(problem).x) < 1.2 * best


@pytest.mark.parametrize(("links", "separator"), [("ramps", 5), ("one sum", 1), ("stores", 5), ("to the first", 1)])
def test_the_states_are_parted_by_few_vertices(links, separator):
    """Vertices 0 to 5 are one power in each state. The others are rows, or shared variables such as an energy."""
    edges = {
        "ramps": [(t + side, 6 + t) for t in range(5) for side in (0, 1)],
        "one sum": [(t, 6) for t in range(6)],
        "stores": [(t, 6 + t) for t in range(6)] + [(6 + t + side, 12 + t) for t in range(5) for side in (0, 1)],
        "to the first": [(own, 5 + t) for t in range(1, 6) for own in (0, t)],
    }[links]
    one, other = np.array(edges).T
    state = np.append(np.arange(6), np.full(other.max() - 5, NO_STATE))
    spread = dissection._spread(state, one, other)
    is_separator = dissection._separator(spread, one, other)
    ranks = dissection.elimination_ranks(state, one, other, ALGEBRA.order)
    assert is_separator.sum() == separator
    assert ((spread[one] == spread[other]) | is_separator[one] | is_separator[other]).all()
    assert sorted(ranks) == list(range(len(state)))
    assert ranks[is_separator].min() > ranks[~is_separator].max()


def test_links_between_neighbouring_states_are_eliminated_from_both_ends():
    neighbours = sparse.csr_array(np.eye(7, 8) + np.eye(7, 8, k=1))
    assert dissection._from_both_ends(neighbours).tolist() == [1, 2, 3, 8, 3, 2, 1]
    far_apart = sparse.csr_array(np.eye(4, 8) + np.eye(4, 8, k=4))  # as between scenarios
    assert dissection._from_both_ends(far_apart) is None


def impossible_in_hour(hour):
    document = to_document(sbb.read("B-ramp-24"))
    for load in document["loads"]:
        load["q_mvar"] = (np.broadcast_to(load["q_mvar"], 24) * np.where(np.arange(24) == hour, 8, 1)).tolist()
    return Formulation(from_document(document))


def test_a_day_with_one_impossible_hour_is_refuted_by_that_hour_alone():
    outcome = search(impossible_in_hour(17))
    assert outcome.status == "infeasible"
    assert outcome.statistics.local_solves == 1
    assert outcome.statistics.convex_solves <= 1


def test_a_day_that_fails_from_a_flat_start_is_solved_from_its_states_points(monkeypatch):
    case = solved("B-ramp-24")
    honest = Ipopt._run

    def run(self, problem, seed, *arguments):
        is_flat = len(problem.states) > 1 and not np.angle(seed.voltage).any()
        return None if is_flat else honest(self, problem, seed, *arguments)

    monkeypatch.setattr(Ipopt, "_run", run)
    monkeypatch.setattr(LocalSearch, "first_point", lambda *_: None)
    outcome = search(case.formulation, gap=1e-2)
    first = next(step for step in outcome.history if step.objective < math.inf)
    assert first.objective == pytest.approx(case.cost, rel=1e-5)
    assert -math.inf < outcome.final.bound <= case.cost


def test_a_day_on_which_the_steps_jam_is_solved_with_elastic_balances(monkeypatch):
    case = solved("B-ramp-24")
    honest = Ipopt._run

    factors = iter([1.1])  # only the first solve ends far from feasible

    def run(self, *arguments):
        point = honest(self, *arguments)
        return replace(point, voltage=next(factors, 1.0) * point.voltage)

    monkeypatch.setattr(Ipopt, "_run", run)
    outcome = search(case.formulation, gap=1e-2)
    first = next(step for step in outcome.history if step.objective < math.inf)
    assert first.objective == pytest.approx(case.cost, rel=1e-5)
    assert first.convex_solves == 1


def test_elastic_balances_name_the_hour_that_has_no_point():
    problem = impossible_in_hour(17).problem
    local = LocalSearch(Toolkit(Job(impossible_in_hour(17), sbb.Options())))
    assert local.elastic_optimum(flat_start(problem), Box(problem.lower, problem.upper)) is None
    assert local.suspect == 17


def test_a_flat_start_drives_no_wild_current_through_a_stiff_transformer():
    document = to_document(sbb.read("A-gen-4"))
    document["branches"][0] |= {"r": 0.0, "x": 1e-4, "tap": 1.04, "shift_deg": 5.0}
    problem = Formulation(from_document(document)).problem
    assert np.abs(problem.grid.currents(flat_start(problem).voltage)).max() < 2


def test_an_hour_whose_load_no_units_can_meet_is_refuted_before_any_local_solve():
    document = to_document(sbb.read("B-ramp-24"))
    document["loads"].append({"id": "smelter", "bus": 5, "p_mw": [0] * 23 + [1e4], "q_mvar": 0})
    formulation = Formulation(from_document(document))
    assert LocalSearch(Toolkit(Job(formulation, sbb.Options()))).suspect == 23
    outcome = search(formulation)
    assert (outcome.status, outcome.statistics.local_solves) == ("infeasible", 0)
