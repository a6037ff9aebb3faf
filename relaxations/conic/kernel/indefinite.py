"""The kernel's sparse algebra for symmetric matrices that need pivoting; see src/multifrontal.hpp."""

import ctypes
import weakref
from concurrent.futures import ThreadPoolExecutor
from ctypes import c_double, c_int, c_void_p

import numpy as np
from scipy import sparse

from instances.arrays import Floats, Indices
from relaxations.conic.kernel.library import chosen_variant, load

OUT_OF_MEMORY = -1
SINGULAR = -2
UNKNOWNS_FOR_A_THREAD = 3_000  # a smaller share is factorised before the thread has started

SIGNATURES: dict[str, tuple[type | None, list[type]]] = {
    "sbb_order": (c_int, [c_int, c_int, c_void_p, c_void_p, c_void_p]),
    "sbb_multifrontal_new": (c_void_p, [c_int, c_void_p, c_int, c_void_p, c_void_p]),
    "sbb_multifrontal_delete": (None, [c_void_p]),
    "sbb_multifrontal_begin": (c_int, [c_void_p, c_void_p, c_int]),
    "sbb_multifrontal_work": (c_int, [c_void_p, c_int]),
    "sbb_multifrontal_inertia": (c_int, [c_void_p]),
    "sbb_multifrontal_solve": (c_double, [c_void_p, c_void_p, c_double]),
}


def kernel_algebra() -> "IndefiniteAlgebra | None":
    """None if there is no kernel, or if a clone was updated and its kernel not built again."""
    variant = chosen_variant()
    library = load(variant) if variant else None
    return IndefiniteAlgebra(library) if library and all(hasattr(library, name) for name in SIGNATURES) else None


class IndefiniteAlgebra:
    def __init__(self, library: ctypes.CDLL) -> None:
        self._library = library
        self.threads = 1  # that may share a factorisation
        for name, (result, arguments) in SIGNATURES.items():
            getattr(library, name).restype = result
            getattr(library, name).argtypes = arguments

    def order(self, cliques: sparse.csr_array) -> Indices:
        """The columns, in an order of elimination that causes little fill. The columns in a row are all joined."""
        count, size = cliques.shape
        starts, members, order = _ints(cliques.indptr), _ints(cliques.indices), np.zeros(size, dtype=np.intc)
        if self._library.sbb_order(size, count, starts.ctypes, members.ctypes, order.ctypes) == OUT_OF_MEMORY:
            raise MemoryError
        return order.astype(np.intp)

    def matrix(self, ranks: Indices, rows: Indices, columns: Indices) -> "IndefiniteMatrix":
        """Unknowns are eliminated by rising rank. Entries in the same place, or in mirrored ones, are added up."""
        threads = max(min(self.threads, len(ranks) // UNKNOWNS_FOR_A_THREAD), 1)
        return IndefiniteMatrix(self._library, ranks, rows, columns, threads)


class IndefiniteMatrix:
    def __init__(self, library: ctypes.CDLL, ranks: Indices, rows: Indices, columns: Indices, threads: int) -> None:
        self._library = library
        self._threads = threads
        self._size, self._entries = len(ranks), len(rows)
        groups, one, other = map(_ints, (ranks, rows, columns))
        self._handle = library.sbb_multifrontal_new(self._size, groups.ctypes, self._entries, one.ctypes, other.ctypes)
        if not self._handle:
            raise MemoryError
        weakref.finalize(self, library.sbb_multifrontal_delete, self._handle)

    def factorise(self, values: Floats) -> int | None:
        """The number of negative eigenvalues, or None if the matrix is singular."""
        values = np.ascontiguousarray(values, dtype=float).reshape(self._entries)
        if self._library.sbb_multifrontal_begin(self._handle, values.ctypes, self._threads) == OUT_OF_MEMORY:
            raise MemoryError
        with ThreadPoolExecutor(self._threads) as pool:
            others = pool.map(self._work, range(1, self._threads))
            if OUT_OF_MEMORY in [self._work(0), *others]:
                raise MemoryError
        negative = self._library.sbb_multifrontal_inertia(self._handle)
        return None if negative == SINGULAR else int(negative)

    def _work(self, thread: int) -> int:
        """A thread that runs this keeps the matrix alive, even if Ctrl-C has ended its caller."""
        return int(self._library.sbb_multifrontal_work(self._handle, thread))

    def solve(self, side: Floats, residual: float) -> Floats:
        """After a factorisation that succeeded. It refines until the residual is that share of `side`, or stalls."""
        solution = np.array(side, dtype=float).reshape(self._size)
        if self._library.sbb_multifrontal_solve(self._handle, solution.ctypes, residual) == OUT_OF_MEMORY:
            raise MemoryError
        return solution


def _ints(values: Indices) -> np.ndarray:
    return np.ascontiguousarray(values, dtype=np.intc)
