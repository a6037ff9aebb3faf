"""The steps of a proof. Each makes one thing, which later steps name by the step's number.

Going down, steps make *nodes*: a root holds every feasible point of its scope, and any other node holds those points
of its parent that lie in its box. Going up, a *lemma* finds the least cost in a region, from leaves that cover it.

The checker works out each box and each value itself. Where it cannot reach what a step states, it goes on with what it
did reach. So rounding cannot break a proof, and the proof holds if its conclusion is reached in the end.
"""

import heapq
import math
import zlib
from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from typing import Any, BinaryIO, TypeVar

import numpy as np

from .balls import Array, Ball, down, joined
from .devices import state_problem
from .forms import ONE, THE_ONE, Box
from .lagrangian import Minimum, Rows
from .problem import SHARED
from .propagation import Propagator
from .reading import Refusal, require
from .records import VERSION, Record, scan
from .space import Space

NOTABLE = 1e-6  # a step that misses what it states by more than this, relative to 1 + its size, is reported
MOST_STEPS = 10_000_000
MOST_CERTIFICATES = 256  # in one step

Made = TypeVar("Made")


@dataclass(eq=False)
class Node:
    number: int
    space: Space
    parent: "Node | None"
    box: Box | None  # None if it is empty
    stated: Box | None  # by the proof. Both boxes are forgotten after their last use.
    removed: "Bound | None" = None  # holds for the points of the parent that a narrowing has cut off
    cut: tuple[Array, Array] | None = None  # for a part: which limits were set, and to what

    def __post_init__(self) -> None:
        self.x = self.box and self.box.part(self.space.x)
        self.holds_all: bool = not self.parent or (self.parent.holds_all and not self.removed and not self.cut)

    def descends_from(self, other: "Node") -> bool:
        node: Node | None = self
        while node and node.number > other.number:
            node = node.parent
        return node is other


@dataclass(frozen=True, eq=False)
class Charges:
    """What is added to the linear cost of each variable of a scope."""

    space: Space
    values: Array


@dataclass(frozen=True, eq=False)
class Bound:
    """cost + charges·x ≥ value, at every point of a node; or, for a lemma, at every feasible point of a region."""

    charges: Charges
    value: float
    node: Node | None = None
    region: Box | None = None

    def repriced(self, charges: Charges, x: Box) -> float:
        """What follows at other charges, for its points within limits on x."""
        if charges is self.charges or math.isinf(self.value):
            return self.value
        return _number((((Ball.of(charges.values) - self.charges.values) * x.ball()).sum() + self.value).lower)


@dataclass(frozen=True, eq=False)
class Prices:
    """Multipliers on a node's rows, which several narrowings below it share."""

    node: Node
    rows: Rows
    multipliers: Array
    coefficients: Ball | None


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
    try:
        with np.errstate(all="ignore"):  # overflows end as numbers that prove nothing
            replay = Replay(instance, records)
            for number in range(1, len(records) - 1):
                replay.take(number)
                progress(number, len(records))
            number = len(records) - 1
            bound = replay.conclude(records[-1])
            claim = records[-1].number("claim", null=math.inf)
    except Refusal as refusal:
        raise Refusal(f"step {number} ({records[number].kind}): {refusal}") from None
    except (ValueError, LookupError, TypeError, ArithmeticError, MemoryError, zlib.error) as error:
        raise Refusal(f"step {number} ({records[number].kind}) is malformed or does not fit: {error!r}") from None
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
        self._space = cache(lambda scope: Space(problem, scope))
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
        """A bound above the cost of every conceivable point shows that there is none."""
        lemma = self._earlier(record.fields["lemma"], Bound)
        is_general = lemma.region is not None and np.isinf(lemma.region).all() and not lemma.charges.values.any()
        require(is_general and lemma.charges.space.period is None, "its lemma is not about the whole problem")
        problem = self.problem
        shared = (problem.linear * problem.limits.ball() + problem.quadratic * problem.limits.ball().most ** 2)[
            problem.period == SHARED
        ]
        ceiling = joined([problem.period_cost_ranges(problem.limits), shared]).sum().upper
        return math.inf if lemma.value > ceiling else lemma.value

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
        limits = _changed(_everything(parent.space.size), cut)
        box = parent.box and parent.box.intersection(limits)
        box = None if box is None or box.is_empty() else box
        return Node(self._number, parent.space, parent, box, parent.stated and _changed(parent.stated, cut), cut=cut)

    def meet(self, record: Record) -> Node:
        """Narrows a node of the horizon to nodes that each hold every feasible point of one period."""
        parent = self._earlier(record.fields["node"], Node, self._space("horizon"))
        box, stated = parent.box, parent.stated
        for number in record.fields["periods_at"]:
            own = self._earlier(number, Node)
            require(own.holds_all and own.space.period is not None, f"step {number} may not hold all of a period")
            where = parent.space.of_period(own.space.period)  # type: ignore[arg-type]
            box = box and own.box and box.intersection(_placed(own.box, where, parent.space.size))
            stated = stated and own.stated and stated.intersection(_placed(own.stated, where, parent.space.size))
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
        stated = None if record.fields.get("empty") else parent.stated and _changed(parent.stated, _changes(record))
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
        cost, curvature = _cost_in(rows, charges)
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
        cost, curvature = _cost_in(rows, charges)
        cost = cost * weight
        if "lemmas" in record.places:
            lemmas = [self._earlier(number, Bound) for number in record.indices("lemmas", None).tolist()]
            self._require_lemmas_apply(lemmas, node, node.box)
            if any(lemma.value == math.inf for lemma in lemmas):
                return Bound(charges, math.inf, node)
            require(not charges.values.any(), "it adds charges to a sum of lemmas")
            shares = np.maximum(record.reals("weights", len(lemmas)), 0.0)
            cost = self._cost_by_lemmas(lemmas, shares, weight, node.box, rows.width)
            curvature = 0 * curvature
        sums = rows.weighted_sums(record.reals("multipliers", 1, rows.count), rows.coefficients(node.box))
        value = float(Minimum(cost - sums, weight * curvature, rows.layout.extended(node.box)).value[0])
        if not weight:
            value = math.inf if value > 0 else -math.inf
        self._compare(node.space, value, record)
        return Bound(charges, value, node)

    def _require_lemmas_apply(self, lemmas: list[Bound], node: Node, box: Box) -> None:
        require(node.space is self._space("links"), "only the links can add up lemmas")
        for lemma in lemmas:
            space = lemma.charges.space
            if space.period is None or lemma.region is None or not lemma.region.holds(box.part(space.variables)):
                raise Refusal("it uses a lemma that is not about one period, in a region that holds its box")

    def _cost_by_lemmas(self, lemmas: list[Bound], shares: Array, weight: float, box: Box, width: int) -> Ball:
        """A linear function under weight·cost. A lemma says that its period's cost is at least value − charges·x.

        Each stands for its share of that cost. What the shares leave over is taken at its worst in the box.
        """
        problem = self.problem
        periods = np.array([lemma.charges.space.period for lemma in lemmas], dtype=np.intp)
        rest = (weight - Ball.of(shares).sum_by(periods, problem.periods)) * problem.period_cost_ranges(box)
        values = Ball.of(shares) * np.array([lemma.value for lemma in lemmas])
        shared = np.flatnonzero(problem.period == SHARED)
        places = [lemma.charges.space.variables for lemma in lemmas]
        charges = joined([lemma.charges.values for lemma in lemmas]) * -np.repeat(shares, list(map(len, places)))
        terms = joined([problem.linear[shared] * weight, charges, joined([rest, values]).sum()[None]])
        return terms.sum_by(np.concatenate([shared, *places, [width - 1]]), width)

    def lemma(self, record: Record) -> Bound:
        """The least of its leaves' bounds, and of the targets of the narrowings above them."""
        charges = self._earlier(record.fields["charges"], Charges)
        space = charges.space
        region = _changed(_everything(len(space.x)), _changes(record))
        leaves, reasons = record.indices("leaves", 2, None).tolist()
        require(len(leaves) > 0, "it has no leaves")
        value = math.inf
        covered: dict[int, Node] = {}
        for number, reason in zip(leaves, reasons, strict=True):
            covered[number] = leaf = self._earlier(number, Node, space)
            if x := _within(leaf, region):
                value = min(value, self._leaf_bound(leaf, x, reason, charges))
        parts: defaultdict[int, list[Node]] = defaultdict(list)
        waiting = [-number for number in covered]  # a heap, so that children come before their parents
        heapq.heapify(waiting)
        while waiting:
            node = self._made[-heapq.heappop(waiting)]
            if node.number not in covered and not _is_covered(node, region, parts[node.number]):
                raise Refusal(f"its leaves do not cover the node of step {node.number}")
            if (parent := node.parent) is None:
                continue
            if parent.number not in covered and parent.number not in parts:
                heapq.heappush(waiting, -parent.number)
            if node.cut:
                parts[parent.number].append(node)
                continue
            covered[parent.number] = parent
            if node.removed and (x := _within(parent, region)):
                value = min(value, node.removed.repriced(charges, x))
        self._compare(space, value, record)
        return Bound(charges, value, region=region)

    def _leaf_bound(self, leaf: Node, x: Box, reason: int, charges: Charges) -> float:
        """By a bound on the leaf or above it, by a lemma whose region holds it, or without a reason by its box."""
        if reason == 0:
            cost, curvature = _cost(charges, len(x.lower) + 1)
            return float(Minimum(cost, curvature, x.followed_by(THE_ONE)).value)
        bound = self._earlier(reason, Bound, leaf.space)
        applies = leaf.descends_from(bound.node) if bound.node else bound.region and bound.region.holds(x)
        require(applies, f"step {reason} does not hold for the node of step {leaf.number}")
        return bound.repriced(charges, x)


STEPS: dict[str, Callable[[Replay, Record], Any]] = {
    name: getattr(Replay, name)
    for name in ("rows", "charges", "root", "part", "meet", "prices", "narrow", "bound", "lemma")
}


def _uses(record: Record) -> list[Any]:
    """Every step whose box or rows this one reads."""
    fields = record.fields
    return [*(fields[name] for name in ("node", "rows", "prices") if name in fields), *fields.get("periods_at", [])]


def _number(value: Any) -> float:
    return float(value) if np.isfinite(value) else -math.inf


def _cost(charges: Charges, width: int) -> tuple[Ball, Array]:
    """The slopes and the curvature of cost + charges·x, on so many variables, of which the last is the constant."""
    space = charges.space
    others = np.zeros(width - len(space.x) - 1)
    slopes = joined([space.linear + charges.values, others, space.constant[None]])
    return slopes, np.concatenate([space.quadratic, others, [0.0]])


def _cost_in(rows: Rows, charges: Charges) -> tuple[Ball, Array]:
    """The same, with the layout's own variables in place of the squares that they stand for."""
    slopes, curvature = _cost(charges, rows.width)
    slopes[rows.layout.squares] = Ball.of(curvature[rows.layout.squared])
    curvature[rows.layout.squared] = 0.0
    return slopes, curvature


def _everything(size: int) -> Box:
    return Box(np.full(size, -np.inf), np.full(size, np.inf))


def _placed(box: Box, coordinates: Array, size: int) -> Box:
    return _changed(_everything(size), (np.concatenate([coordinates, size + coordinates]), np.concatenate(box)))


def _changes(record: Record) -> tuple[Array, Array]:
    """Positions among a box's lower limits and then its upper limits, and the new values there."""
    positions = record.indices("changed", None)
    require(np.diff(positions) > 0, "its limits are not in order")
    return positions, record.reals("limits", len(positions))


def _changed(box: Box, changes: tuple[Array, Array]) -> Box:
    limits = np.concatenate(box)
    limits[changes[0]] = changes[1]
    return Box(*limits.reshape(2, -1))


def _within(node: Node, region: Box) -> Box | None:
    """The limits on x of the node's points in the region; None if it has none."""
    x = node.x and node.x.intersection(region)
    return None if x is None or x.is_empty() else x


def _is_covered(node: Node, region: Box, parts: list[Node]) -> bool:
    """Whether the parts differ from the node along one coordinate alone, and leave no gap along that."""
    space = node.space
    if (x := _within(node, region)) is None:
        return True
    whole = x.followed_by(_everything(space.size - len(space.x)))
    boxes = [whole.intersection(_changed(whole, part.cut)) for part in parts if part.cut]
    differences = [np.flatnonzero((box.lower > whole.lower) | (box.upper < whole.upper)) for box in boxes]
    if any(len(own) == 0 for own in differences):
        return True
    if len(coordinates := np.unique(np.concatenate(differences))) > 1:
        return False
    k = coordinates[0]
    is_integer = k in space.binary
    needed = np.ceil(whole.lower[k]) if is_integer else whole.lower[k]  # all below it is covered
    for low, high in sorted((box.lower[k], box.upper[k]) for box in boxes):
        if low <= needed <= high:
            if (np.floor(high) + 1 > whole.upper[k]) if is_integer else (high >= whole.upper[k]):
                return True
            needed = np.floor(high) + 1 if is_integer else high
    return False
