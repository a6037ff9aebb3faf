"""Local solves of a large problem without the variables that a box fixes, which saves their share of each step."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from heuristics.ipopt import Ipopt, polish_tolerance
from instances.formulated.binaries import Binaries
from instances.formulated.box import Box
from instances.formulated.problem import Point, Problem

FIXED = 1e-10  # a narrower range counts as one value
IDLE = 1e-6  # per unit; an interior-point method leaves up to about this much of a power that should be none
EDGE_PASSES = 4  # of propagation; enough to find what the held surroundings fix

Propagate = Callable[[Box, int], Box | None]  # through the problem's rows, in at most so many passes


def optimum_in(
    problem: Problem, box: Box, seed: Point, ipopt: Ipopt, propagate: Propagate, passes: int = EDGE_PASSES
) -> Point | None:
    """A local optimum of a problem without controls, with its binaries relaxed. Only the network's multipliers hold."""
    narrowed = propagate(box, passes)
    if narrowed is None:
        return None
    # The method needs an interior, so it must know what the rows fix. Other limits would only add to its work.
    is_fixed = narrowed.width < FIXED
    x = np.where(
        narrowed.lower == box.lower, box.lower, np.where(narrowed.upper == box.upper, box.upper, narrowed.middle)
    )
    x[~is_fixed] = 0.0
    free = np.flatnonzero(~is_fixed)
    rows = np.flatnonzero(abs(problem.rows) @ ~is_fixed)
    part, settled = problem.restricted(free, rows), (problem.rows @ x)[rows]
    part = replace(
        part,
        fixed_injection=problem.injections(x),
        row_lower=part.row_lower - settled,
        row_upper=part.row_upper - settled,
    )
    optimum = ipopt.solve(part, Point(seed.x[free], seed.voltage), box.part(free))
    if optimum is None:
        return None
    x[free] = optimum.x
    point = replace(optimum, x=x)
    return point if problem.violation(point) <= polish_tolerance(problem) else None


def rounded_optimum(problem: Problem, box: Box, relaxed: Point, ipopt: Ipopt, propagate: Propagate) -> Point | None:
    """Near a relaxed optimum, one with integral binaries, in which linking powers that are nearly idle are quite so.

    That leaves few variables. It also keeps traces of charging from adding up over a year.
    """
    binaries = Binaries(problem)
    is_idle = problem.linking & ~problem.binary & (box.lower == 0) & (box.upper > 0) & (relaxed.x < IDLE)
    if not (box.width[binaries.index].any() or is_idle.any()):
        return relaxed
    passes = len(problem.states) + EDGE_PASSES  # what is fixed travels one state a pass
    for choice in binaries.roundings(relaxed.x, box):
        decided = box.narrowed(binaries.index, choice, choice)
        for region in (decided.narrowed(np.flatnonzero(is_idle), 0.0, 0.0), decided):
            if point := optimum_in(problem, region, relaxed, ipopt, propagate, passes):
                return point
    return None
