"""The steps of a proof. Each makes one thing, which later steps name by the step's number.

Going down, steps make nodes, which are ever smaller sets of feasible points. Going up, a lemma finds the least cost
in a region, from leaves that cover it.

The checker works out each box and each value itself. Where it cannot reach what a step states, it goes on with what it
did reach. So rounding cannot break a proof, and the proof holds if its conclusion is reached in the end.
"""

import math
import zlib
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, partial
from typing import Any, BinaryIO, TypeVar

import numpy as np

from .balls import Array, down
from .devices import state_problem
from .facts import Bound, Charges, Node, Prices
from .forms import ONE, Box, Changes
from .lagrangian import Minimum, Rows
from .lemmas import cost_by_lemmas, dearest, least_over_leaves, require_regions_hold
from .propagation import Propagator
from .reading import Refusal, require
from .records import VERSION, Record, scan
from .space import Space

NOTABLE = 1e-6  # a step that misses what it states by more than this, relative to 1 + its size, is reported
MOST_STEPS = 10_000_000
MOST_CERTIFICATES = 256  # in one step
MALFORMED = (ValueError, LookupError, TypeError, AttributeError, ArithmeticError, MemoryError, zlib.error)

Made = TypeVar("Made")


@dataclass(frozen=True)
class Verdict:
    bound: float  # no feasible point costs less; +inf if there is none
    claim: float
    steps: int
    doubt: str | None  # the first step that fell short, although the conclusion did not


def verify(instance: Any, proof: BinaryIO, progress: Callable[[int, int], None] = lambda done, total: None) -> Verdict:
    """`instance` is the content of an instance file. Raises `Refusal` unless the proof's claim holds."""
    records: list[Record] = []
    for record in scan(proof):
        if not records and record.fields.get("version") != VERSION:
            raise Refusal(f"the proof has version {record.fields.get('version')!r}, and this checker reads {VERSION}")
        if len(records) == MOST_STEPS:
            raise Refusal(f"the proof has more than the limit of {MOST_STEPS:,} steps")
        records.append(record)
    require(len(records) > 1 and records[-1].kind == "conclusion", "the file is cut off before its conclusion")
    number = 0
    replay = None
    try:
        with np.errstate(all="ignore"):  # overflows end as numbers that prove nothing
            replay = Replay(instance, records)
            for number in range(1, len(records) - 1):
                replay.take(number)
                progress(number, len(records))
            number = len(records) - 1
            bound = replay.conclude(records[-1])
            claim = records[-1].number("claim", null=math.inf)
    except (Refusal, *MALFORMED) as error:
        earlier = f"{replay.shortfall}. Then " if replay and replay.shortfall else ""
        reason = error if isinstance(error, Refusal) else f"it is malformed, or does not fit the instance ({error!r})"
        raise Refusal(f"{earlier}step {number} ({records[number].kind}) fails: {reason}") from None
    if not bound >= claim:
        claimed = "that there is no feasible point" if claim == math.inf else f"the bound {claim:.12g}"
        first = replay.shortfall or f"step {number} (conclusion) claims more than its lemma gives"
        raise Refusal(f"{first}. The proof claims {claimed}, but reaches only {bound:.12g}")
    return Verdict(bound, claim, len(records), replay.shortfall)


class Replay:
    def __init__(self, instance: Any, records: list[Record]) -> None:
        self.problem = problem = state_problem(instance, records[0])
        self.shortfall: str | None = None
        self._records = records
        self._made: dict[int, Any] = {}
        self._number = 0
        self._space = cache(partial(Space, problem))
        self._propagator = cache(Propagator)
        self._last_use = {used: number for number, record in enumerate(records[1:], 1) for used in _uses(record)}

    def take(self, number: int) -> None:
        record = self._records[number]
        require(record.kind in STEPS, "the checker does not know this kind of step")
        self._number = number
        self._made[number] = STEPS[record.kind](self, record)
        for used in {number, *_uses(record)}:
            if self._last_use.get(used, 0) <= number:
                self._forget(used)

    def _forget(self, number: int) -> None:
        """Frees what is large. A lemma needs no more of a node than its limits on x."""
        made = self._made.get(number)
        if isinstance(made, Node):
            del made.box, made.stated
        elif isinstance(made, Rows | Prices):
            del self._made[number]

    def conclude(self, record: Record) -> float:
        """A bound above the cost of every conceivable point shows that there is none.

        If that was not the claim, the stated bound is confirmed instead. Rounded data can leave the exact constraints
        without a point, although many points pass a check with tolerances.
        """
        lemma = self._earlier(record.fields["lemma"], Bound)
        is_general = lemma.region is not None and np.isinf(lemma.region).all() and not lemma.charges.values.any()
        require(is_general and lemma.charges.space.state is None, "its lemma is not about the whole problem")
        if not lemma.value > dearest(self.problem):
            return lemma.value
        stated = self._records[record.fields["lemma"]].number("value", null=-math.inf)
        return max(stated, record.number("claim", null=math.inf))

    def _earlier(self, number: Any, kind: type[Made], space: Space | None = None) -> Made:
        made = self._made.get(number)
        if not isinstance(made, kind):
            raise Refusal(f"it refers to step {number!r}, which is no earlier {kind.__name__.lower()}")
        scoped: Any = made.charges if isinstance(made, Bound) else made
        if space is not None and scoped.space is not space:
            raise Refusal(f"it refers to step {number}, which is about another scope")
        return made

    def _falls_short(self, space: Space, text: str) -> None:
        kind = self._records[self._number].kind
        self.shortfall = self.shortfall or f"step {self._number} ({kind}, in {space.name}) fails: {text}"

    def _compare(self, space: Space, value: float, record: Record) -> None:
        stated = record.number("value", null=math.inf)
        if value < stated and (stated == math.inf or stated - value > NOTABLE * (1 + abs(stated))):
            self._falls_short(space, f"it states a cost of at least {stated:.12g}, but proves only {value:.12g}")

    def _settle(self, space: Space, proved: Box | None, stated: Box | None) -> Box | None:
        """The box to go on with. It is no tighter than the stated one, for which the next multipliers were found."""
        if proved is None or proved.is_empty():
            return None
        if stated is None:
            self._falls_short(space, "it states that nothing is left of the box, but that does not follow")
            return proved
        box = proved.hull(stated)
        missed = np.abs(np.array(box) - np.array(stated)) / (1 + np.abs(stated))
        if missed.max(initial=0.0) > NOTABLE:
            side, k = np.unravel_index(missed.argmax(), missed.shape)
            limit = f"{space.describe(int(k))} {('>=', '<=')[side]} {stated[side][k]:.9g}"
            self._falls_short(space, f"it states {limit}, but proves only {box[side][k]:.9g}")
        if not space.buses:  # no row of the links depends on the box, so a tighter one can only help
            return proved
        for squares in (space.w, space.current):  # the rules rely on it
            box.lower[squares] = np.maximum(box.lower[squares], 0.0)
        return box

    def rows(self, record: Record) -> Rows:
        return Rows(self._space(record.fields["scope"]), record)

    def charges(self, record: Record) -> Charges:
        space = self._space(record.fields["scope"])
        return Charges(space, record.reals("values", len(space.x)))

    def root(self, record: Record) -> Node:
        space = self._space(record.fields["scope"])
        stated = Box(*record.reals("limits", 2, space.size))
        return Node(self._number, space, None, self._settle(space, space.root(), stated), stated)

    def part(self, record: Record) -> Node:
        """Sets some limits, as one side of a split does. A lemma checks that the parts which it uses cover it."""
        parent = self._earlier(record.fields["node"], Node)
        cut = _changes(record)
        limits = Box.everything(parent.space.size).changed(cut)
        box = parent.box and parent.box.intersection(limits)
        box = None if box is None or box.is_empty() else box
        return Node(self._number, parent.space, parent, box, parent.stated and parent.stated.changed(cut), cut=cut)

    def meet(self, record: Record) -> Node:
        """Narrows a node of the horizon to nodes that each hold every feasible point of one state."""
        parent = self._earlier(record.fields["node"], Node, self._space("horizon"))
        box, stated = (own and own.copy() for own in (parent.box, parent.stated))
        for number in record.fields["periods_at"]:
            own = self._earlier(number, Node)
            require(own.holds_all and own.space.state is not None, f"step {number} may not hold all of a period")
            where = parent.space.of_state(own.space.state)  # type: ignore[arg-type]
            box = box and own.box and _narrow_in_place(box, where, own.box)
            stated = stated and own.stated and _narrow_in_place(stated, where, own.stated)
        return Node(self._number, parent.space, parent, None if box is None or box.is_empty() else box, stated)

    def prices(self, record: Record) -> Prices:
        node = self._earlier(record.fields["node"], Node)
        rows = self._earlier(record.fields["rows"], Rows, node.space)
        return Prices(node, rows, record.reals("multipliers", 1, rows.count), node.box and rows.coefficients(node.box))

    def narrow(self, record: Record) -> Node:
        """Applies some certificates, if it has any, and then propagates."""
        parent = self._earlier(record.fields["node"], Node)
        space = parent.space
        box = parent.box
        stated = None if record.fields.get("empty") else parent.stated and parent.stated.changed(_changes(record))
        removed = None
        if "rows" in record.fields:
            charges = self._earlier(record.fields["charges"], Charges, space)
            target = record.number("target", null=math.inf)
            removed = Bound(charges, target) if target < math.inf else None
            box = box and self._apply_certificates(record, parent, box, charges, target)
        box = box and self._propagator(space).narrow(box, stated, bool(record.fields.get("voltages")))
        return Node(self._number, space, parent, self._settle(space, box, stated), stated, removed)

    def _apply_certificates(self, record: Record, node: Node, box: Box, charges: Charges, target: float) -> Box | None:
        rows = self._earlier(record.fields["rows"], Rows, node.space)
        weights = np.maximum(record.reals("weights", None), 0.0)[:, None]
        require(0 < len(weights) <= MOST_CERTIFICATES, f"it must have from 1 to {MOST_CERTIFICATES} certificates")
        cost, curvature = charges.cost_in(rows)
        if target < math.inf:
            cost[ONE] = cost[ONE] - target
        else:
            weights = 0 * weights
        if "prices" in record.fields:
            prices = self._earlier(record.fields["prices"], Prices)
            require(prices.rows is rows and node.descends_from(prices.node), "its prices are for another node")
            if prices.coefficients is None:
                return None
            chosen = np.where(record.indices("priced", rows.count), prices.multipliers, 0.0)
            cost = cost - rows.weighted_sums(chosen, prices.coefficients)
        sums = rows.weighted_sums(record.reals("multipliers", len(weights), rows.count), rows.coefficients(box))
        curvature = np.where(curvature > 0, np.maximum(down(weights * curvature), 0.0), 0.0)
        minimum = Minimum(cost * weights - sums, curvature, rows.layout.extended(box))
        if (minimum.value > 0).any():
            return None
        return box.intersection(minimum.limits_at_most_zero().part(slice(node.space.size)))

    def bound(self, record: Record) -> Bound:
        """One certificate. If it states an infinite value, it is a ray: the cost has no weight in it."""
        node = self._earlier(record.fields["node"], Node)
        rows = self._earlier(record.fields["rows"], Rows, node.space)
        charges = self._earlier(record.fields["charges"], Charges, node.space)
        if node.box is None:
            return Bound(charges, math.inf, node)
        weight = float(record.fields["value"] is not None)
        cost, curvature = charges.cost_in(rows)
        cost = cost * weight
        if "lemmas" in record.places:
            lemmas = [self._earlier(number, Bound) for number in record.indices("lemmas", None).tolist()]
            require(node.space is self._space("links"), "only the links can add up lemmas")
            require_regions_hold(lemmas, node.box)
            if any(lemma.value == math.inf for lemma in lemmas):
                return Bound(charges, math.inf, node)
            require(not charges.values.any(), "it adds charges to a sum of lemmas")
            shares = np.maximum(record.reals("weights", len(lemmas)), 0.0)
            cost = cost_by_lemmas(self.problem, lemmas, shares, weight, node.box, rows.width)
            curvature = 0 * curvature
        sums = rows.weighted_sums(record.reals("multipliers", 1, rows.count), rows.coefficients(node.box))
        value = float(Minimum(cost - sums, weight * curvature, rows.layout.extended(node.box)).value[0])
        if not weight:
            value = math.inf if value > 0 else -math.inf
        self._compare(node.space, value, record)
        return Bound(charges, value, node)

    def lemma(self, record: Record) -> Bound:
        """The least of its leaves' bounds, and of the targets of the narrowings above them."""
        charges = self._earlier(record.fields["charges"], Charges)
        space = charges.space
        region = Box.everything(len(space.x)).changed(_changes(record))
        leaves = [
            (self._earlier(leaf, Node, space), self._earlier(reason, Bound, space) if reason else None)
            for leaf, reason in record.indices("leaves", 2, None).T.tolist()
        ]
        value = least_over_leaves(leaves, charges, region)
        self._compare(space, value, record)
        return Bound(charges, value, region=region)


STEPS: dict[str, Callable[[Replay, Record], Any]] = {
    name: getattr(Replay, name)
    for name in ("rows", "charges", "root", "part", "meet", "prices", "narrow", "bound", "lemma")
}


def _uses(record: Record) -> list[Any]:
    """Every step whose box or rows this one reads."""
    fields = record.fields
    return [*(fields[name] for name in ("node", "rows", "prices") if name in fields), *fields.get("periods_at", [])]


def _narrow_in_place(box: Box, coordinates: Array, limits: Box) -> Box:
    box.lower[coordinates], box.upper[coordinates] = box.part(coordinates).intersection(limits)
    return box


def _changes(record: Record) -> Changes:
    positions = record.indices("changed", None)
    require(np.diff(positions) > 0, "its limits are not in order")
    return positions, record.reals("limits", len(positions))
