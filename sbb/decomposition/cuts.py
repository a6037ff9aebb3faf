"""The Lagrangian cuts that the periods' trees have proved, and the linear master that bounds a node with them."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from instances.arrays import Floats
from instances.box import Box
from relaxations.conic.assembly import Assembly, Cone, Rows
from relaxations.conic.backend import Backend
from relaxations.conic.certificate import certify, rounding_share
from sbb.decomposition.links import Links
from sbb.decomposition.testimony import Testimony


@dataclass(frozen=True, eq=False)
class Cut:
    """cost + charges·coupling ≥ value, for every feasible point of one period whose coupling variables lie in `box`."""

    charges: Floats
    value: float  # +inf if there is no such point
    box: Box

    def holds_in(self, box: Box) -> bool:
        return bool((self.box.lower <= box.lower).all() and (self.box.upper >= box.upper).all())

    def implied(self, charges: Floats, box: Box) -> float:
        """The bound that follows at other charges."""
        extra = charges - self.charges
        reach = np.maximum(-box.lower, box.upper)
        rounding = rounding_share(len(charges)) * float((np.abs(charges) + np.abs(self.charges)) @ reach)
        return self.value + float(np.minimum(extra * box.lower, extra * box.upper).sum()) - rounding

    def dominates(self, other: "Cut") -> bool:
        same = np.array_equal(self.charges, other.charges)
        return (
            self.holds_in(other.box) and (self.value if same else self.implied(other.charges, other.box)) >= other.value
        )


class CutMaster:
    def __init__(
        self, links: Links, cost_ranges: list[tuple[float, float]], backend: Backend, testimony: Testimony | None = None
    ) -> None:
        self.testimony = testimony
        self._links = links
        self._backend = backend
        self._cost_ranges = np.array(cost_ranges)
        self.cuts: list[list[Cut]] = [[] for _ in cost_ranges]

    def add(self, period: int, cut: Cut) -> None:
        known = self.cuts[period]
        if cut.value > -np.inf and not any(old.dominates(cut) for old in known):
            known[:] = [*(old for old in known if not cut.dominates(old)), cut]

    def valid_cuts(self, period: int, box: Box) -> list[Cut]:
        own = box.part(self._links.coupling[period])
        return [cut for cut in self.cuts[period] if cut.holds_in(own)]

    def period_bound(self, period: int, charges: Floats, box: Box) -> float:
        coupling = self._links.coupling[period]
        bounds = (cut.implied(charges[coupling], box.part(coupling)) for cut in self.valid_cuts(period, box))
        return max(bounds, default=-np.inf)

    def bound(self, box: Box) -> float:
        """Minimises the periods' costs, as far as the cuts know them, plus the fees."""
        links = self._links
        size = len(box.lower)
        unit = links.unit
        cuts = [(t, cut) for t in range(len(self.cuts)) for cut in self.valid_cuts(t, box)]
        if empty := [(t, cut) for t, cut in cuts if cut.value == np.inf]:
            self._testify(box, empty[:1], np.append(0 * links.offset, unit), np.inf)
            return np.inf
        width = size + len(self.cuts)
        blocks = list(links.rows)
        if cuts:
            columns = [np.append(links.coupling[t], size + t) for t, _ in cuts]
            weights = np.concatenate([np.append(cut.charges / unit, 1.0) for _, cut in cuts])
            starts = np.cumsum([0, *map(len, columns)])
            rows = sparse.csr_array((weights, np.concatenate(columns), starts), shape=(len(cuts), width))
            blocks.append(Rows(Cone.NONNEGATIVE, [rows], -np.array([cut.value for _, cut in cuts]) / unit))
        least, most = self._cost_ranges.T / unit
        enforced = np.concatenate([links.in_masters, np.ones(len(self.cuts), dtype=bool)])
        linear = np.concatenate([np.where(links.shared, links.problem.linear, 0.0), np.full(len(self.cuts), unit)])
        program = Assembly(blocks, enforced).program(
            Box(np.append(box.lower, least), np.append(box.upper, most)), linear
        )
        certificate = certify(program, self._backend.solve(program, 0.0))
        self._testify(box, cuts, certificate.dual, certificate.bound)
        return certificate.bound

    def _testify(self, box: Box, cuts: list[tuple[int, Cut]], dual: Floats | None, value: float) -> None:
        """`dual` has the links' multipliers, and then those of the cuts."""
        if self.testimony and dual is not None:
            prices, weights = np.split(dual, [len(self._links.offset)])
            used = np.flatnonzero(weights)
            names = [self.testimony.cut(t, cut.charges, cut.value, cut.box) for t, cut in (cuts[k] for k in used)]
            self.testimony.bound(box, prices, names, weights[used] / self._links.unit, value)
