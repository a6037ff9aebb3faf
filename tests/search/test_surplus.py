"""Networks whose units must make more than the load and any real losses take. Relaxations burn that in false losses."""

import math

import numpy as np
import pytest

import sbb
from instances.formulated.box import Box
from instances.formulation import Formulation
from instances.readers.json_format import to_document
from relaxations.conic.kernel.library import chosen_variant
from sbb.runtime.driver import run_search
from sbb.search.dispatcher import Dispatcher
from sbb.search.executor import NoWorkers
from sbb.search.settings import DEFAULT_SETTINGS
from sbb.search.toolkit import Job, Toolkit
from sbb.search.tree import Node, Search
from tests.verify.proofs import checked

ALONE = sbb.Options(workers=1)


def with_surplus(share, periods="1"):
    """Every unit has a fixed output. Together they exceed the highest load by that share."""
    document = to_document(sbb.read("A-gen-4", periods=periods))
    for load in document["loads"]:
        load.pop("flexibility", None)
    demand = np.max(sum(np.array(load["p_mw"]) for load in document["loads"]))
    capacity = sum(unit["pmax_mw"] for unit in document["generators"])
    for unit in document["generators"]:
        unit["pmin_mw"] = unit["pmax_mw"] = unit["pmax_mw"] * (1 + share) * demand / capacity
    return sbb.read(document)


@pytest.mark.skipif(chosen_variant() is None, reason="the native kernel is not built, or is turned off")
def test_a_larger_enclosure_refutes_it_without_tightening(tmp_path):
    instance = with_surplus(0.1)
    by_rounds = run_search(Formulation(instance), ALONE, settings=DEFAULT_SETTINGS.without("emptiness_trials"))
    outcome = run_search(Formulation(instance), sbb.Options(workers=1, proof=tmp_path / "proof"))
    assert outcome.status == by_rounds.status == "infeasible"
    assert outcome.statistics.convex_solves == 2 < by_rounds.statistics.convex_solves
    assert checked(to_document(instance), (tmp_path / "proof").read_bytes()).bound == math.inf


def test_a_general_solver_is_not_given_the_larger_enclosure():
    formulation, options = Formulation(with_surplus(0.1)), sbb.Options(workers=1, backend="clarabel")
    without = run_search(formulation, options, settings=DEFAULT_SETTINGS.without("emptiness_trials"))
    assert run_search(formulation, options).statistics.convex_solves == without.statistics.convex_solves > 2


def test_a_trial_that_proves_nothing_leaves_a_proof_that_replays(tmp_path):
    instance = with_surplus(0.06)
    outcome = run_search(Formulation(instance), sbb.Options(workers=1, proof=tmp_path / "proof"))
    assert outcome.status == "infeasible" and outcome.statistics.convex_solves > 2
    assert checked(to_document(instance), (tmp_path / "proof").read_bytes()).bound == math.inf


def test_a_surplus_that_real_losses_can_take_is_not_refuted():
    """Without local solves the root has no point, so it makes the trial."""
    formulation = Formulation(with_surplus(0.03))
    known = run_search(formulation, ALONE)
    outcome = run_search(formulation, sbb.Options(workers=1, node_limit=1), traced=known.point, heuristics=False)
    assert outcome.final.bound == pytest.approx(known.final.objective, rel=1e-4)


def test_the_first_period_that_is_refuted_ends_the_round():
    toolkit = Toolkit(Job(Formulation(with_surplus(0.4, periods="1-4")), ALONE))
    searches = []
    for state in range(4):
        problem, space = toolkit.tree(state).problem, toolkit.tree(state).space
        searches.append(Search(state, problem.linear, Box(problem.lower, problem.upper), open=[Node(space.whole())]))
    while all(search.open for search in searches):
        Dispatcher(toolkit, NoWorkers()).advance(searches)
    assert [search.bound for search in searches].count(math.inf) == 1
