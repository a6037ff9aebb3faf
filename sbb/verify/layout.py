"""What a family of rows is built from, and what it returns. `families` lists them all."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Literal

import numpy as np

from .balls import TINY, Array, down, up
from .couplings import couplings_of
from .forms import ONE, THE_ONE, Box, Form, stacked
from .reading import require
from .records import Record
from .space import Space

MOST_ENTRIES = 4_000_000  # in all cliques together


@dataclass(frozen=True, eq=False)
class Block:
    """Σ coefficient·term lies in the cone. Coefficients depend on the box; without a function for them they are 1."""

    cone: Literal["zero", "nonnegative", "second-order", "semidefinite"]
    terms: Sequence[Form]
    coefficients: Callable[[Box], Sequence[Any]] | None = None
    sizes: Any = None  # the rows of each second-order cone, as one number; or the orders of the matrices


class Hints:
    """The arrays of one family in a record."""

    def __init__(self, record: Record, position: int) -> None:
        self._record = record
        self._prefix = f"{position}."

    def indices(self, name: str, *shape: int | None) -> Array:
        return self._record.indices(self._prefix + name, *(shape or [None]))

    def reals(self, name: str, *shape: int | None) -> Array:
        return self._record.reals(self._prefix + name, *shape)


class Layout:
    """Some families on one space, and the variables that they add to its coordinates."""

    def __init__(self, space: Space, record: Record, known: Mapping[str, "Family"]) -> None:
        self.space = space
        self.couplings = couplings_of(space)
        self.width = space.size
        self._limits: list[Callable[[Box], Box]] = []
        self.shared: dict[Any, Any] = {}  # added variables that several families use
        self._pairs = np.zeros((2, 0), dtype=np.intp)
        self._pair_products = stacked([])
        families = [(name, Hints(record, position)) for position, name in enumerate(record.fields["families"])]
        hints_size = sum(math.prod(max(length, 1) for length in shape) for _, shape, _, _ in record.places.values())
        is_modest = len(families) <= 100 and hints_size <= 10_000 + 1000 * (space.size + space.rows.count)
        require(is_modest, "it is larger than the limit for an instance of this size")
        for name, hints in families:
            require(name in known, f"the checker does not know the rows {name!r}")
            if name == "cliques":
                self._add_pairs(hints)
        self.squared = self.squares = np.zeros(0, dtype=np.intp)
        for name, hints in families:
            if name in ("square cones", "perspective cones"):
                self._add_squares(hints)
        self.blocks = [known[name](self, hints) for name, hints in families]

    def extended(self, box: Box) -> Box:
        """With limits for the added variables, and last the constant."""
        return box.followed_by(*(limits(box) for limits in self._limits), THE_ONE)

    def add_variables(self, count: int, limits: Callable[[Box], Box]) -> Array:
        self._limits.append(limits)
        self.width += count
        return np.arange(self.width - count, self.width)

    def _add_pairs(self, hints: Hints) -> None:
        """For pairs of buses (a, b): the variables |V_a − V_b|² and Im(V_a·conj(V_b)) = Im(V_a·conj(V_b − V_a)).

        The difference is at most the sum of those along a path. Across an edge it is z·I + (1 − 1/tap)·V_fr.
        """
        space = self.space
        a, b = pairs = hints.indices("pairs", 2, None)
        pair = np.repeat(np.arange(len(a)), modest_lengths(hints.indices("path_lengths", len(a))))
        edge = hints.indices("path_edges", len(pair))
        require(pairs < space.buses, "it pairs buses that do not exist")
        # If each bus is met an even number of times, counting a and b once more, the edges hold a path from a to b.
        met = np.concatenate([space.fr[edge], space.to[edge], a, b])
        owner = np.concatenate([pair, pair, np.arange(len(a)), np.arange(len(a))])
        require(np.unique(owner * space.buses + met, return_counts=True)[1] % 2 == 0, "a path does not join its buses")
        impedance = space.z.most
        off_nominal = (1 - space.tap.inverse()).most

        def limits(box: Box) -> Box:
            vm = np.sqrt(box.upper[space.w])
            across = impedance * np.sqrt(box.upper[space.current]) + off_nominal * vm[space.fr]
            # Nothing here is negative, so one factor covers the rounding. It is small, to stay under the solver's.
            growth = 1 + 2.0**-50 * (len(pair) + 10)
            difference = growth * np.minimum(np.bincount(pair, across[edge], len(a)), vm[a] + vm[b]) + TINY
            turn = up(difference * vm[a] * growth)
            return Box(np.concatenate([0 * turn, -turn]), np.concatenate([up(difference * difference), turn]))

        square, turn = self.add_variables(2 * len(a), limits).reshape(2, -1)
        real = Form.of(space.w[a], 0.5) + Form.of(space.w[b], 0.5) - Form.of(square, 0.5)
        self._pairs = np.hstack([self._pairs, pairs])
        self._pair_products = stacked([self._pair_products, real + Form.of(turn, 1j)])

    def _add_squares(self, hints: Hints) -> None:
        """Variables for the squares of some of x. They take the place of those squares in the cost."""
        own = hints.indices("variables")
        require(not len(self.squared) and len(np.unique(own)) == len(own), "it squares a variable twice")
        require(own < len(self.space.x), "it squares a variable that does not exist")
        self.squared = own
        self.squares = self.add_products(own, own)

    def products(self, near: Array, far: Array) -> Form:
        """V_near·conj(V_far). The number after the last bus stands for the constant 1."""
        space = self.space
        one = space.buses
        buses = np.arange(one)
        voltages = Form.of(space.e) + Form.of(space.f, 1j)
        known = stacked([space.edge_products, self._pair_products, Form.of(space.w), voltages, Form.constant([1.0])])
        first = np.concatenate([space.fr, self._pairs[0], buses, buses, [one]])
        second = np.concatenate([space.to, self._pairs[1], buses, np.full(one + 1, one)])
        keys = np.concatenate([first * (one + 1) + second, second * (one + 1) + first])
        order = np.argsort(keys, kind="stable")
        wanted = near * (one + 1) + far
        found = order[np.searchsorted(keys[order], wanted).clip(max=len(keys) - 1)]
        require(
            (keys[found] == wanted) & (near <= one) & (far <= one), "it needs a product of buses that it never paired"
        )
        return stacked([known, known.conj()])[found]

    @cached_property
    def monomials(self) -> tuple[Array, Array, Array]:
        """Variables for e² and f² by bus, then e·e', f·f', f·e' and e·f' by edge; and the two factors of each."""
        e, f, fr, to = self.space.e, self.space.f, self.space.fr, self.space.to
        first = np.concatenate([e, f, e[fr], f[fr], f[fr], e[fr]])
        second = np.concatenate([e, f, e[to], f[to], e[to], f[to]])
        return self.add_products(first, second), first, second

    def add_products(self, first: Array, second: Array) -> Array:
        """A variable for each product of two coordinates."""

        def limits(box: Box) -> Box:
            sides = np.array(box)
            corners = (sides[:, None, first] * sides[:, second]).reshape(4, -1)
            least = down(corners.min(axis=0))
            return Box(np.where(first == second, np.maximum(least, 0.0), least), up(corners.max(axis=0)))

        return self.add_variables(len(first), limits)


Family = Callable[[Layout, Hints], Block]


def modest_lengths(lengths: Array) -> Array:
    require(lengths.sum() <= MOST_ENTRIES, f"it has more than {MOST_ENTRIES:,} entries")
    return lengths


def ones(count: int) -> Form:
    return Form.of(np.full(count, ONE))


def in_use(layout: Layout, buses: Array) -> Form:
    """1, or 0 for some copies that are out of use, whose branches carry nothing."""
    return layout.couplings.chosen[buses] if layout.couplings else ones(len(buses))
