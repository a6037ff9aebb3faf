"""The Lagrangian cuts that the states' trees have proved, and the linear master that bounds a node with them."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from instances.arrays import Floats
from instances.formulated.binaries import INTEGRAL
from instances.formulated.box import Box
from relaxations.conic.assembly import Assembly, Cone, Rows
from relaxations.conic.backend import Backend
from relaxations.conic.certificate import certify, rounding_share
from relaxations.conic.program import ConicProgram
from sbb.decomposition.cut_recorder import CutRecorder
from sbb.decomposition.links import Links

MOST_PROBES = 300  # at one visit; a year's block offer has thousands of starts
NEVER_BINDING = 1e30  # an offset that the simplex solver takes for infinite


@dataclass(frozen=True, eq=False)
class Cut:
    """cost + charges·coupling ≥ value, for every feasible point of one state whose coupling variables lie in `box`."""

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


StateCut = tuple[int, Cut]


@dataclass(frozen=True, eq=False)
class MasterBound:
    bound: float
    x: Floats | None  # the master's solution, which only guides
    cuts: list[StateCut]
    dual: Floats | None  # the links' multipliers, and then those of the cuts


class CutMaster:
    def __init__(
        self,
        links: Links,
        cost_ranges: list[tuple[float, float]],
        backend: Backend,
        recorder: CutRecorder | None = None,
    ) -> None:
        self.recorder = recorder
        self._links = links
        self._backend = backend
        self._cost_ranges = np.array(cost_ranges)
        self.cuts: list[list[Cut]] = [[] for _ in cost_ranges]
        self._rows: dict[tuple[int, bytes], int] = {}  # of the master, by state and charges
        self._assembly: Assembly | None = None

    def add(self, state: int, cut: Cut) -> None:
        known = self.cuts[state]
        if cut.value > -np.inf and not any(old.dominates(cut) for old in known):
            known[:] = [*(old for old in known if not cut.dominates(old)), cut]

    def valid_cuts(self, state: int, box: Box) -> list[Cut]:
        own = box.part(self._links.coupling[state])
        return [cut for cut in self.cuts[state] if cut.holds_in(own)]

    def state_bound(self, state: int, charges: Floats, box: Box) -> float:
        coupling = self._links.coupling[state]
        bounds = (cut.implied(charges[coupling], box.part(coupling)) for cut in self.valid_cuts(state, box))
        return max(bounds, default=-np.inf)

    def solve(self, box: Box) -> MasterBound:
        """Minimises the states' costs, as far as the cuts know them, plus the fees."""
        links = self._links
        cuts = [(t, cut) for t in range(len(self.cuts)) for cut in self.valid_cuts(t, box)]
        if empty := [(t, cut) for t, cut in cuts if cut.value == np.inf]:
            return MasterBound(np.inf, None, empty[:1], np.append(0 * links.offset, links.unit))
        program, rows = self._program(box, cuts)
        answer = self._backend.solve(program, 0.0)
        is_valid = np.append(np.ones(len(links.offset)), [row is not None for row in rows]).astype(bool)
        if answer.dual is not None and answer.dual.shape == is_valid.shape:
            answer = replace(answer, dual=np.where(is_valid, answer.dual, 0.0))
        certificate = certify(program, answer)
        dual = None if certificate.dual is None else certificate.dual[is_valid]
        return MasterBound(certificate.bound, answer.x, [row for row in rows if row], dual)

    def bound(self, box: Box, cutoff: float = np.inf) -> tuple[float, Box]:
        """The master's bound, and the box without the values of shared binaries that must cost at least the cutoff."""
        solved = self.solve(box)
        self._record(box, solved)
        if solved.x is None or not solved.bound < cutoff < np.inf:
            return solved.bound, box
        return solved.bound, self._probed(box, solved.x, cutoff)

    def _probed(self, box: Box, optimum: Floats, cutoff: float) -> Box:
        """Probing (Savelsbergh, 1994): tries the other value of each binary, from the last basis.

        Reduced costs would need no solve, but the master is so degenerate that they are mostly zero.
        """
        links = self._links
        free = np.flatnonzero(links.shared & links.problem.binary & (box.width > 0))
        values = (optimum[free] > 0.5).astype(float)
        is_open = np.abs(optimum[free] - values) > INTEGRAL  # a solution under the cutoff has another value
        for k in range(min(len(free), MOST_PROBES)):
            if is_open[k] or self._backend.deadline.expired():
                continue
            kept, other = (box.narrowed(free[k], value, value) for value in (values[k], 1 - values[k]))
            probe = self.solve(other)
            if probe.bound >= cutoff:
                if self.recorder:
                    self.recorder.split(box, [kept, other])
                self._record(other, probe)
                box = kept
            elif probe.x is not None:
                is_open |= np.abs(probe.x[free] - values) > 1 - INTEGRAL
        return box

    def _program(self, box: Box, cuts: list[StateCut]) -> tuple[ConicProgram, list[StateCut | None]]:
        """The master, and by row of a cut the best of `cuts` with its charges.

        A row stays in the master while any cut has its charges, even at nodes where none of those holds. It is then
        slack. So most nodes change only limits and offsets, and the simplex method goes on from its last basis.
        """
        links, unit = self._links, self._links.unit
        slopes = {(t, cut.charges.tobytes()): cut.charges for t, own in enumerate(self.cuts) for cut in own}
        if slopes.keys() != self._rows.keys() or self._assembly is None:
            self._rows = {key: row for row, key in enumerate(slopes)}
            self._assembly = self._assemble([(t, charges) for (t, _), charges in slopes.items()])
        rows: list[StateCut | None] = [None] * len(self._rows)
        for t, cut in sorted(cuts, key=lambda own: own[1].value):
            rows[self._rows[t, cut.charges.tobytes()]] = t, cut
        least, most = self._cost_ranges.T / unit
        linear = np.concatenate([np.where(links.shared, links.problem.linear, 0.0), np.full(len(self.cuts), unit)])
        program = self._assembly.program(Box(np.append(box.lower, least), np.append(box.upper, most)), linear)
        program.offset[len(links.offset) :] = [-row[1].value / unit if row else NEVER_BINDING for row in rows]
        return program, rows

    def _assemble(self, slopes: list[tuple[int, Floats]]) -> Assembly:
        """The variables are the problem's, and then each state's cost."""
        links, size = self._links, self._links.problem.size
        blocks = list(links.rows)
        if slopes:
            columns = [np.append(links.coupling[t], size + t) for t, _ in slopes]
            weights = np.concatenate([np.append(charges / links.unit, 1.0) for _, charges in slopes])
            starts = np.cumsum([0, *map(len, columns)])
            rows = sparse.csr_array((weights, np.concatenate(columns), starts), (len(slopes), size + len(self.cuts)))
            blocks.append(Rows(Cone.NONNEGATIVE, [rows]))
        return Assembly(blocks, np.concatenate([links.in_masters, np.ones(len(self.cuts), dtype=bool)]))

    def _record(self, box: Box, solved: MasterBound) -> None:
        if self.recorder and solved.dual is not None:
            prices, weights = np.split(solved.dual, [len(self._links.offset)])
            used = np.flatnonzero(weights)
            names = [self.recorder.cut(t, cut.charges, cut.value, cut.box) for t, cut in (solved.cuts[k] for k in used)]
            self.recorder.bound(box, prices, names, weights[used] / self._links.unit, solved.bound)
