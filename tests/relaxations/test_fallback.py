"""Clarabel takes over whatever the kernel cannot do, and the user is told."""

from dataclasses import replace

import numpy as np
import pytest

import sbb
from instances.deadline import Deadline
from relaxations.conic.backends import native
from relaxations.conic.certificate import certify
from relaxations.conic.kernel import library
from relaxations.conic.kernel.library import Status
from relaxations.conic.kernel.solver import Workspace
from tests.relaxations.random_programs import random_programs

NEEDS_KERNEL = pytest.mark.skipif(library.chosen_variant() is None, reason="the native kernel is not built")


def counts_after_six_right_answers():
    backend, cases = native.NativeBackend(Deadline()), random_programs(0, ["plain"] * 6)
    answers = backend.solve_many([known.program for known in cases], [1e-7] * len(cases))
    for known, answer in zip(cases, answers, strict=True):
        assert certify(known.program, answer).bound == pytest.approx(known.optimum, abs=1e-4)
        assert known.program.objective(answer.x) == pytest.approx(known.optimum, abs=1e-4)
    assert backend.solves == len(cases)
    return backend.counts["native_solves"], backend.counts["fallback_solves"]


@NEEDS_KERNEL
@pytest.mark.parametrize("status", [Status.FAILED, Status.INEXACT])
def test_only_the_failed_programs_fall_back(status, monkeypatch):
    real = Workspace.solve

    def failing(*arguments):
        answers = real(*arguments)
        answers[::3] = [replace(own, status=status, x=0 * own.x, dual=0 * own.dual) for own in answers[::3]]
        return answers

    monkeypatch.setattr(Workspace, "solve", failing)
    assert counts_after_six_right_answers() == (4, 2)


@NEEDS_KERNEL
def test_short_of_memory_it_uses_one_lane_and_then_clarabel(monkeypatch):
    real, lanes_asked = Workspace.__init__, []

    def watched(self, plan, lanes):
        lanes_asked.append(lanes)
        real(self, plan, lanes)

    def refused(*_):
        raise MemoryError

    monkeypatch.setattr(native, "MEMORY", 1.0)
    monkeypatch.setattr(Workspace, "__init__", watched)
    assert counts_after_six_right_answers() == (6, 0)
    assert lanes_asked == [1]
    monkeypatch.setattr(Workspace, "__init__", refused)
    assert counts_after_six_right_answers() == (0, 6)


@NEEDS_KERNEL
def test_the_default_run_is_on_the_kernel(capsys):
    result = sbb.solve("A-curt-4", sbb.Options(workers=1, quiet=False))
    assert result.statistics["fallback_solves"] < 0.02 * result.statistics["native_solves"]
    assert result.versions["kernel"] == library.chosen_variant()
    assert "kernel" not in capsys.readouterr().err


def test_an_installation_without_the_kernel_works_and_says_so(two_periods, monkeypatch, capsys):
    monkeypatch.delenv(library.CHOICE, raising=False)
    monkeypatch.setattr(library, "load", lambda variant: None)
    result = sbb.solve(two_periods.instance, sbb.Options(workers=1, quiet=False))
    assert result.status == "optimal"
    assert np.isclose(result.objective, two_periods.objective, rtol=1e-4)
    assert result.statistics["native_solves"] == 0 < result.statistics["fallback_solves"]
    assert result.versions["kernel"] == "none"
    log = capsys.readouterr().err
    assert "lacks the native kernel" in log and "times as long" in log and "C++17 compiler" in log
    sbb.solve(two_periods.instance, sbb.Options(workers=1, quiet=False, backend="clarabel"))
    assert "kernel" not in capsys.readouterr().err


def test_an_unknown_variant_is_refused_with_the_choices(monkeypatch):
    monkeypatch.setenv(library.CHOICE, "avx9")
    with pytest.raises(sbb.InputError, match=r"SBB_KERNEL is 'avx9'; on this machine, choose from .*none"):
        sbb.solve("D-curt-4")


@NEEDS_KERNEL
def test_workspaces_that_have_grown_are_dropped_when_another_shape_comes(monkeypatch):
    one, other = (random_programs(seed, ["plain"])[0].program for seed in (1, 2))
    backend = native.NativeBackend(Deadline())
    backend.solve_many([one, other], [1e-6] * 2)
    monkeypatch.setattr(native, "KEPT_MEMORY", backend._kept[one.shape.key].size)
    backend.solve_many([one] * 8, [1e-6] * 8)
    backend.solve(other, 1e-6)
    assert list(backend._kept) == [other.shape.key]
