"""Holds every cut and bound of a plugin against every feasible point that the run finds, whichever comes first.

Only the run's own process judges. A worker collects its claims and points, and sends them with its report.
"""

from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field

import numpy as np

from instances.arrays import Floats
from instances.errors import InputError
from instances.formulated.box import Box, Space
from instances.formulated.problem import Point
from relaxations.forms.separation import Cuts, Separator
from sbb.options import Options
from sbb.search.claims import BoundClaim, Claim, CutClaim, Evidence
from sbb.search.inferences import Bound, Inference, Narrowing
from sbb.search.labels import Labeller
from sbb.search.tree import Node, Search

MOST_NUMBERS = 30_000_000  # in the claims that wait for later points; beyond that, those on the smallest boxes go
MOST_POINTS = 100  # of one tree that wait for later claims; beyond that, the oldest go
LEAST_ERROR = 1e-8  # per unit; that of a polished point
FAR_UNDER = 1e-3  # of a bound. A point that only just passes the check can be cheaper than a true one by nearly this.

Finding = tuple[int | None, Claim | Point]  # with the scope of its tree


class RefutedError(InputError):
    """A plugin has excluded a feasible point."""


@dataclass
class _Book:
    claims: list[Claim] = field(default_factory=list)
    points: dict[bytes, Evidence] = field(default_factory=dict)


class Audit:
    def __init__(self, options: Options, space_of: Callable[[int | None], Space], labeller: Labeller) -> None:
        self.judges = False  # or else it only collects
        self._space_of = space_of
        self._labeller = labeller
        self._relaxation = options.relaxation if options.relaxation in options.trusted_plugins else None
        self._own_steps = ("Reduced costs", "Tightening") if options.tighten == "self" else ("Reduced costs",)
        self._collected: list[Finding] = []
        self._books: dict[int | None, _Book] = defaultdict(_Book)
        self._incumbents: dict[int | None, Point] = {}
        self._numbers = 0

    def __call__(self, search: Search, node: Node, inference: Inference) -> None:
        """As an observer, it sees each tree's best point, and all that a plugin's relaxation proves."""
        scope = search.scope
        if search.incumbent and search.incumbent is not self._incumbents.get(scope):
            self._incumbents[scope] = search.incumbent
            self.note(scope, search.incumbent)
        if self._relaxation is None or len(node.box.lower) == len(search.linear):  # the outer tree only adds bounds up
            return
        match inference:
            case Bound(relaxed):
                self.note(scope, BoundClaim(self._relaxation, node.box, search.linear, relaxed.bound))
            case Narrowing(step, box, target) if step in self._own_steps:
                spared = None if inference.empties else box
                self.note(scope, BoundClaim(self._relaxation, node.box, search.linear, target, spared))

    def watching(self, plugin: str, scope: int | None, separate: Separator) -> Separator:
        def watched(box: Box, values: Floats) -> Cuts:
            cuts = separate(box, values)
            self.note(scope, CutClaim(plugin, box, cuts))
            return cuts

        return watched

    def note(self, scope: int | None, finding: Claim | Point) -> None:
        """Raises `RefutedError` if a claim and a point contradict each other."""
        if not self.judges:
            self._collected.append((scope, finding))
        elif isinstance(finding, Point):
            self._add_point(scope, finding)
        else:
            self._add_claim(scope, finding)

    def take(self) -> list[Finding]:
        taken, self._collected = self._collected, []
        return taken

    def merge(self, findings: Iterable[Finding]) -> None:
        for scope, finding in findings:
            self.note(scope, finding)

    def _add_point(self, scope: int | None, point: Point) -> None:
        book, space = self._books[scope], self._space_of(scope)
        problem = space.problem
        if (key := point.x.tobytes() + point.voltage.tobytes()) in book.points:
            return
        binaries = point.x[problem.binary]
        fractionality = float(np.abs(binaries - binaries.round()).max(initial=0.0))
        error = max(problem.violation(point) + problem.widening, fractionality, LEAST_ERROR)
        if error > problem.tolerance + problem.widening:  # a period's best point may come from a relaxed horizon
            return
        cost = problem.cost(point.x) - float(problem.linear @ point.x)
        book.points[key] = evidence = Evidence(space.coordinates(point), cost, error)
        if len(book.points) > MOST_POINTS:
            del book.points[next(iter(book.points))]
        self._judge(scope, book.claims, [evidence])
        if scope is None and len(problem.states) > 1:
            for state in range(len(problem.states)):
                self._add_point(state, problem.point_in(point, state))

    def _add_claim(self, scope: int | None, claim: Claim) -> None:
        book = self._books[scope]
        self._judge(scope, [claim], list(book.points.values()))
        book.claims.append(claim)
        self._numbers += claim.size
        if self._numbers > MOST_NUMBERS:
            self._forget_small_boxes()

    def _judge(self, scope: int | None, claims: Sequence[Claim], points: Sequence[Evidence]) -> None:
        for claim in claims:
            for point in points:
                if point.lies_in(claim.box) and (refutation := claim.refutation(point)):
                    where = self._labeller.tree_name(scope) + ("" if scope is None else ", at its prices")
                    raise RefutedError(
                        f"The plugin {claim.plugin} excludes a feasible point in the tree of {where}: {refutation}. "
                        "Its cuts and bounds must hold at every feasible point of a node's box."
                    )

    def _forget_small_boxes(self) -> None:
        """They are the least likely to hold a later point."""
        for book in self._books.values():
            volumes = np.array([np.log(claim.box.width + 1e-12).sum() for claim in book.claims])
            book.claims = [book.claims[k] for k in np.sort(np.argsort(-volumes)[: len(volumes) // 2])]
        self._numbers = sum(claim.size for book in self._books.values() for claim in book.claims)


def require_no_cheaper_point(objective: float, bound: float, plugins: Sequence[str]) -> None:
    """For claims that the audit does not have, such as those of the runs that wrote a checkpoint."""
    if plugins and objective + FAR_UNDER * abs(objective) + 1e-6 < bound:
        raise RefutedError(
            f"The plugin {' or '.join(plugins)} excludes a feasible point: it costs {objective:.8g}, and the bound "
            f"that rests on the plugin's word is {bound:.8g}. Remove any checkpoint that was saved with it."
        )
