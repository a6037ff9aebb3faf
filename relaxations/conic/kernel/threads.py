"""Shares a batch between threads. Each leads a part of it, and then helps with the iterations of the other parts."""

import threading
from collections.abc import Callable, Sequence
from concurrent.futures import Future, ThreadPoolExecutor

from relaxations.conic.kernel.solver import Solved, Workspace
from relaxations.conic.program import ConicProgram

MOST_FOR_ONE_PART = 4  # threads; about a fifth of an iteration cannot be shared, so more would mostly wait


def solve_in_threads(
    workspaces: Sequence[Workspace],
    threads: int,
    programs: Sequence[ConicProgram],
    accuracies: Sequence[float],
    must_stop: Callable[[], bool],
) -> list[Solved]:
    """There is one part for each workspace. Any further threads only help."""
    parts = len(workspaces)
    threads = min(threads, MOST_FOR_ONE_PART * parts)
    abandoned = threading.Event()  # set by an exception here, such as Ctrl-C
    futures: list[Future[list[Solved]]] = []

    def help_from(first: int) -> None:
        for part in range(first, first + 2 * parts):  # twice round, since a part may not have begun the first time
            workspaces[part % parts].help()

    def lead(part: int, has_begun: Callable[[], None] = lambda: None) -> list[Solved]:
        return workspaces[part].solve(
            programs[part::parts], accuracies[part::parts], lambda: abandoned.is_set() or must_stop(), has_begun
        )

    def lead_and_help(thread: int) -> list[Solved]:
        solved = lead(thread) if thread < parts else []
        help_from(thread)
        return solved

    def start_others() -> None:
        futures.extend(pool.submit(lead_and_help, thread) for thread in range(1, threads))

    with ThreadPoolExecutor(threads - 1) as pool:
        try:
            own = lead(0, start_others)
            help_from(1)
            found = [own, *(future.result() for future in futures)]
        finally:
            abandoned.set()
    return [found[k % parts][k // parts] for k in range(len(programs))]
