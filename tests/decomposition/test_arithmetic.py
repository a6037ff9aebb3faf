"""The sums behind the decomposition's bound, each against a plain statement of the same thing."""

import itertools
import math

import numpy as np
import pytest
from scipy.optimize import linprog

from heuristics.ipopt import Ipopt
from heuristics.seeding import flat_start
from instances.deadline import Deadline
from instances.formulated.box import Box
from instances.formulated.problem import NO_STATE
from relaxations.conic.backends.highs import HighsBackend
from sbb.decomposition.cuts import Cut, CutMaster
from sbb.decomposition.evaluation import FIRST_SOLVES, Evaluation
from sbb.decomposition.snapshots import Snapshots
from sbb.search.tree import Node, Search

COST_RANGE = (-1e5, 1e5)


def interval(lower, upper):
    return Box(np.array(lower, dtype=float), np.array(upper, dtype=float))


def random_prices(links, seed):
    return links.admissible(links.unit * np.random.default_rng(seed).normal(size=len(links.offset)))


@pytest.fixture(scope="module")
def local_optimum(problem):
    return Ipopt(Deadline()).solve(problem, flat_start(problem))


def test_the_links_are_violated_exactly_where_the_linking_rows_are(problem, links, box):
    linking = problem.row_state == NO_STATE
    for seed in range(5):
        x = np.random.default_rng(seed).uniform(box.lower, box.upper)
        activity = problem.rows @ x
        excess = np.maximum(problem.row_lower - activity, activity - problem.row_upper)
        assert links.violation(x) == pytest.approx(excess[linking].max())


@pytest.mark.parametrize("seed", range(3))
def test_no_prices_lift_the_lagrangian_above_a_feasible_cost(problem, links, box, local_optimum, seed):
    prices = random_prices(links, seed)
    x = local_optimum.x
    own = problem.state_of != NO_STATE
    periods_cost = problem.cost(np.where(own, x, 0.0)) + links.charges(prices)[own] @ x[own]
    assert links.remainder(prices, box) + periods_cost <= problem.cost(x)


def test_the_multipliers_of_a_local_optimum_make_the_lagrangian_tight(problem, links, box, local_optimum):
    prices = links.prices_at(local_optimum)
    x = local_optimum.x
    own = problem.state_of != NO_STATE
    periods_cost = problem.cost(np.where(own, x, 0.0)) + links.charges(prices)[own] @ x[own]
    assert links.remainder(prices, box) + periods_cost == pytest.approx(problem.cost(x), rel=1e-5)


def test_a_repriced_cut_loses_the_worst_corner_of_the_box():
    box = interval([-1, 2, 0], [3, 5, 0])
    cut = Cut(np.array([1.0, -2.0, 4.0]), 10.0, box)
    charges = np.array([3.0, -3.0, 0.0])
    corners = itertools.product(*zip(box.lower, box.upper, strict=True))
    exact = min(cut.value + (charges - cut.charges) @ corner for corner in corners)
    assert exact - 1e-9 < cut.implied(charges, box) < exact


def test_a_cut_holds_only_inside_its_own_box():
    cut = Cut(np.zeros(2), 1.0, interval([0, 0], [1, 1]))
    assert cut.holds_in(interval([0, 0.5], [1, 1]))
    assert not cut.holds_in(interval([0, 0.5], [1, 1.001]))
    assert not cut.holds_in(interval([-0.001, 0.5], [1, 1]))


def test_a_cut_dominates_only_what_it_implies_everywhere():
    wide = interval([0], [2])
    strong = Cut(np.array([1.0]), 5.0, wide)
    assert strong.dominates(Cut(np.array([1.0]), 5.0, interval([0], [1])))
    assert strong.dominates(Cut(np.array([0.0]), 2.9, wide))
    assert not strong.dominates(Cut(np.array([0.0]), 3.1, wide))
    assert not strong.dominates(Cut(np.array([1.0]), 4.0, interval([0], [3])))


def master_with_random_cuts(links, box):
    master = CutMaster(links, [COST_RANGE] * len(links.problem.states), HighsBackend(Deadline()))
    cuts = []
    for seed in range(4):
        charges = links.charges(random_prices(links, seed))
        for period, powers in enumerate(links.coupling):
            cuts.append((period, Cut(charges[powers], 100.0 * seed, box.part(powers))))
            master.add(*cuts[-1])
    return master, cuts


def plain_master(problem, links, cuts, box):
    """The same linear program, written densely from the problem's own rows."""
    linking = problem.row_state == NO_STATE
    rows = np.hstack([problem.rows.toarray()[linking], np.zeros((linking.sum(), len(problem.states)))])
    matrix = [*rows, *-rows]
    limits = [*problem.row_upper[linking], *-problem.row_lower[linking]]
    for period, cut in cuts:
        row = np.zeros(problem.size + len(problem.states))
        row[links.coupling[period]] = -cut.charges
        row[problem.size + period] = -1.0
        matrix.append(row)
        limits.append(-cut.value)
    finite = np.isfinite(limits)
    cost = np.append(np.where(problem.state_of == NO_STATE, problem.linear, 0.0), np.ones(len(problem.states)))
    bounds = [*zip(box.lower, box.upper, strict=True), *[COST_RANGE] * len(problem.states)]
    return linprog(cost, np.array(matrix)[finite], np.array(limits)[finite], bounds=bounds).fun


def test_the_master_reaches_the_optimum_of_its_linear_program_from_below(problem, links, box):
    master, cuts = master_with_random_cuts(links, box)
    binaries = np.flatnonzero(problem.binary)
    for node in (box, box.narrowed(binaries[0], 1, 1), box.narrowed(binaries[:2], 0, 0), box):
        optimum = plain_master(problem, links, cuts, node)
        assert optimum - 1e-4 <= master.bound(node)[0] <= optimum + 1e-7


def test_the_master_uses_a_cut_only_where_it_was_proved(links, box):
    master, _ = master_with_random_cuts(links, box)
    before, _ = master.bound(box)
    powers = links.coupling[1]
    half = box.narrowed(powers[0], -np.inf, box.middle[powers[0]])
    master.add(1, Cut(np.zeros(len(powers)), math.inf, half.part(powers)))
    assert master.bound(half)[0] == math.inf
    assert master.bound(box)[0] == pytest.approx(before)


def test_the_master_fixes_just_the_binaries_whose_other_value_reaches_the_cutoff(problem, links, box):
    master, cuts = master_with_random_cuts(links, box)
    optimum = plain_master(problem, links, cuts, box)
    assert master.bound(box, optimum + 1e9)[1] is box
    _, narrowed = master.bound(box, optimum + 1.0)
    fixed = np.flatnonzero(narrowed.width < box.width)
    assert len(fixed) and (problem.binary & links.shared)[fixed].all()
    for binary in fixed:
        other = 1 - narrowed.lower[binary]
        assert plain_master(problem, links, cuts, box.narrowed(binary, other, other)) >= optimum + 1.0


def search_between(bound, objective, floor=math.inf):
    region = interval([0], [1])
    return Search(0, np.zeros(1), region, open=[Node(region, bound)], objective=objective, floor=floor)


def test_the_periods_bounds_add_up_and_one_empty_period_empties_the_horizon():
    proof = Evaluation(np.zeros(0), 5.0, [search_between(1.0, 2.0), search_between(-4.0, 3.0)])
    assert 2.0 - 1e-9 < proof.bound < 2.0
    assert proof.estimate == 10.0
    proof.searches += [search_between(math.inf, math.inf), search_between(-math.inf, 0.0)]
    assert proof.bound == math.inf


def test_a_period_that_is_nearly_closed_leaves_its_slack_to_the_others():
    searches = [search_between(9.99, 10.0), search_between(0.0, 10.0), search_between(5.0, 10.0)]
    assert Evaluation(np.zeros(0), 0.0, searches).share_slack(27.0)
    assert searches[0].finished
    assert searches[1].target == searches[2].target == pytest.approx(8.5, abs=0.05)
    assert sum(max(search.bound, search.target) for search in searches) >= 27.0


def test_a_period_that_has_taken_more_work_gets_more_of_the_slack():
    easy, hard = searches = [search_between(0.0, 10.0), search_between(0.0, 10.0)]
    easy.solves, hard.solves = FIRST_SOLVES, 5 * FIRST_SOLVES
    assert Evaluation(np.zeros(0), 0.0, searches).share_slack(16.0)
    assert (easy.target, hard.target) == pytest.approx((9.0, 7.0), abs=0.07)


def test_slack_that_a_target_has_used_cannot_be_shared_again():
    searches = [search_between(0.0, 10.0, floor=8.0), search_between(0.0, 10.0)]
    assert Evaluation(np.zeros(0), 0.0, searches).share_slack(17.0)
    assert searches[0].target <= 8.0
    assert searches[0].target + searches[1].target >= 17.0
    assert not Evaluation(np.zeros(0), 0.0, searches).share_slack(18.5)
    assert not Evaluation(np.zeros(0), 0.0, searches).share_slack(20.5)


def test_a_search_resumes_from_the_narrowest_boxes_although_an_earlier_proof_gave_all_the_same_bound():
    charges, region = np.zeros(1), interval([0], [1])
    snapshots = Snapshots(np.array([0]))
    for width, own_bound in [(1.0, 0.0), (0.5, 70.0), (0.25, 90.0)]:
        node = Node(interval([0], [width]), bound=95.0, own_bound=own_bound)
        snapshots.keep(Search(0, charges, region, open=[node], floor=110.0, objective=100.0), charges)
    later = Search(0, charges, region, objective=100.0)
    assert snapshots.resume(later, charges)
    assert [(node.box.upper[0], node.bound) for node in later.open] == [(0.25, pytest.approx(95.0))]
