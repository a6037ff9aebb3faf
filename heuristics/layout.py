"""The order of the variables and constraints in a local solve."""

import numpy as np

from instances.formulated.problem import Problem


class Layout:
    """Variables: x, vm, va. Constraints: active and reactive balances, ratings, currents, angles, rows.

    A limit r on a magnitude m is stated as m² / 2r ≤ r / 2, which is smooth and keeps the units of m.
    """

    def __init__(self, problem: Problem) -> None:
        grid = problem.grid
        rate, current_rate = np.tile(grid.rate, 2), np.concatenate([grid.current_rate_fr, grid.current_rate_to])
        self.rated = np.flatnonzero(np.isfinite(rate))  # among the from ends, and then the to ends
        self.current_rated = np.flatnonzero(np.isfinite(current_rate))
        self.angle_limited = np.flatnonzero(grid.edges.angle_limited)
        self.limits = np.concatenate([rate[self.rated], current_rate[self.current_rated]])
        self.limit_scale = 2 * np.maximum(self.limits, 1e-4)
