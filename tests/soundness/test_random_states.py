"""The random trials with scenarios and outages."""

import pytest

from instances.check.feasibility import check_solution, match_scenarios
from instances.formulation import Formulation
from instances.model.outages import cut_off_buses
from instances.readers.json_format import to_document
from instances.translation import to_point
from sbb.experiments.regression.trials import run_trial, trial_instance
from tests.reference import check_result


@pytest.fixture(scope="module")
def feasible():
    return [case for seed in range(40) if (case := trial_instance(seed, states=True)).solution]


def test_the_formulation_and_both_checks_accept_the_known_point(feasible):
    for case in feasible:
        formulation, cost = Formulation(case.instance), check_solution(case.instance, case.solution).cost
        point = to_point(formulation, case.solution)
        assert formulation.problem.violation(point) < 1e-10
        assert formulation.problem.cost(point.x) == pytest.approx(cost, rel=1e-9, abs=1e-7)
        document = to_document(case.instance)
        if case.instance.dc_lines or case.instance.shunts:  # the reference checker lacks some of their cases
            continue
        scenarios = [check_result.in_scenario(document, own) for own in document.get("scenarios", [])] or [document]
        for scenario, own in zip(scenarios, match_scenarios(case.instance, case.solution), strict=True):
            excesses = check_result.outage_violations(scenario, own.model_dump())
            assert max(excesses, default=(0.0, ""))[0] < 1e-9


def test_every_feature_of_scenarios_and_outages_occurs(feasible):
    instances = [case.instance for case in feasible]
    assert all(own.scenarios or own.outages for own in instances)
    scenarios = [scenario for own in instances for scenario in own.scenarios]
    secured = [own for own in instances if own.outages]
    outages = [(own, outage) for own in secured for outage in own.outages]
    ranges = [unit.corrective_range(own) for own in secured for unit in own.generators if unit.pmin_mw != unit.pmax_mw]
    features = {
        "both": [bool(own.scenarios) for own in secured],
        "a scenario's outage": [own.outage is not None for own in scenarios],
        "a scenario's prices": [bool(own.objective) for own in scenarios],
        "a scenario's units": [bool(own.generators) for own in scenarios],
        "a lost branch": [bool(outage.branches) for _, outage in outages],
        "a lost unit": [bool(outage.generators) for _, outage in outages],
        "islanding": [bool(cut_off_buses(own, outage.branches)) for own, outage in outages],
        "preventive": [own == 0 for own in ranges],
        "corrective": [0 < own < float("inf") for own in ranges],
        "emergency rating": [line.emergency_factor > 1 and bool(line.rate_mva) for i in secured for line in i.branches],
        "candidate": ["candidate" in own.rows("branches") for own in instances],
    }
    assert [name for name, found in features.items() if sum(found) < 2] == []


@pytest.mark.parametrize("seed", [0, 1, 3, 19])
def test_no_step_excludes_a_point_that_is_feasible_in_every_state(seed):
    fault = run_trial(seed, states=True).fault
    assert fault is None, fault
