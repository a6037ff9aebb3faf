"""Array types, and the conversion of a user's series into one."""

import numpy as np
from numpy.typing import NDArray

from instances.model import Limit, Series

Floats = NDArray[np.float64]
Complexes = NDArray[np.complex128]
Indices = NDArray[np.intp]
Mask = NDArray[np.bool_]


def per_period(series: Series | Limit, periods: int, missing: float = np.nan) -> Floats:
    """One value per period, with `missing` in place of None."""
    values = series if isinstance(series, list) else [series] * periods
    return np.array([missing if value is None else value for value in values], dtype=float)
