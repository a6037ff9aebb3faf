"""Earlier answers give later solves a start, within a limit on memory, and never cost a bound its precision."""

from dataclasses import replace

import numpy as np
import pytest

import sbb
from instances.deadline import Deadline
from instances.formulated.box import Space
from instances.formulation import Formulation
from relaxations.branch_flow.lifted import Lifted
from relaxations.catalog import CUTS
from relaxations.conic import earlier_duals
from relaxations.conic.backends.clarabel import ClarabelBackend
from relaxations.conic.earlier_duals import EarlierDuals
from relaxations.conic.program import Answer, Shape
from relaxations.contracts import Goal
from relaxations.forms.conic_relaxation import ConicRelaxation
from relaxations.forms.sdp import SemidefiniteModel
from relaxations.tightening.fbbt import NetworkPropagator
from relaxations.tightening.guesses import COMMON_SHARE, DualGuesses


def test_an_owner_gets_its_own_vector_or_else_the_latest():
    earlier = EarlierDuals()
    earlier.remember("morning", "limit", np.array([1.0]))
    earlier.remember("noon", "limit", np.array([2.0]))
    assert [earlier.latest(owner, "limit")[0] for owner in ("morning", "noon", "evening")] == [1, 2, 2]
    assert earlier.latest("morning", "other limit") is None


def test_the_oldest_vectors_are_forgotten_first(monkeypatch):
    monkeypatch.setattr(earlier_duals, "MEMORY", 2 * 800)
    earlier = EarlierDuals()
    for name in "abaaac":
        earlier.remember("owner", name, np.zeros(100))
    assert [name for name in "abc" if earlier.latest("owner", name) is not None] == ["a", "c"]


def test_no_ray_and_no_runaway_or_misshapen_dual_vector_becomes_a_guess():
    shape, guesses = Shape(*np.zeros((2, 1), int), 0, 1, (), (), np.ones(1, bool)), DualGuesses(EarlierDuals())
    answers = [Answer(np.zeros(1), np.array([size])) for size in (1.0, 2.0, 3.0, 1e9, np.nan)]
    assert guesses.for_limits(shape, "a") == [None]
    answers += [Answer(None, np.array([5.0]), infeasible=True), Answer(np.zeros(1), np.ones(2))]
    guesses.learn(shape, "abcdefg", answers)
    expected = [1 + COMMON_SHARE, 2, 3 - COMMON_SHARE, 2, 2, 2, 2]
    assert np.concatenate(guesses.for_limits(shape, "abcdefg")) == pytest.approx(expected)


class Watched(ClarabelBackend):
    """Notes which programs have a guess, and adds an error to their dual vectors."""

    takes_guesses = True

    def __init__(self, error):
        super().__init__(Deadline())
        self.error, self.guessed = error, []

    def solve(self, program, accuracy):
        answer = super().solve(program, accuracy)
        self.guessed.append(program.dual_guess is not None)
        return replace(answer, dual=answer.dual + self.error) if self.guessed[-1] else answer


@pytest.mark.parametrize("error, guessed", [(0.0, [False, True, True]), (1.0, [False, True, False, False])])
def test_an_imprecise_bound_from_a_guess_is_solved_again_and_ends_the_guessing(error, guessed):
    problem = Formulation(sbb.read("A-gen-4")).problem.alone(0)
    lifted = Lifted(Space(problem))
    box = NetworkPropagator(lifted, False)(lifted.space.whole())
    relaxation = ConicRelaxation(SemidefiniteModel(lifted, False, frozenset(CUTS)), Watched(error))
    bounds = []
    for _ in range(3):
        relaxed = relaxation.bound(box, Goal(problem.linear, np.inf), None)
        relaxation.starts.interiors[box] = relaxed.solution[0]
        bounds.append(relaxed.bound)
    assert relaxation.backend.guessed == guessed
    assert bounds == pytest.approx(3 * bounds[:1])
