"""Without the network, a problem falls apart into small independent blocks of variables and rows."""

import numpy as np

from instances.arrays import Indices, Mask
from instances.formulated.problem import Problem

BLOCK_SIZE = 3000  # variables; a linear program of this size is solved at once, and smaller ones cost mostly overhead


def independent_blocks(problem: Problem, chosen: Mask) -> list[tuple[Indices, Indices]]:
    """The variables and the rows of each block. `chosen` marks whole groups; see `Problem.groups`."""
    variables = np.flatnonzero(chosen)
    _, group, sizes = np.unique(problem.groups[variables], return_inverse=True, return_counts=True)
    block = np.full(problem.size, -1)
    block[variables] = ((np.cumsum(sizes) - sizes) // BLOCK_SIZE)[group]
    entries = problem.rows.tocoo()
    row_block = np.full(problem.rows.shape[0], -1)
    row_block[entries.row] = block[entries.col]
    return [(np.flatnonzero(block == k), np.flatnonzero(row_block == k)) for k in np.unique(block[variables])]
