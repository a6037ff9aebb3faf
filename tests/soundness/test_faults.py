"""A solver that fails or lies may slow the search. It never gives a wrong result or a traceback."""

from dataclasses import replace
from types import SimpleNamespace

import casadi
import clarabel
import highspy
import numpy as np
import pytest

from relaxations.conic.backends.clarabel import ClarabelBackend
from relaxations.conic.backends.highs import HighsBackend
from relaxations.conic.backends.native import NativeBackend
from relaxations.conic.kernel.library import Status
from relaxations.conic.kernel.solver import Workspace
from relaxations.conic.program import Answer
from sbb.experiments.regression.ration import Ration
from tests.soundness.cases import RELAXATIONS, search, solved

CASE = "D-harsh-4"  # its plain SDP bound is far from the optimum, so cuts, tightening and branching all take part
LOOPING = 30_000  # looks at the clock


def noise(random, values, scale):
    return None if values is None else scale * random.standard_normal(len(values))


def filled(values, filler):
    return None if values is None else np.full(len(values), filler)


LIES = {
    "garbage duals": lambda random, true, rows: replace(true, dual=noise(random, rows, 10.0 ** random.integers(-2, 9))),
    "inflated duals": lambda random, true, rows: replace(true, dual=None if true.dual is None else 1.5 * true.dual),
    "enormous duals": lambda random, true, rows: replace(
        true, dual=noise(random, rows, 10.0 ** random.integers(20, 300))
    ),
    "NaN duals": lambda random, true, rows: replace(true, dual=filled(rows, np.nan)),
    "garbage point": lambda random, true, rows: replace(true, x=noise(random, true.x, 10.0 ** random.integers(-3, 6))),
    "zero point": lambda random, true, rows: replace(true, x=filled(true.x, 0.0)),
    "NaN point": lambda random, true, rows: replace(true, x=filled(true.x, np.nan)),
    "infinities": lambda random, true, rows: Answer(filled(true.x, np.inf), filled(rows, -np.inf)),
    "false infeasible": lambda random, true, rows: Answer(dual=true.dual, infeasible=True),
    "false ray": lambda random, true, rows: Answer(dual=noise(random, rows, 1e6), infeasible=True),
    "no answer": lambda random, true, rows: Answer(),
}


@pytest.fixture
def lying(monkeypatch):
    """Makes a share of every back end's answers one of the given lies. Returns the list of those told."""

    def plant(lies, share):
        random, told = np.random.default_rng(0), []

        def spoilt(program, answer):
            if random.random() >= share:
                return answer
            told.append(lies[random.integers(len(lies))])
            return LIES[told[-1]](random, answer, program.offset)

        def solve_many(self, programs, accuracies, honest=NativeBackend.solve_many):
            return list(map(spoilt, programs, honest(self, programs, accuracies)))

        monkeypatch.setattr(NativeBackend, "solve_many", solve_many)  # its `solve` is a batch of one
        for backend in (ClarabelBackend, HighsBackend):

            def solve(self, program, accuracy, honest=backend.solve):
                return spoilt(program, honest(self, program, accuracy))

            monkeypatch.setattr(backend, "solve", solve)
        return told

    return plant


@pytest.mark.parametrize("lie", LIES)
@pytest.mark.parametrize("split", ["periods", "none"])
def test_each_lie_of_a_back_end_is_harmless(lie, split, lying):
    case = solved(CASE)
    told = lying([lie], 0.5)
    case.require_sound(search(case.formulation, split=split, traced=case.point, deadline=Ration(80)))
    assert told


@pytest.mark.parametrize("relaxation", RELAXATIONS)
@pytest.mark.parametrize("tighten", ["cutoff", "paper"])
@pytest.mark.parametrize("split", ["periods", "none"])
def test_lies_remove_no_point_that_the_heuristics_have_missed(relaxation, tighten, split, lying):
    case = solved(CASE)
    told = lying(list(LIES), 0.4)
    options = {"relaxation": relaxation, "tighten": tighten, "split": split, "heuristics": False}
    case.require_sound(search(case.formulation, traced=case.point, deadline=Ration(70), **options))
    assert told


def test_the_search_recovers_from_occasional_lies(lying):
    case = solved(CASE)
    told = lying(list(LIES), 0.15)
    case.require_sound(outcome := search(case.formulation, deadline=Ration(LOOPING)))
    assert told
    assert outcome.status == "optimal"


@pytest.mark.parametrize("lie", ["no answer", "false infeasible"])
@pytest.mark.parametrize("split", ["periods", "none"])
def test_a_back_end_that_never_works_ends_on_numerics(lie, split, lying):
    case = solved(5)
    lying([lie], 1.0)
    case.require_sound(outcome := search(case.formulation, split=split, deadline=Ration(LOOPING)))
    assert outcome.stopped_by in (("numerics",) if lie == "no answer" else ("numerics", "gap"))


@pytest.mark.parametrize("status", Status, ids=lambda status: status.name)
def test_faults_inside_the_kernel(status, monkeypatch):
    """Garbage under each status, so that it also meets the fallback to Clarabel."""
    case, real, random, told = solved(CASE), Workspace.solve, np.random.default_rng(0), []

    def spoilt(honest):
        if random.random() >= 0.3:
            return honest
        told.append(scale := random.choice([1.0, 1e6, np.nan]))
        return replace(honest, status=status, x=noise(random, honest.x, scale), dual=noise(random, honest.dual, scale))

    monkeypatch.setattr(Workspace, "solve", lambda *arguments: list(map(spoilt, real(*arguments))))
    case.require_sound(search(case.formulation, traced=case.point, deadline=Ration(100)))
    assert len(told) > 3


class PanicException(BaseException):
    """Named like the panics of Rust code, and like them no Exception."""


@pytest.mark.parametrize("fault", ["panic", "MaxTime", "PrimalInfeasible", "DualInfeasible", "AStatusOfTheFuture"])
def test_faults_inside_clarabel(fault, monkeypatch):
    case, real, calls = solved(CASE), clarabel.DefaultSolver, []

    class Faulty:
        def __init__(self, *arguments):
            self._solver = real(*arguments)

        def __getattr__(self, name):
            return getattr(self._solver, name)

        def solve(self):
            calls.append(solution := self._solver.solve())
            if len(calls) % 3:
                return solution
            if fault == "panic":
                raise PanicException
            fields = {name: getattr(solution, name) for name in dir(solution) if not name.startswith("_")}
            return SimpleNamespace(**fields | {"status": fault})

    monkeypatch.setattr(clarabel, "DefaultSolver", Faulty)
    case.require_sound(search(case.formulation, backend="clarabel", traced=case.point, deadline=Ration(100)))
    assert len(calls) > 3


@pytest.mark.parametrize("status", ["kInfeasible", "kTimeLimit", "kUnbounded", "kSolveError"])
def test_false_statuses_inside_highs(status, monkeypatch):
    case, real, calls = solved(CASE), highspy.Highs.getModelStatus, []

    def faulty(self):
        calls.append(self)
        return real(self) if len(calls) % 5 > 1 else getattr(highspy.HighsModelStatus, status)

    monkeypatch.setattr(highspy.Highs, "getModelStatus", faulty)
    options = {"relaxation": "nfr", "tighten": "none", "backend": "highs"}
    case.require_sound(search(case.formulation, traced=case.point, deadline=Ration(100), **options))
    assert len(calls) > 5


def raise_error(answer, random):
    raise RuntimeError("IPOPT failed")


def moved(key, scale):
    return lambda answer, random: answer | {key: answer[key] + scale * random.standard_normal(answer[key].shape)}


IPOPT_LIES = {
    "far from feasible": moved("x", 0.1),
    "barely infeasible": moved("x", 3e-6),
    "NaN point": moved("x", np.nan),
    "garbage multipliers": moved("lam_g", 1e6),
    "enormous multipliers": moved("lam_g", 1e200),
    "NaN multipliers": moved("lam_g", np.nan),
    "error": raise_error,
}


@pytest.mark.parametrize("lie", IPOPT_LIES)
@pytest.mark.parametrize(("relaxation", "share"), [("sdp", 1.0), ("lr", 0.6)])
def test_an_ipopt_that_claims_success_is_not_believed(lie, relaxation, share, monkeypatch):
    case, real, random, told = solved(CASE), casadi.nlpsol, np.random.default_rng(0), []

    class Lying:
        def __init__(self, *arguments):
            self._solver = real(*arguments)

        def __getattr__(self, name):
            return getattr(self._solver, name)

        def __call__(self, **data):
            answer = self._solver(**data)
            if told and random.random() >= share:
                return answer
            told.append(lie)
            return IPOPT_LIES[lie](answer, random)

    monkeypatch.setattr(casadi, "nlpsol", Lying)
    case.require_sound(search(case.formulation, relaxation=relaxation, traced=case.point, deadline=Ration(60)))
    assert told


@pytest.mark.parametrize("source", ["D-curt-4", 2, 3, 5, 6])
@pytest.mark.parametrize("split", ["periods", "none"])
def test_a_gap_of_zero_ends_where_precision_runs_out(source, split):
    case = solved(source)
    outcome = search(case.formulation, gap=0.0, abs_gap=0.0, split=split, deadline=Ration(LOOPING))
    case.require_sound(outcome, gap=0.0)
    assert (outcome.status, outcome.stopped_by) in (("feasible", "numerics"), ("optimal", "gap"))
    assert outcome.final.bound >= case.cost - 1e-4 * abs(case.cost)  # asking for more must not give less


@pytest.mark.parametrize(
    ("backend", "owner", "name"), [("clarabel", clarabel, "DefaultSolver"), ("highs", highspy.Highs, "run")]
)
def test_a_programming_error_inside_a_back_end_is_not_called_numerics(backend, owner, name, monkeypatch):
    def broken(*_):
        raise TypeError("a slip in the adapter")

    formulation = solved(CASE).formulation
    monkeypatch.setattr(owner, name, broken)
    with pytest.raises(TypeError, match="a slip"):
        search(formulation, backend=backend, relaxation="nfr", deadline=Ration(20))
