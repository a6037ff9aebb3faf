"""A flexible load with one variable for each direction is the same problem, with a stronger bound."""

import json

import numpy as np
import pytest

import sbb
from heuristics.ipopt import Ipopt
from instances.deadline import Deadline
from instances.formulated.box import Box
from instances.formulated.disaggregation import rewards_losses
from instances.formulation import Formulation
from instances.readers.json_format import to_document
from sbb.analysis.stationarity import is_stationary
from sbb.runtime.driver import run_search
from sbb.search.settings import DEFAULT_SETTINGS
from tests.decomposition.many_loads import with_many_loads
from tests.soundness.cases import solved


def test_a_point_keeps_its_cost_and_its_feasibility_there_and_back():
    case = solved("C-curt-4")
    longer = case.formulation.disaggregated()
    point = longer.from_stated(case.point)
    assert point.x[case.formulation.problem.size :].max() > 0.01  # something is shed
    assert longer.problem.violation(point) < 1e-7
    assert longer.problem.cost(point.x) == pytest.approx(case.cost)
    assert longer.to_stated(point).x == pytest.approx(case.point.x)


def test_a_load_that_is_not_activated_cannot_raise_and_shed_at_once():
    case = solved("C-curt-4")
    longer = case.formulation.disaggregated()
    [idle, *_] = (load for load in longer.tables["loads"] if load.shift and case.point.x[load.activated.index] == 0)
    [shed] = (tag for tag in longer.tags if tag.owner == idle.owner and tag.rule == "shed")
    point = longer.from_stated(case.point)
    point.x[[idle.p.index[0], shed.index[0]]] += 0.01
    assert longer.problem.violation(point) == pytest.approx(0.01, rel=1e-4)
    point.x[idle.activated.index] = 1
    assert longer.problem.violation(point) < 1e-7


def test_a_local_optimum_comes_back_with_the_multipliers_of_the_stated_problem():
    case = solved("C-curt-4")
    longer, binaries = case.formulation.disaggregated(), np.flatnonzero(case.formulation.problem.binary)
    seed = longer.from_stated(case.point)
    box = Box(longer.problem.lower, longer.problem.upper).fixed(binaries, seed.x)
    optimum = longer.to_stated(Ipopt(Deadline()).solve(longer.problem, seed, box))
    assert is_stationary(case.formulation.problem, optimum, case.formulation.decided_box(optimum.x))


def test_a_band_that_forces_a_shift_or_has_no_limit_keeps_its_one_variable():
    document = to_document(sbb.read("D-curt-4"))
    forced, unlimited = (load for load in document["loads"] if "flexibility" in load)
    forced["flexibility"]["pmin_mw"][0] = 1.01 * forced["p_mw"][0]
    unlimited["flexibility"]["pmax_mw"] = None
    formulation = Formulation(sbb.read(document))
    assert formulation.disaggregated() is formulation


def test_only_curtailment_rewards_losses():
    assert [rewards_losses(Formulation(sbb.read(name)).problem) for name in ("C-curt-4", "C-gen-4")] == [True, False]


def test_it_takes_far_fewer_solves_than_the_stated_problem():
    formulation = Formulation(with_many_loads(seed=1))
    with_it, without = (
        run_search(formulation, sbb.Options(workers=1), settings=settings)
        for settings in (DEFAULT_SETTINGS, DEFAULT_SETTINGS.without("disaggregation"))
    )
    assert with_it.final.objective == pytest.approx(without.final.objective, rel=1e-4)
    assert 2 * with_it.statistics.convex_solves < without.statistics.convex_solves
    assert len(with_it.point.x) == formulation.problem.size


def test_a_checkpoint_goes_on_in_the_variables_that_it_was_saved_in(tmp_path):
    path = tmp_path / "state"
    sbb.solve("D-harsh-4", sbb.Options(workers=1, tighten="none", node_limit=6, checkpoint=path))
    resumed = sbb.solve("D-harsh-4", sbb.Options(workers=1, split="none", checkpoint=path))
    assert json.loads(path.read_text())["content"]["disaggregated"]
    assert resumed.status == "optimal"
    assert resumed.objective == pytest.approx(solved("D-harsh-4").cost, rel=1e-4)


def two_buses(load, generators, prices, **more):
    buses = [{"id": 1, "vmin": 0.9, "vmax": 1.1, "reference": True}, {"id": 2, "vmin": 0.9, "vmax": 1.1}]
    return sbb.Instance(
        name="two buses",
        base_mva=100,
        periods=len(load["p_mw"]),
        objective={"kind": "curtailment", "curtailment_price": prices, "loss_price": 1},
        buses=buses + more.get("buses", []),
        branches=[{"from": 1, "to": 2} | more["line"]],
        generators=[{"pmin_mw": 0, "qmin_mvar": -100, "qmax_mvar": 100} | own for own in generators],
        loads=[{"id": "flexible", "bus": 2, "q_mvar": 0} | load, *more.get("loads", [])],
    )


@pytest.mark.parametrize("most", [400, 1e20])
def test_a_baseline_beyond_what_the_network_can_carry_must_be_shifted_and_is_not_infeasible(most):
    load = {"p_mw": [310, 0, 0, 0, 0, 0], "flexibility": {"pmin_mw": 0, "pmax_mw": most, "fee": 1}}
    instance = two_buses(load, [{"id": "g", "bus": 1, "pmax_mw": 100}], 10, line={"r": 0.1, "x": 0.8})
    result = sbb.solve(instance, sbb.Options(workers=1, gap=0.01))
    assert (result.status, result.objective) == ("optimal", pytest.approx(2704, rel=0.01))


def test_a_near_miss_elsewhere_widens_the_band_only_once():
    instance = two_buses(
        {"p_mw": [30, 30], "flexibility": {"pmin_mw": 10, "pmax_mw": 70, "fee": 1}},
        [{"id": "g", "bus": 1, "pmax_mw": [100, 40]}, {"id": "short", "bus": 3, "pmax_mw": 10}],
        [10, 2],
        line={"r": 0.02, "x": 0.1},
        buses=[{"id": 3, "vmin": 0.9, "vmax": 1.1, "reference": True}],
        loads=[{"id": "fixed", "bus": 3, "p_mw": 10 + 5e-5, "q_mvar": 0}],
    )
    outcome = run_search(Formulation(instance), sbb.Options(workers=1, gap=1e-3))
    assert outcome.widening > 0
    assert (outcome.status, outcome.final.objective) == ("optimal", pytest.approx(555.42, rel=1e-3))
