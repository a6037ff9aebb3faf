"""Lets the root's first convex solve run beside the first local solves, which can use only one core."""

from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import contextmanager
from dataclasses import replace

from relaxations.forms.conic_relaxation import solve_ahead
from sbb.outcome import allowed_gap
from sbb.search.batching import request_ahead
from sbb.search.engine import Engine
from sbb.search.tree import Search


@contextmanager
def bounding_meanwhile(engine: Engine, search: Search) -> Iterator[bool]:
    """Solves the program of the first open node in another thread, and tells whether there is one to solve.

    The block must not use that node's back end.
    """
    request = request_ahead(engine, search, search.open[0]) if search.open else None
    if request is None:
        yield False
        return
    relaxation, box, goal = request
    # There may be no incumbent yet, so the rough bound stands in for its cost. If IPOPT finds none either, the answer
    # is coarser than the node would have asked for, until its next visit.
    goal = replace(goal, allowance=allowed_gap(max(search.bound, 0.0), search.gap, search.abs_gap))
    with ThreadPoolExecutor(1) as pool:
        solving = pool.submit(solve_ahead, [(relaxation, box, goal)])
        try:
            yield True
            if not search.finished:
                solving.result()
        finally:
            with engine.deadline.share(0.0):  # stops a solve that is no longer needed
                wait([solving])
