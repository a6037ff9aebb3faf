"""Batches and threads change how the solves are grouped, and nothing that is proved."""

import pytest

import sbb
from relaxations.conic.backends import native
from relaxations.conic.kernel.library import chosen_variant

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
