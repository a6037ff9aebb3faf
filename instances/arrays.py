"""Array types, and the conversion of a user's series into one."""

import numpy as np
from numpy.typing import NDArray

from instances.record import Limit, Series

Floats = NDArray[np.float64]
Complexes = NDArray[np.complex128]
Indices = NDArray[np.intp]
Mask = NDArray[np.bool_]


def per_period(series: Series | Limit, periods: int, missing: float = np.nan) -> Floats:
    """One value per period, with `missing` in place of None."""
    if not isinstance(series, list):
        return np.full(periods, missing if series is None else series, dtype=float)
    values = np.array(series, dtype=float)  # None becomes NaN
    return np.where(np.isnan(values), missing, values)
