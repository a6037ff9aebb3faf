"""The products of e and f that the physics needs, and their McCormick envelopes."""

from functools import cached_property

import numpy as np
from scipy import sparse

from instances.arrays import Floats, Indices
from instances.formulated.box import Box
from relaxations.branch_flow.lifted import Lifted
from relaxations.branch_flow.scores import secant_gaps
from relaxations.conic.assembly import Cone, Form, Patch, Rows, select, stacked
from relaxations.conic.program import sum_by

PRICED_SHARE = 0.7  # of the scores, which follows the multipliers rather than the errors alone


def blended(errors: Floats, worth: Floats) -> Floats:
    """Shifts the errors towards those that are worth most to the relaxation, keeping their sum."""
    if worth.sum() <= 0:
        return errors
    return (1 - PRICED_SHARE) * errors + PRICED_SHARE * errors.sum() * (worth / worth.sum())


class VoltageProducts:
    """Adds variables after those of the space: e² and f² by bus, then e·e', f·f', f·e' and e·f' by edge.

    A primed factor belongs to the edge's to end.
    """

    def __init__(self, lifted: Lifted) -> None:
        self.lifted, space, fr, to = lifted, lifted.space, lifted.edges.fr, lifted.edges.to
        e, f = space.e, space.f
        self.first = np.concatenate([e, f, e[fr], f[fr], f[fr], e[fr]])
        self.second = np.concatenate([e, f, e[to], f[to], e[to], f[to]])
        self.variables = space.size + len(self.first)
        self.columns = np.arange(space.size, self.variables)
        self.squares = np.arange(2 * len(e))
        ee, ff = (self._pick(part) for part in self.columns[self.squares].reshape(2, -1))
        parts = [self._pick(part) for part in self.columns[len(self.squares) :].reshape(4, -1)]
        self.magnitudes: Form = ee + ff  # |V|²
        self.across: Form = parts[0] + parts[1] + 1j * (parts[2] - parts[3])  # V_fr·conj(V_to)

    def _pick(self, variables: Indices) -> Form:
        return select(variables, self.variables)

    def extended(self, box: Box) -> Box:
        """The box, with limits for the products."""
        sides = np.array([box.lower, box.upper])
        corners = (sides[:, None, self.first] * sides[:, self.second]).reshape(4, -1)
        lower = corners.min(axis=0)
        lower[self.squares] = np.maximum(lower[self.squares], 0.0)
        return Box(np.concatenate([box.lower, lower]), np.concatenate([box.upper, corners.max(axis=0)]))

    @cached_property
    def links(self) -> Rows:
        """The flows and |V|² agree with the products."""
        by_flows = self.lifted.edge_products.copy()
        by_flows.resize(self.across.shape)
        difference = by_flows - self.across
        form = stacked([self._pick(self.lifted.space.w) - self.magnitudes, difference.real, difference.imag])
        return Rows(Cone.ZERO, [form], family=("product links", {}))

    @cached_property
    def envelopes(self) -> Rows:
        """McCormick's four planes for each product; for a square, two of them are the same secant."""
        every, mixed = np.arange(len(self.first)), np.arange(len(self.squares), len(self.first))
        counts = [len(every)] * 3 + [len(mixed)]
        return self._planes(
            np.concatenate([every, every, every, mixed]),
            np.repeat([False, True, False, True], counts),
            np.repeat([False, True, True, False], counts),
        )

    def secants(self, coordinates: Indices) -> Rows:
        """(x − l)·(x − u) ≤ 0 for the given e and f."""
        at_upper = np.ones(len(coordinates), dtype=bool)
        return self._planes(np.searchsorted(self.first[self.squares], coordinates), ~at_upper, at_upper)

    def _planes(self, products: Indices, first_at_upper: np.ndarray, second_at_upper: np.ndarray) -> Rows:
        """±(a − a₀)·(b − b₀) ≥ 0 at a corner (a₀, b₀) of the box."""
        a, b = self.first[products], self.second[products]
        sign = np.where(first_at_upper == second_at_upper, 1.0, -1.0)

        def patch(box: Box) -> Patch:
            a_at = np.where(first_at_upper, box.upper[a], box.lower[a])
            b_at = np.where(second_at_upper, box.upper[b], box.lower[b])
            return [sign, -sign * b_at, -sign * a_at], sign * a_at * b_at

        terms = [self._pick(c) for c in (self.columns[products], a, b)]
        family = ("envelopes", {"products": products, "at_upper": np.array([first_at_upper, second_at_upper])})
        return Rows(Cone.NONNEGATIVE, terms, patch=patch, family=family)

    @cached_property
    def stiffness(self) -> Floats:
        """By product, the power that moves with it."""
        edges, buses = self.lifted.edges, self.lifted.grid.size
        admittance = 1 / np.abs(edges.z)
        at_bus = sum_by(np.concatenate([edges.fr, edges.to]), np.tile(admittance, 2), buses)
        return np.concatenate([np.tile(at_bus + np.abs(self.lifted.grid.shunt), 2), np.tile(admittance, 4)])

    def room(self, box: Box, values: Floats) -> Floats:
        """By coordinate, how much error its range allows: at the relaxed value above all, but also elsewhere."""
        return secant_gaps(box, values[: len(box.lower)]) + 0.1 * box.width**2

    def scores(self, box: Box, values: Floats, dual_of_links: Floats) -> Floats:
        """Shares each product's error between its factors."""
        wrong = np.abs(values[self.columns] - values[self.first] * values[self.second])
        errors = blended(wrong * self.stiffness, wrong * np.abs(self._links_by_product @ dual_of_links))
        factors = np.array([self.first, self.second])
        room = self.room(box, values)[factors]
        return sum_by(factors.ravel(), (errors * room / (room.sum(axis=0) + 1e-300)).ravel(), len(box.lower))

    @cached_property
    def _links_by_product(self) -> sparse.csr_array:
        return self.links.terms[0].T.tocsr()[self.columns]
