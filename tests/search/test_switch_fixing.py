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
def formulation():
    return Formulation(sbb.read("F-gen-24", periods="1", controls="switches"))


@pytest.fixture(scope="module")
def best(formulation):
    return run_search(formulation, ALONE)


def test_it_spares_solves(formulation, best):
    without = run_search(formulation, ALONE, settings=DEFAULT_SETTINGS.without("switch_fixing"))
    assert best.status == without.status == "optimal"
    assert best.final.objective == pytest.approx(without.final.objective, rel=1e-4)
    assert best.statistics.convex_solves < 0.5 * without.statistics.convex_solves


def test_it_keeps_the_optimum_while_the_incumbent_is_a_dearer_one(formulation, best):
    """No local search may improve on the start. The trace raises at the first step that loses the optimum."""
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


@pytest.mark.parametrize("name", ["F-gen-24", "A-gen-4"])  # the first closes at its root
def test_its_proof_replays(name, tmp_path):
    instance = sbb.read(name, periods="1", controls="switches")
    result = sbb.solve(instance, sbb.Options(workers=1, proof=tmp_path / "proof"))
    verdict = checked(to_document(instance), (tmp_path / "proof").read_bytes())
    assert verdict.doubt is None
    assert verdict.bound == pytest.approx(result.bound, rel=1e-7)
