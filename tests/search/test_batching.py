"""Batches and threads change how the solves are grouped, and nothing that is proved."""

import numpy as np
import pytest

import sbb
from instances.formulated.box import Box
from relaxations.conic.backends import native
from relaxations.conic.kernel.library import chosen_variant
from sbb.search.batching import EarlyPropagation

pytestmark = pytest.mark.skipif(chosen_variant() is None, reason="the kernel is not compiled")


@pytest.mark.parametrize(("name", "split", "largest"), [("A-curt-8", "periods", 4), ("D-curt-4", "none", 2)])
def test_periods_and_siblings_are_bounded_together(name, split, largest, monkeypatch):
    sizes = []
    solve_many = native.NativeBackend.solve_many

    def counting(self, programs, accuracies):
        sizes.append(len(programs))
        return solve_many(self, programs, accuracies)

    monkeypatch.setattr(native.NativeBackend, "solve_many", counting)
    sbb.solve(name, sbb.Options(workers=1, split=split, tighten="none", node_limit=40))
    assert max(sizes) >= largest


def test_threads_give_the_very_same_root(monkeypatch):
    monkeypatch.setattr(native, "THREADS_FROM", 0)
    threaded = []
    run = native.solve_in_threads
    monkeypatch.setattr(native, "solve_in_threads", lambda *given: threaded.append(1) or run(*given))
    instance = sbb.read("B-curt-4")
    one = sbb.solve(instance, sbb.Options(workers=1, node_limit=1, split="none"))
    assert not threaded
    two = sbb.solve(instance, sbb.Options(workers=2, node_limit=1, split="none"))
    assert threaded
    assert (one.bound, one.statistics["convex_solves"]) == (two.bound, two.statistics["convex_solves"])


def test_an_unchanged_box_comes_back_at_its_turn_and_is_forgotten_if_that_never_comes():
    propagation = EarlyPropagation(lambda box: box)
    taken, dropped = (Box(np.zeros(1), np.ones(1)) for _ in range(2))
    assert propagation.ahead(taken) is taken and propagation.ahead(dropped) is dropped
    assert propagation(taken) is taken
    del dropped
    assert not propagation.waiting
