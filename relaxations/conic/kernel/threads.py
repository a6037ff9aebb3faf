"""Shares a batch between threads. Each takes programs while there are any, and then helps the others."""

import threading
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from itertools import count

from relaxations.conic.kernel.solver import Backlog, Solved, Workspace
from relaxations.conic.program import ConicProgram

MOST_FOR_ONE_WORKSPACE = 4  # threads; a fifth of an iteration is shared by two at most, so more would mostly wait
PAUSE = 0.2  # seconds, after which a helper that found the machine too busy tries again


def solve_in_threads(
    workspaces: Sequence[Workspace],
    threads: int,
    programs: Sequence[ConicProgram],
    accuracies: Sequence[float],
    must_stop: Callable[[], bool],
    may_help: bool = True,
) -> list[Solved]:
    """Each workspace has a thread of its own. Any further threads only help."""
    threads = min(threads, MOST_FOR_ONE_WORKSPACE * len(workspaces))
    backlog = Backlog(workspaces[0].plan, programs, accuracies, len(workspaces))
    ended = threading.Event()  # also by an exception in any thread, such as Ctrl-C

    def is_over() -> bool:
        if backlog.is_finished() or must_stop():
            ended.set()
        return ended.is_set()

    def work(thread: int) -> None:
        try:
            for turn in count(thread + 1):
                if thread < len(workspaces):
                    workspaces[thread].work_on(backlog, is_over)
                if is_over() or not may_help:
                    break
                if not workspaces[turn % len(workspaces)].help():
                    ended.wait(PAUSE)
        except BaseException:
            ended.set()
            raise
        if thread < len(workspaces):
            backlog.leave()

    with ThreadPoolExecutor(threads - 1) as pool:
        try:
            others = [pool.submit(work, thread) for thread in range(1, threads)]
            work(0)
            for other in others:
                other.result()
        finally:
            ended.set()
    return backlog.answers()
