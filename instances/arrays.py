"""Array types, and conversions into them."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from instances.schema.record import Limit, Series

Floats = NDArray[np.float64]
Complexes = NDArray[np.complex128]
Indices = NDArray[np.intp]
Mask = NDArray[np.bool_]

MOST_DENSE_CELLS = 2000  # 16 kB, which matters where each of many periods has its own


def for_products(matrix: Any) -> Any:
    """A sparse matrix, for products with finite vectors. A small one turns dense, which spares SciPy's overhead."""
    return matrix.toarray() if matrix.shape[0] * matrix.shape[1] <= MOST_DENSE_CELLS else matrix.tocsr()


def per_period(series: Series | Limit, periods: int, missing: float = np.nan) -> Floats:
    """One value per period, with `missing` in place of None."""
    if not isinstance(series, list):
        return np.full(periods, missing if series is None else series, dtype=float)
    values = np.array(series, dtype=float)  # None becomes NaN
    return np.where(np.isnan(values), missing, values)
