"""With two cores, a slow root's first convex solve runs beside the first local solves."""

import math
import threading
import time

import pytest

import sbb
from instances.formulation import Formulation
from relaxations.conic.backends.native import NativeBackend
from relaxations.conic.kernel.library import chosen_variant
from sbb.runtime.driver import run_search
from sbb.search import horizon
from sbb.search.engine import Engine

pytestmark = pytest.mark.skipif(chosen_variant() is None, reason="the native kernel is not built, or is turned off")

PATIENCE = 60  # seconds, for a test that would otherwise hang


@pytest.fixture(autouse=True)
def every_root_is_slow(monkeypatch):
    monkeypatch.setattr(horizon, "SLOW_ROOT_FROM", 0)


def solve(workers, **options):
    return sbb.solve("B-gen-4", sbb.Options(workers=workers, split="none", **options))


def set_by_the_next_solve(monkeypatch):
    solved, solve_many = threading.Event(), NativeBackend.solve_many

    def solve_and_tell(*arguments):
        answers = solve_many(*arguments)
        solved.set()
        return answers

    monkeypatch.setattr(NativeBackend, "solve_many", solve_and_tell)
    return solved


@pytest.mark.parametrize("finds_a_point", [True, False])
def test_the_root_is_solved_once_and_during_the_first_local_solve(monkeypatch, finds_a_point):
    alone = solve(1)
    solved, seen, seed = set_by_the_next_solve(monkeypatch), [], Engine.seed

    def wait_and_seed(*arguments):
        seen.append(solved.wait(PATIENCE))
        if finds_a_point or len(seen) > 1:
            seed(*arguments)

    monkeypatch.setattr(Engine, "seed", wait_and_seed)
    result = solve(2)
    assert seen[0]
    assert result.status == "optimal" and result.objective == pytest.approx(alone.objective, rel=1e-4)
    assert result.statistics["convex_solves"] == alone.statistics["convex_solves"]


@pytest.fixture
def stops(monkeypatch):
    """Makes a solve last until its deadline, and lists for each whether that came."""
    seen, solve_many = [], NativeBackend.solve_many

    def solve_slowly(backend, *arguments):
        give_up = time.monotonic() + PATIENCE
        while not backend.deadline.expired() and time.monotonic() < give_up:
            time.sleep(0.01)
        seen.append(backend.deadline.expired())
        return solve_many(backend, *arguments)

    monkeypatch.setattr(NativeBackend, "solve_many", solve_slowly)
    return seen


def test_the_solve_is_stopped_if_the_rough_bound_closes_the_gap(stops):
    result = solve(2, gap=0.5)
    assert stops == [True]
    assert (result.status, result.stopped_by) == ("optimal", "gap")


def test_the_solve_is_stopped_if_the_local_search_raises(stops, monkeypatch):
    monkeypatch.setattr(Engine, "seed", lambda *_: 1 / 0)
    with pytest.raises(ZeroDivisionError):
        solve(2)
    assert stops == [True]


def test_a_time_limit_during_the_local_search_keeps_the_bound_of_the_solve(monkeypatch):
    root_bound = solve(1).root.bound
    solved, seed = set_by_the_next_solve(monkeypatch), Engine.seed

    def seed_and_run_out_of_time(engine, *arguments):
        seed(engine, *arguments)
        solved.wait(PATIENCE)
        engine.deadline.restart(0.0)

    monkeypatch.setattr(Engine, "seed", seed_and_run_out_of_time)
    assert solve(2).bound == pytest.approx(root_bound, rel=1e-4)


def test_the_first_point_and_the_rough_bound_are_reported_while_the_solve_still_runs(monkeypatch):
    reported, seen, solve_many = threading.Event(), [], NativeBackend.solve_many

    def wait_and_solve(*arguments):
        seen.append(reported.wait(PATIENCE))
        return solve_many(*arguments)

    def hear(progress):
        if math.isfinite(progress.objective - progress.bound):
            reported.set()

    monkeypatch.setattr(NativeBackend, "solve_many", wait_and_solve)
    run_search(Formulation(sbb.read("B-gen-4")), sbb.Options(workers=2, split="none"), on_progress=hear)
    assert seen[0]
