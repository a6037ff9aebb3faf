"""Small mixed-integer linear programs that only guide a heuristic.

SciPy's `milp` would serve, but its copy of HiGHS prints a debugging line to standard output now and then.
"""

import numpy as np
from scipy import sparse

from instances.arrays import Floats, Mask
from instances.box import Box

MOST_NODES = 200


def solve_milp(
    cost: Floats, limits: Box, rows: sparse.csr_array, sides: Box, integral: Mask, seconds: float
) -> Floats | None:
    """The best point that a short search finds, if any."""
    import highspy

    highs = highspy.Highs()
    for name, value in {"output_flag": False, "threads": 1, "mip_max_nodes": MOST_NODES, "time_limit": seconds}.items():
        highs.setOptionValue(name, value)
    columns = np.arange(len(cost), dtype=np.int32)
    highs.addVars(len(cost), limits.lower, limits.upper)
    highs.changeColsCost(len(cost), columns, cost)
    highs.changeColsIntegrality(len(cost), columns, integral.astype(np.uint8))
    starts, places = rows.indptr[:-1].astype(np.int32), rows.indices.astype(np.int32)
    highs.addRows(rows.shape[0], sides.lower, sides.upper, rows.nnz, starts, places, rows.data)
    if highs.run() == highspy.HighsStatus.kError:  # the user's own program may have sized the pool of threads
        highs.setOptionValue("threads", 0)
        highs.run()
    if highs.getInfo().primal_solution_status != highspy.kSolutionStatusFeasible:
        return None
    return np.array(highs.getSolution().col_value)
