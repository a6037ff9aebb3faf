"""Wherever a search is stopped, its bound is valid and it says why it stopped."""

import signal

import pytest

from relaxations.conic.backends.native import NativeBackend
from sbb.experiments.regression.ration import Ration
from tests.soundness.cases import search, solved

SPLITS = pytest.mark.parametrize("split", ["periods", "none"])
CASE, LONGER = "D-harsh-4", "A-curt-4"
WEAK = {"relaxation": "nfr", "tighten": "none", "gap": 1e-6}  # far from done at any limit below


@SPLITS
@pytest.mark.parametrize("heuristics", [True, False])
def test_a_deadline_at_any_step(split, heuristics):
    case, bounds = solved(LONGER), []
    for looks in (0, 1, 2, 3, 5, 8, 13, 21, 34):
        outcome = search(case.formulation, split=split, heuristics=heuristics, deadline=Ration(looks))
        case.require_sound(outcome)
        assert outcome.stopped_by == "time_limit"
        bounds.append(outcome.final.bound)
    assert bounds[-1] > bounds[0]


@SPLITS
@pytest.mark.parametrize("seconds", [0.0, 0.1])
def test_a_time_limit(split, seconds):
    case = solved(CASE)
    case.require_sound(outcome := search(case.formulation, split=split, time_limit=seconds, **WEAK))
    assert outcome.stopped_by == "time_limit"


@SPLITS
@pytest.mark.parametrize("limit", [1, 6, 20])
def test_a_node_limit(split, limit):
    case = solved(CASE)
    case.require_sound(outcome := search(case.formulation, split=split, node_limit=limit, **WEAK))
    roots = 1 + len(case.formulation.problem.states) if split == "periods" else 1
    assert (outcome.stopped_by, outcome.final.nodes) == ("node_limit", max(limit, roots))
    assert outcome.final.bound >= outcome.root.bound


@SPLITS
@pytest.mark.parametrize("moment", [1, 3, 7])
def test_ctrl_c_inside_a_convex_solve(split, moment, monkeypatch):
    case, honest, solves = solved(LONGER), NativeBackend.solve_many, []

    def solve_many(self, programs, accuracies):
        solves.append(programs)
        if len(solves) == moment:
            signal.raise_signal(signal.SIGINT)
        return honest(self, programs, accuracies)

    monkeypatch.setattr(NativeBackend, "solve_many", solve_many)
    handler = signal.getsignal(signal.SIGINT)
    case.require_sound(outcome := search(case.formulation, split=split, traced=case.point))
    assert outcome.stopped_by == "interrupt"
    assert len(solves) <= moment + 2
    assert signal.getsignal(signal.SIGINT) is handler
