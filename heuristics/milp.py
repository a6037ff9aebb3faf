"""Small linear and mixed-integer programs that only guide a heuristic.

SciPy's `milp` would serve, but its copy of HiGHS prints a debugging line to standard output now and then.
"""

from typing import Any

import numpy as np
from scipy import sparse

from instances.arrays import Floats, Mask
from instances.formulated.box import Box

MOST_NODES = 200


def solve_milp(
    cost: Floats, limits: Box, rows: sparse.csr_array, sides: Box, integral: Mask, seconds: float
) -> Floats | None:
    """The best point that a short search finds, if any."""
    import highspy

    highs = new_model(cost, limits)
    highs.setOptionValue("mip_max_nodes", MOST_NODES)
    highs.changeColsIntegrality(len(cost), np.arange(len(cost), dtype=np.int32), integral.astype(np.uint8))
    add_rows(highs, rows, sides)
    run(highs, seconds)
    if highs.getInfo().primal_solution_status != highspy.kSolutionStatusFeasible:
        return None
    return np.array(highs.getSolution().col_value)


def new_model(cost: Floats, limits: Box) -> Any:
    """A HiGHS model with these variables, and no rows yet."""
    import highspy

    highs = highspy.Highs()
    highs.setOptionValue("output_flag", False)
    highs.setOptionValue("threads", 1)
    highs.addVars(len(cost), limits.lower, limits.upper)
    highs.changeColsCost(len(cost), np.arange(len(cost), dtype=np.int32), cost)
    return highs


def add_rows(highs: Any, rows: sparse.csr_array, sides: Box) -> None:
    starts, places = rows.indptr[:-1].astype(np.int32), rows.indices.astype(np.int32)
    highs.addRows(rows.shape[0], sides.lower, sides.upper, rows.nnz, starts, places, rows.data)


def run(highs: Any, seconds: float) -> bool:
    """Whether it reached the optimum."""
    import highspy

    highs.setOptionValue("time_limit", highs.getRunTime() + seconds)  # its clock adds up all runs
    if highs.run() == highspy.HighsStatus.kError:  # the user's own program may have sized the pool of threads
        highs.setOptionValue("threads", 0)
        highs.run()
    return bool(highs.getModelStatus() == highspy.HighsModelStatus.kOptimal)
