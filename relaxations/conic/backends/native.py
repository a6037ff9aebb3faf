"""Our own kernel (see `relaxations.conic.kernel`). Clarabel takes over any program that it fails on."""

import time
from collections import defaultdict
from collections.abc import Sequence
from functools import cached_property

from instances.deadline import Deadline
from relaxations.conic.backend import Backend
from relaxations.conic.certificate import certify_each
from relaxations.conic.kernel.library import Status, chosen_variant, load
from relaxations.conic.kernel.solver import Plan, Solved, Workspace
from relaxations.conic.kernel.threads import solve_in_threads
from relaxations.conic.program import Answer, ConicProgram, Shape

MEMORY = 1e9  # bytes for the workspaces of one call; past it, programs run one at a time and not in lanes
HELPERS_MEMORY = 2e8  # for the threads that help with one workspace
KEPT_MEMORY = 2e8  # for the workspaces and plans of other shapes
# On large blocks Clarabel takes a hundred times as long as the kernel. So it polishes an inexact answer only if it can
# do so within moments, and it is not given a program that would take it hours and gigabytes.
WORTH_A_FALLBACK = {Status.INEXACT: 2e4, Status.FAILED: 2e6}
THREADS_FROM = 1e5  # bytes for each lane; smaller programs are done before a thread has started
SPLIT_FROM = 1e6  # with so many, even programs that fit into one thread's lanes are shared
NARROW_FROM = 2e6  # with so many, more than the narrow lanes only crowd the caches
HELPERS_FROM = 5e5  # multiplications in a factorisation; a smaller one is not worth sharing (as in parts.hpp)


class NativeBackend(Backend):
    batch = 16
    takes_guesses = True

    def __init__(self, deadline: Deadline, variant: str | None = None) -> None:
        super().__init__(deadline)
        variant = variant or chosen_variant()
        self._library = load(variant) if variant else None
        self._kept: dict[bytes, _Kept] = {}  # by the key of the shape, the latest used last

    @property
    def takes_large_blocks(self) -> bool:
        return self._library is not None

    def solve(self, program: ConicProgram, accuracy: float) -> Answer:
        return self.solve_many([program], [accuracy])[0]

    def solve_many(self, programs: Sequence[ConicProgram], accuracies: Sequence[float]) -> list[Answer]:
        started = time.perf_counter()
        by_shape = defaultdict(list)
        allowed = self.deadline.allows(len(programs))
        for index, program in enumerate(programs[:allowed]):
            by_shape[program.shape.key].append(index)
        answers = [Answer()] * len(programs)
        for indices in by_shape.values():
            found = self._run([programs[k] for k in indices], [accuracies[k] for k in indices])
            for k, solved in zip(indices, found, strict=True):
                answers[k] = self._answer(programs[k], accuracies[k], solved)
        self.solves += allowed
        self.seconds += time.perf_counter() - started
        return answers

    def polish(self, program: ConicProgram, accuracy: float) -> Answer | None:
        """The kernel judges its precision against the largest term of the cost, which can be far more than the cost."""
        is_small = _clarabel_work(program.shape) < WORTH_A_FALLBACK[Status.INEXACT]
        if self._library is None or not is_small or self.deadline.expired():
            return None
        started = time.perf_counter()
        answer = self._fallback.solve(program, accuracy)
        self.solves += 1
        self.counts["fallback_solves"] += 1
        self.seconds += time.perf_counter() - started
        return answer

    @cached_property
    def _fallback(self) -> Backend:
        from relaxations.conic.backends.clarabel import ClarabelBackend

        return ClarabelBackend(self.deadline)

    def _answer(self, program: ConicProgram, accuracy: float, solved: Solved | None) -> Answer:
        own = Answer()
        if solved is not None:
            has_point = solved.status in (Status.SOLVED, Status.INEXACT)
            own = Answer(solved.x if has_point else None, solved.dual, solved.status == Status.INFEASIBLE)
            if not _deserves_a_fallback(program, solved) or self.deadline.expired():
                self.counts["native_solves"] += 1
                return own
        self.counts["fallback_solves"] += 1
        other = self._fallback.solve(program, accuracy)
        ours, theirs = certify_each([program, program], [own, other])
        if ours.bound <= theirs.bound:
            return other
        return Answer(own.x if other.x is None else other.x, own.dual)

    def _run(self, programs: list[ConicProgram], accuracies: list[float]) -> Sequence[Solved | None]:
        if self._library is None:
            return [None] * len(programs)
        try:
            workspaces = self._workspaces(programs[0].shape, len(programs))
            helpers = 0 if self.threads == 1 else _most_helpers(workspaces[0], len(programs))
            threads = min(self.threads, len(workspaces) + helpers)
            if threads == 1:
                return workspaces[0].solve(programs, accuracies, self.deadline.expired)
            return solve_in_threads(workspaces, threads, programs, accuracies, self.deadline.expired, helpers > 0)
        except MemoryError:
            self._kept.clear()
            return [None] * len(programs)
        except BaseException:  # after Ctrl-C, a thread that was just starting may still be using a workspace
            self._kept.clear()
            raise

    def _workspaces(self, shape: Shape, count: int) -> list[Workspace]:
        """One for each thread that is worth lanes of its own."""
        assert self._library
        is_another_shape = shape.key != next(reversed(self._kept), None)
        kept = self._kept.pop(shape.key, None) or _Kept(Plan(self._library, shape))
        if is_another_shape:
            self._make_room()
        size = kept.plan.bytes_per_lane
        lanes = most_lanes(kept.plan)
        worth_a_thread = 1 if size >= SPLIT_FROM else lanes  # programs
        threads = min(self.threads, -(-count // worth_a_thread), int(MEMORY / _greatest_size(kept.plan, lanes)))
        threads = max(threads, 1) if size >= THREADS_FROM else 1
        own = kept.workspaces
        own += [Workspace(kept.plan, lanes) for _ in range(threads - len(own))]
        self._kept[shape.key] = kept
        return own[:threads]

    def _make_room(self) -> None:
        total = 0.0
        for key, kept in reversed(list(self._kept.items())):
            total += kept.size
            if total > KEPT_MEMORY:
                del self._kept[key]


def most_lanes(plan: Plan) -> int:
    lanes: int = plan.library.sbb_lanes() if plan.bytes_per_lane < NARROW_FROM else plan.library.sbb_narrow_lanes()
    return lanes if _greatest_size(plan, lanes) <= MEMORY else 1


def _greatest_size(plan: Plan, lanes: int) -> float:
    """Of a workspace, in bytes. It also holds the fewer lanes that its last programs move to."""
    widths: set[int] = {lanes, min(lanes, plan.library.sbb_narrow_lanes()), 1}
    return 1 + sum(widths) * plan.bytes_per_lane


def _most_helpers(workspace: Workspace, programs: int) -> int:
    """Each needs room for the weights of the largest block."""
    plan = workspace.plan
    if plan.multiplications < HELPERS_FROM:
        return 0
    order = max(plan.shape.hermitian + plan.shape.semidefinite, default=1)
    return int(HELPERS_MEMORY / (8 * (workspace.lanes if programs > 1 else 1) * order**4))


def _deserves_a_fallback(program: ConicProgram, solved: Solved) -> bool:
    return solved.status in WORTH_A_FALLBACK and _clarabel_work(program.shape) < WORTH_A_FALLBACK[solved.status]


def _clarabel_work(shape: Shape) -> float:
    """About the entries of its Newton system, which has a dense block for each cone."""
    return shape.rows + sum(order**4 for order in shape.hermitian)


class _Kept:
    def __init__(self, plan: Plan) -> None:
        self.plan = plan
        self.workspaces: list[Workspace] = []

    @property
    def size(self) -> float:
        """In bytes. A plan takes about as much as one lane."""
        return self.plan.bytes_per_lane * (1 + sum(own.work.lanes_in_memory for own in self.workspaces))
