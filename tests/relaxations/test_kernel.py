"""The native kernel by itself, in every variant that this machine can run. With SBB_KERNEL, only in that one."""

import os
import signal
import sys
import threading
from dataclasses import replace

import numpy as np
import pytest

import sbb
from instances.deadline import Deadline
from instances.formulated.box import Space
from instances.formulation import Formulation
from relaxations.branch_flow.lifted import Lifted
from relaxations.catalog import CUTS
from relaxations.conic.backends.clarabel import ClarabelBackend
from relaxations.conic.backends.native import HELPERS_FROM, NativeBackend
from relaxations.conic.certificate import certify
from relaxations.conic.kernel import solver
from relaxations.conic.kernel.library import CHOICE, Status, chosen_variant, load, usable_variants
from relaxations.conic.kernel.solver import Plan, Workspace
from relaxations.conic.kernel.threads import solve_in_threads
from relaxations.conic.program import Answer
from relaxations.contracts import Goal
from relaxations.forms.conic_relaxation import ConicRelaxation
from relaxations.forms.sdp import SemidefiniteModel
from relaxations.tightening.fbbt import NetworkPropagator
from sbb.experiments.regression.ration import Ration
from tests.reference import costs
from tests.relaxations.programs import KNOWN, program
from tests.relaxations.random_programs import KINDS, random_programs
from tests.soundness.cases import search

if chosen_variant() is None:
    pytest.skip("the native kernel is not built, or is turned off", allow_module_level=True)

SEEDS = range(25)
BIT_FOR_BIT = pytest.mark.xfail(
    sys.platform == "win32",
    raises=AssertionError,
    reason="Visual Studio vectorises on its own, so last bits may differ",
)


@pytest.fixture(params=[chosen_variant()] if os.environ.get(CHOICE) else usable_variants())
def variant(request):
    return request.param


def accuracy_for(own):
    """A millionth of the range of the costs over the box."""
    return 1e-6 * float(np.abs(own.linear) @ (own.upper - own.lower)) + 1e-12


def workspace_for(variant, shape, lanes=None):
    library = load(variant)
    return Workspace(Plan(library, shape), lanes or library.sbb_lanes())


def solve(variant, programs, lanes=None, must_stop=lambda: False):
    """With no fallback to hide a failure."""
    accuracies = [accuracy_for(own) for own in programs]
    return workspace_for(variant, programs[0].shape, lanes).solve(programs, accuracies, must_stop)


def proved(own, solved):
    return certify(own, Answer(solved.x if solved.status == Status.SOLVED else None, solved.dual)).bound


def same(one, other):
    return one.status == other.status and np.array_equal(one.x, other.x) and np.array_equal(one.dual, other.dual)


def batch(seed, count):
    return [known.program for known in random_programs(seed, ["plain"] * count)]


@pytest.mark.parametrize("lanes", [1, None], ids=["alone", "in lanes"])
def test_random_programs_reach_their_planted_optimum(variant, lanes):
    for seed in SEEDS:
        cases = random_programs(seed, 2 * KINDS)  # more than there are lanes, so that lanes are filled again
        answers = solve(variant, [known.program for known in cases], lanes)
        for kind, known, solved in zip(2 * KINDS, cases, answers, strict=True):
            own, label = known.program, f"{kind}, seed {seed}"
            assert solved.status == (Status.INFEASIBLE if kind == "infeasible" else Status.SOLVED), label
            assert known.optimum - 10 * accuracy_for(own) <= proved(own, solved) <= known.optimum, label
            if kind != "infeasible":
                assert own.objective(solved.x) == pytest.approx(known.optimum, abs=10 * accuracy_for(own)), label


@pytest.mark.parametrize("kind", KINDS)
def test_it_proves_what_clarabel_proves(kind):
    """With other costs than the planted ones, so that limits of the box bind too."""
    clarabel = ClarabelBackend(Deadline())
    for seed in SEEDS:
        [known] = random_programs(seed, [kind])
        programs = [known.program, known.program.with_linear(-known.program.linear)]
        for own, solved in zip(programs, solve(chosen_variant(), programs), strict=True):
            theirs = certify(own, clarabel.solve(own, 0.01 * accuracy_for(own))).bound
            assert proved(own, solved) == pytest.approx(theirs, abs=20 * accuracy_for(own)), f"seed {seed}"


def test_the_known_programs_need_no_fallback(variant):
    backend = NativeBackend(Deadline(), variant)
    cases = 2 * list(KNOWN.values())
    answers = backend.solve_many([known.program for known in cases], [1e-8] * len(cases))
    bounds = [certify(known.program, answer).bound for known, answer in zip(cases, answers, strict=True)]
    assert bounds == pytest.approx([known.optimum for known in cases], rel=1e-5)
    assert backend.counts == {"native_solves": len(cases)}


def test_the_programs_of_a_meshed_network(variant, monkeypatch):
    """Without heuristics, because the address sanitizer refuses the way in which CasADi loads IPOPT."""
    monkeypatch.setenv(CHOICE, variant)
    outcome = search(Formulation(sbb.read("A-gen-4")), tighten="paper", split="none", node_limit=1, heuristics=False)
    best = costs("instances")["A-gen-4"]
    assert 0.999 * best <= outcome.final.bound <= (1 + 1e-7) * best
    assert outcome.statistics.fallback_solves < 0.02 * outcome.statistics.native_solves


def test_a_program_without_rows(variant):
    own = program([], [1, -2])
    assert proved(own, solve(variant, [own])[0]) == pytest.approx(-15.0)


def test_a_guess_changes_no_bound_however_poor(variant):
    [known] = random_programs(1, ["plain"])
    own = known.program
    guesses = [replace(own, interior=guess) for guess in ((own.lower + own.upper) / 2, own.lower, own.upper + 1e6)]
    for solved in solve(variant, guesses):
        assert proved(own, solved) == pytest.approx(known.optimum, abs=10 * accuracy_for(own))


def guessing(own, solved):
    return replace(own, interior=solved.x, dual_guess=solved.dual)


def test_the_answer_to_a_similar_program_saves_iterations(variant):
    cold = warm = 0
    for seed in SEEDS:
        [own] = batch(seed, 1)
        similar = own.with_linear(own.linear * np.linspace(0.9, 1.1, len(own.linear)))
        near, alone = solve(variant, [similar, own])
        [guessed] = solve(variant, [guessing(own, near)])
        assert proved(own, guessed) == pytest.approx(proved(own, alone), abs=10 * accuracy_for(own))
        cold, warm = cold + alone.iterations, warm + guessed.iterations
    assert warm < 0.75 * cold


@pytest.mark.parametrize("factor", [0.0, -1.0, 1e12, 1e300, np.nan])
def test_a_dual_guess_changes_no_bound_however_poor(variant, factor):
    cases = random_programs(1, ["plain", "degenerate", "infeasible"])
    others = solve(variant, [known.program for known in cases[::-1]])
    with np.errstate(over="ignore"):
        programs = [
            guessing(known.program, replace(other, dual=factor * other.dual))
            for known, other in zip(cases, others, strict=True)
        ]
    for known, solved in zip(cases, solve(variant, programs), strict=True):
        assert proved(known.program, solved) == pytest.approx(known.optimum, abs=10 * accuracy_for(known.program))


def test_a_solve_that_fails_from_its_guess_begins_again_cold(variant):
    [own] = batch(1, 1)
    assert same(*solve(variant, [own, replace(own, interior=np.full(len(own.lower), np.nan))]))


@BIT_FOR_BIT
def test_an_answer_does_not_depend_on_the_number_of_lanes(variant):
    """So a program can move to other lanes half solved, and it does not matter which thread takes it."""
    small = [known.program for known in random_programs(2, 3 * KINDS)]
    guessed = list(map(guessing, small, solve(variant, small[::-1])))
    for programs in (small, guessed, enclosed_programs(2)):
        alone = solve(variant, programs, 1)
        for lanes in {4, load(variant).sbb_lanes()}:
            assert all(map(same, alone, solve(variant, programs, lanes)))


def test_the_last_program_moves_to_a_lane_of_its_own(variant):
    programs = batch(8, 2)
    workspace = workspace_for(variant, programs[0].shape)
    quick, slow = workspace.solve(programs, [1e3, 1e-9], lambda: False)
    assert quick.iterations < slow.iterations
    narrow = min(workspace.lanes, 4)
    assert workspace.work.factorisations == narrow * quick.iterations + slow.iterations - quick.iterations
    assert workspace.work.lanes_in_memory == narrow + 1


@BIT_FOR_BIT
def test_an_answer_depends_neither_on_its_lane_nor_on_earlier_work(variant):
    programs = [known.program for known in random_programs(2, 3 * KINDS)]
    accuracies = [accuracy_for(own) for own in programs]
    workspace = workspace_for(variant, programs[0].shape)
    forwards = workspace.solve(programs, accuracies, lambda: False)
    backwards = workspace.solve(programs[::-1], accuracies[::-1], lambda: False)
    assert all(map(same, forwards, backwards[::-1]))


@pytest.mark.parametrize("poison", [np.nan, np.inf, 1e300])
@pytest.mark.parametrize("field", ["entries", "offset", "lower", "upper", "linear", "quadratic", "interior"])
@BIT_FOR_BIT
def test_a_nan_in_one_lane_leaves_the_others_right(variant, field, poison):
    programs = batch(3, 11)  # so that a sound program also follows in the spoilt lane
    accuracies = [accuracy_for(own) for own in programs]
    workspace = workspace_for(variant, programs[0].shape)
    clean = workspace.solve(programs, accuracies, lambda: False)
    size = len(getattr(programs[1], "lower" if field == "interior" else field))
    programs[1] = replace(programs[1], **{field: np.full(size, poison)})
    spoilt = workspace.solve(programs, accuracies, lambda: False)
    assert all(same(clean[k], spoilt[k]) for k in range(len(programs)) if k != 1)
    if np.isnan(poison) and field != "interior":
        assert spoilt[1].status == Status.FAILED


@pytest.fixture
def short_slices(monkeypatch):
    """The kernel returns after each iteration, as it does on a large program."""
    monkeypatch.setattr(solver, "SLICE_WORK", 0)


def test_the_deadline_stops_it_with_valid_bounds_and_no_fallback(variant, short_slices):
    cases = random_programs(4, ["plain"] * 12)
    programs = [known.program for known in cases]
    stopped = solve(variant, programs, must_stop=Ration(2).expired)
    assert {solved.status for solved in stopped} == {Status.STOPPED}
    assert (stopped[0].iterations, stopped[-1].iterations) == (3, 0)
    assert all(-np.inf < proved(known.program, own) <= known.optimum for known, own in zip(cases, stopped, strict=True))
    backend = NativeBackend(Deadline(0.0), variant)
    assert all(answer.x is None for answer in backend.solve_many(programs, [1e-6] * len(programs)))
    assert backend.counts["fallback_solves"] == 0


class CtrlC(Deadline):
    """Sends this process a real SIGINT when it is first looked at."""

    pressed = False

    def expired(self):
        if not self.pressed:
            self.pressed = True
            signal.raise_signal(signal.SIGINT)
        return False


@pytest.mark.parametrize("threads", [1, 2])
@BIT_FOR_BIT
def test_ctrl_c_gets_through_and_leaves_it_usable(variant, threads, short_slices, monkeypatch):
    monkeypatch.setattr("relaxations.conic.backends.native.THREADS_FROM", 0)
    programs = batch(5, 20)
    accuracies = [1e-6] * len(programs)
    backend = NativeBackend(CtrlC(), variant)
    backend.threads = threads
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job starts with it ignored
    try:
        with pytest.raises(KeyboardInterrupt):
            backend.solve_many(programs, accuracies)
    finally:
        signal.signal(signal.SIGINT, previous)
    undisturbed = NativeBackend(Deadline(), variant).solve_many(programs, accuracies)
    for answer, expected in zip(backend.solve_many(programs, accuracies), undisturbed, strict=True):
        assert np.array_equal(answer.dual, expected.dual)


def enclosed_programs(count):
    """Of a meshed network with every bus enclosed, which gives large blocks and many tasks."""
    problem = Formulation(sbb.read("F-gen-24")).problem.alone(0)
    lifted = Lifted(Space(problem))
    model = SemidefiniteModel(lifted, False, frozenset(CUTS), frozenset(range(problem.states[0].network.size)))
    box = NetworkPropagator(lifted, False)(lifted.space.whole())
    own = ConicRelaxation(model, None).program(box, Goal(problem.linear, np.inf))
    return [own.with_linear((1 + k) * own.linear) for k in range(count)]


@pytest.mark.parametrize("count, parts, threads", [(1, 1, 2), (1, 1, 4), (3, 2, 3), (6, 3, 3)])
@BIT_FOR_BIT
def test_helping_threads_change_no_bit_of_an_answer(variant, count, parts, threads):
    programs = enclosed_programs(count)
    assert Plan(load(variant), programs[0].shape).multiplications > HELPERS_FROM  # so its light work is cut in two
    lanes = 1 if count == 1 else None
    alone = solve(variant, programs, lanes)
    assert {solved.status for solved in alone} == {Status.SOLVED}
    workspaces = [workspace_for(variant, programs[0].shape, lanes) for _ in range(parts)]
    accuracies = [accuracy_for(own) for own in programs]
    assert all(map(same, alone, solve_in_threads(workspaces, threads, programs, accuracies, lambda: False)))


def test_a_factorisation_costs_little_more_than_the_blocks_by_themselves(variant):
    shape = enclosed_programs(1)[0].shape
    blocks_alone = sum((order * order) ** 3 / 6 for order in shape.hermitian)
    assert Plan(load(variant), shape).multiplications < 1.3 * blocks_alone


def test_a_helper_that_found_the_machine_busy_tries_again(variant, short_slices, monkeypatch):
    monkeypatch.setattr("relaxations.conic.kernel.threads.PAUSE", 0.001)
    programs = batch(7, 1)
    workspace = workspace_for(variant, programs[0].shape)
    offers, work_on = threading.Semaphore(0), workspace.work_on

    def work_after_two_offers(*arguments):
        assert offers.acquire(timeout=60) and offers.acquire(timeout=60)
        work_on(*arguments)

    workspace.help = lambda: offers.release() or False
    workspace.work_on = work_after_two_offers
    [solved] = solve_in_threads([workspace], 2, programs, [1e-6], lambda: False)
    assert solved.status == Status.SOLVED


def test_a_helper_leaves_a_workspace_that_is_idle(variant):
    programs = batch(7, 2)
    workspace = workspace_for(variant, programs[0].shape)
    workspace.solve(programs, [1e-6] * 2, lambda: True)
    helper = threading.Thread(target=workspace.help, daemon=True)
    helper.start()
    helper.join(60)
    assert not helper.is_alive()


@pytest.mark.parametrize("may_help", [False, True])
@BIT_FOR_BIT
def test_threads_that_hand_programs_over_lose_none(variant, may_help, short_slices):
    for seed in SEEDS:
        programs = [known.program for known in random_programs(seed, (4 * KINDS)[: 2 + seed])]
        workspaces = [workspace_for(variant, programs[0].shape) for _ in range(2 + seed % 3)]
        accuracies = [accuracy_for(own) for own in programs]
        shared = solve_in_threads(workspaces, len(workspaces), programs, accuracies, lambda: False, may_help)
        assert all(map(same, solve(variant, programs), shared)), f"seed {seed}"


def test_threads_stop_with_valid_bounds(variant, short_slices):
    cases = random_programs(4, ["plain"] * 30)
    programs = [known.program for known in cases]
    workspaces = [workspace_for(variant, programs[0].shape) for _ in range(3)]
    stopped = solve_in_threads(workspaces, 3, programs, [1e-9] * len(programs), Ration(8).expired)
    assert Status.STOPPED in {solved.status for solved in stopped}
    assert all(-np.inf < proved(known.program, own) <= known.optimum for known, own in zip(cases, stopped, strict=True))


@pytest.mark.parametrize("failing", [0, 1])
def test_a_thread_that_runs_out_of_memory_ends_the_others(variant, failing, short_slices):
    programs = enclosed_programs(2)
    workspaces = [workspace_for(variant, programs[0].shape) for _ in range(2)]
    work_on = workspaces[failing].work_on

    def refused(backlog, _):
        work_on(backlog, lambda: True)
        raise MemoryError

    workspaces[failing].work_on = refused
    with pytest.raises(MemoryError):
        solve_in_threads(workspaces, 2, programs, [1e-3] * 2, lambda: False)


def test_the_processor_is_judged_as_numpy_judges_it():
    from numpy._core._multiarray_umath import __cpu_features__ as features

    levels = [("AVX2", "FMA3"), ("AVX512F", "AVX512DQ", "AVX512VL")]
    expected = sum(all(features.get(name) for name in level) for level in levels)
    assert load(chosen_variant()).sbb_processor_level() == expected


@pytest.mark.parametrize("fault", ["row", "column", "order", "cone", "length"])
def test_a_faulty_program_never_reaches_the_compiled_code(fault):
    [own] = batch(6, 1)
    shape = own.shape
    faulty = {
        "row": replace(own, shape=replace(shape, row=shape.row + shape.rows)),
        "column": replace(own, shape=replace(shape, column=shape.column - 1)),
        "order": replace(own, shape=replace(shape, row=shape.row[::-1])),
        "cone": replace(own, shape=replace(shape, hermitian=(*shape.hermitian, 0))),
        "length": replace(own, offset=own.offset[:-1]),
    }
    with pytest.raises(ValueError, match="shape"):
        solve(chosen_variant(), [faulty[fault]])
