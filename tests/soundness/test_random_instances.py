from dataclasses import replace
from itertools import combinations
from unittest.mock import patch

import numpy as np
import pytest

from heuristics.ipopt import Ipopt
from instances.check.feasibility import check_solution
from instances.deadline import Deadline
from instances.formulation import Formulation
from instances.physics.network import Network
from instances.translation import to_point
from sbb.experiments.regression import trials
from sbb.experiments.regression.random_constraints import with_previous_terms
from sbb.experiments.regression.random_instances import INFEASIBLE_EVERY, random_instance
from sbb.experiments.regression.random_networks import Dice
from sbb.experiments.regression.random_offers import RESERVOIR, with_offers
from sbb.experiments.regression.trials import cycle, run_trial, trial_options, trial_settings
from sbb.registry import SHIPPED
from sbb.search.trace import TraceError
from tests.soundness.cases import planted, search


@pytest.fixture(scope="module")
def feasible():
    return [case for case in map(random_instance, range(200)) if case.solution]


def test_the_known_point_is_feasible_to_rounding(feasible):
    assert max(check_solution(case.instance, case.solution).worst.size for case in feasible) < 1e-12


def test_the_formulation_agrees_with_the_check_on_the_known_point():
    for seed in range(INFEASIBLE_EVERY - 1):
        (formulation, point), case = planted(seed), random_instance(seed)
        assert formulation.problem.violation(point) < 1e-12
        cost = check_solution(case.instance, case.solution).cost
        assert formulation.problem.cost(point.x) == pytest.approx(cost, rel=1e-9, abs=1e-7)


def test_the_formulation_agrees_with_the_check_on_reservoirs_and_previous_terms():
    stores, terms = [], []
    for seed in range(2 * INFEASIBLE_EVERY):
        case = with_offers(random_instance(seed), dice := Dice(seed, 1), RESERVOIR)
        if (case := with_previous_terms(case, dice)).solution:
            formulation, verdict = Formulation(case.instance), check_solution(case.instance, case.solution)
            point = to_point(formulation, case.solution)
            assert max(verdict.worst.size, formulation.problem.violation(point)) < 1e-11
            assert formulation.problem.cost(point.x) == pytest.approx(verdict.cost, rel=1e-9, abs=1e-7)
            stores.append(case.instance.storage[-1])
            terms += case.instance.constraints[-1].terms
    for field in ("cyclic", "inflow_mw", "standing_loss", "elapsed_hours", "holding_cost", "spill_cost"):
        assert sum(np.any(getattr(store, field) or 0) for store in stores) > 2, field
    assert sum(term.previous for term in terms) > 2


def test_a_seed_gives_the_same_instance_again():
    assert random_instance(7) == random_instance(7) != random_instance(8)


def test_every_awkward_feature_occurs(feasible):
    instances = [case.instance for case in feasible]
    networks = [Network.of(instance) for instance in instances]
    buses, branches, units, loads, stores = (
        [row for instance in instances for row in getattr(instance, table)]
        for table in ("buses", "branches", "generators", "loads", "storage")
    )
    pairs = [pair for instance in instances for pair in combinations(instance.branches, 2)]
    costs = [unit.cost for unit in units if unit.cost]
    angles = [(b.angmin_deg, b.angmax_deg) for b in branches if None not in (b.angmin_deg, b.angmax_deg)]
    features = {
        "radial": [network.is_radial and network.size > 2 for network in networks],
        "meshed": [not network.is_radial for network in networks],
        "islands": [len(network.references) > 1 for network in networks],
        "parallel": [(a.from_bus, a.to_bus) == (b.from_bus, b.to_bus) for a, b in pairs],
        "parallel and reversed": [(a.from_bus, a.to_bus) == (b.to_bus, b.from_bus) for a, b in pairs],
        "tap": [branch.tap != 1 for branch in branches],
        "large shift": [abs(branch.shift_deg) == 150 for branch in branches],
        "negative r": [branch.r < 0 for branch in branches],
        "no r": [branch.r == 0 for branch in branches],
        "negative x": [branch.x < 0 for branch in branches],
        "rating": [branch.rate_mva is not None for branch in branches],
        "current limit": [branch.current_rate_mva is not None for branch in branches],
        "angle range over 180°": [high - low > 180 for low, high in angles],
        "angle range without 0": [low * high > 0 for low, high in angles],
        "fixed voltage": [bus.vmin == bus.vmax for bus in buses],
        "no vmin": [bus.vmin is None for bus in buses],
        "no vmax": [bus.vmax is None for bus in buses],
        "unlimited power": [unit.pmax_mw is None for unit in units],
        "capability curve": [bool(unit.pq) for unit in units],
        "ramp": [unit.ramp_mw_per_hour is not None for unit in units],
        "flexible load": [load.flexibility is not None for load in loads],
        "lossy storage": [store.charge_efficiency < 1 for store in stores],
        "quadratic cost": [cost.quadratic > 0 for cost in costs],
        "piecewise cost": [cost.points is not None for cost in costs],
        "negative price": [cost.points is None and min(cost.linear) < 0 for cost in costs],
        "cost near zero": [abs(check_solution(case.instance, case.solution).cost) < 1e-3 for case in feasible],
        "curtailment": [instance.objective.kind == "curtailment" for instance in instances],
    }
    assert [name for name, found in features.items() if sum(found) < 2] == []


@pytest.mark.parametrize("seed", range(INFEASIBLE_EVERY - 1, 6 * INFEASIBLE_EVERY, INFEASIBLE_EVERY))
@pytest.mark.parametrize("split", ["periods", "none"])
def test_an_infeasible_instance_is_proved_so(seed, split):
    outcome = search(Formulation(random_instance(seed).instance), split=split, node_limit=200)
    assert (outcome.status, outcome.stopped_by) == ("infeasible", "exhausted")


def test_the_trials_meet_every_setting():
    met = {(options.relaxation, options.tighten, options.split) for options in map(trial_options, range(cycle()))}
    assert met == set(trial_settings())
    assert len(met) == len(SHIPPED.relaxations) * len(SHIPPED.tightenings) * 2


@pytest.mark.parametrize("seed", range(62))
def test_no_step_excludes_a_feasible_point(seed):
    fault = run_trial(seed).fault
    assert fault is None, fault


def test_the_checker_confirms_limits_that_follow_from_the_feeds_of_a_radial_network():
    """This trial's proof has multipliers of 1e9, which magnify any limit that the checker cannot quite reach."""
    fault = run_trial(1513).fault
    assert fault is None, fault


def test_a_dive_widens_limits_that_cross_by_rounding():
    """Two parallel branches of this trial hold an angle from opposite sides."""
    fault = run_trial(22435).fault
    assert fault is None, fault


STEEP = 18114  # a trial whose multipliers add up to about 25


@pytest.fixture(scope="module")
def cheap_by_violations():
    """That trial's formulation, its default search's outcome, and a point that misses its limits by 2e-8."""
    with patch.object(trials, "_judge", wraps=trials._judge) as judge:
        assert run_trial(STEEP).fault is None
    _, formulation, outcome, _ = judge.call_args_list[0].args
    widened = formulation.widened(2e-8)
    point = Ipopt(Deadline()).solve(widened.problem, outcome.point, widened.decided_box(outcome.point.x))
    return formulation, outcome, point


def test_a_point_that_is_cheap_only_by_its_violations_refutes_no_bound(cheap_by_violations):
    formulation, outcome, point = cheap_by_violations
    assert formulation.problem.cost(point.x) < outcome.final.bound - 3e-7
    trials._judge("The search", formulation, outcome, point)


def test_that_point_still_refutes_a_bound_just_above_the_exact_optimum(cheap_by_violations):
    formulation, outcome, point = cheap_by_violations
    raised = replace(outcome, final=replace(outcome.final, bound=outcome.final.objective + 3e-7))
    with pytest.raises(TraceError, match="The search ended optimal with the bound"):
        trials._judge("The search", formulation, raised, point)


def test_the_point_of_the_second_search_is_held_against_the_default_search():
    with patch.object(trials, "_judge", wraps=trials._judge) as judge:
        run_trial(STEEP)
    first, second, last = (call.args for call in judge.call_args_list)
    assert last[2] is first[2]
    assert last[3] is (second[2].point or first[3])
