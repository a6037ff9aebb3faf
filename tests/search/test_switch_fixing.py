"""Tightening the binaries of a meshed network's switches."""

import numpy as np
import pytest

import sbb
from heuristics.ipopt import Ipopt
from instances.deadline import Deadline
from instances.formulated.problem import Point
from instances.formulation import Formulation
from instances.readers.json_format import to_document
from sbb.runtime.driver import run_search
from sbb.search.settings import DEFAULT_SETTINGS
from tests.verify.proofs import checked

ALONE = sbb.Options(workers=1)


@pytest.fixture(scope="module")
def instance():
    return sbb.read("A-gen-4", periods="1", controls="switches")


@pytest.fixture(scope="module")
def by_splits(instance):
    return run_search(Formulation(instance), ALONE, settings=DEFAULT_SETTINGS.without("switch_fixing"))


def test_it_spares_nodes(instance, by_splits):
    outcome = run_search(Formulation(instance), ALONE)
    assert outcome.status == "optimal"
    assert outcome.final.objective == pytest.approx(by_splits.final.objective, rel=1e-4)
    assert outcome.final.nodes < 0.7 * by_splits.final.nodes


def test_it_keeps_the_optimum_while_the_incumbent_is_a_dearer_one():
    """No local search may improve on the start. The trace raises at the first step that loses the optimum."""
    formulation = Formulation(sbb.read("F-gen-24", periods="1", controls="switches"))
    best = run_search(formulation, ALONE)
    problem, optimum = formulation.problem, best.final.objective
    start = next(point for point in neighbours(problem, best.point) if problem.cost(point.x) > 1.001 * optimum)
    options = sbb.Options(workers=1, node_limit=20)
    outcome = run_search(formulation, options, start=start, traced=best.point, heuristics=False)
    assert problem.cost(start.x) in [pytest.approx(step.objective) for step in outcome.history]
    assert outcome.statistics.tightening_solves > 0 and outcome.final.bound <= optimum


def neighbours(problem, point):
    """The local optima with one switch flipped."""
    closed = problem.controls.switching.state(point.x)
    for flip in np.eye(len(closed), dtype=bool):
        x = point.x.copy()
        problem.controls.place_switches(closed ^ flip, x)
        if flipped := Ipopt(Deadline()).solve(problem, Point(x, point.voltage)):
            yield flipped


def test_its_proof_replays(instance, tmp_path):
    result = sbb.solve(instance, sbb.Options(workers=1, proof=tmp_path / "proof"))
    verdict = checked(to_document(instance), (tmp_path / "proof").read_bytes())
    assert verdict.doubt is None
    assert verdict.bound == pytest.approx(result.bound, rel=1e-7)
