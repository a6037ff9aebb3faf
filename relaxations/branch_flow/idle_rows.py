"""Gives a program back the interior that decided controls take from it.

Once a variant is out of use, its rows read 0 ≥ 0. An interior-point method drives the multipliers of such rows towards
infinity, and the certificate's margin for rounding then eats the bound. Loosening a row is always valid.
"""

from dataclasses import replace

import numpy as np

from relaxations.conic.program import ConicProgram, sum_by

DECIDED = 1e-9  # a row that varies by less than this in the box, and is missed by less, constrains nothing


def without_idle_rows(program: ConicProgram) -> ConicProgram:
    """Adds 1 to each inequality, and to the head of each second-order cone, that is constant and kept in the box."""
    shape = program.shape
    width = program.upper - program.lower
    is_constant = sum_by(shape.row, np.abs(program.entries) * width[shape.column], shape.rows) < DECIDED
    values = program.offset + program.times(program.lower)
    idle = is_constant & (values > -DECIDED)
    idle[: shape.zero] = False
    starts = shape.cone_starts[: len(shape.second_order) + 1]
    idle[starts[0] :] = False
    if shape.second_order:
        is_zero = (is_constant & (np.abs(values) < DECIDED))[: starts[-1]]
        idle[starts[:-1]] = np.logical_and.reduceat(is_zero, starts[:-1])
    return replace(program, offset=program.offset + idle)
