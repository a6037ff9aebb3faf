"""Finds, among all the entries of a journal, those that a bound depends on.

The entries link boxes into a graph. A claim, that the cost in a region is at least some value, is derived by a search
down that graph for leaves that cover the region and are each dear enough. Reused trees, repriced cuts and resumed runs
need no bookkeeping in the solver, because the search finds them. Its arithmetic only guides; the checker redoes it.
"""

import math
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cache

import numpy as np

from instances.arrays import Floats
from instances.formulated.box import Box
from sbb.search.recorder import Scope, box_key, changes
from sbb.search.toolkit import Toolkit
from sbb.verify.forms import Changes
from sbb.verify.records import Record

SLACKS = (1e-15, 1e-13, 1e-11)
"""Shares of a cost's size by which a leaf may miss the claim, because the solver adds in another order. The least
that works is used: a larger one can be worth more than the gap, and would then settle for a leaf that is too weak."""
LARGEST_VALUE = 1e4  # per unit. A limit beyond it, such as 1e20 for "none", says nothing about the size of a cost.


@dataclass(eq=False)
class Place:
    """A box, as reached by one path from its root. It becomes a node of the proof."""

    scope: Scope
    key: str | None  # None if the box is empty
    x: Box
    parent: "Place | None" = None
    step: Record | None = None  # a narrowing that led here
    cut: Changes | None = None  # or the limits that a split or a region set
    states: list["Place"] | None = None  # or the states' first boxes, which were met
    below: dict[tuple[Record, int], "Place"] = field(default_factory=dict)


@dataclass(frozen=True, eq=False)
class Certified:
    """A bound entry at a place, with the lemmas for the cuts that it adds up."""

    place: Place
    entry: Record
    lemmas: list["Lemma"] | None


@dataclass(frozen=True, eq=False)
class Lemma:
    scope: Scope
    charges: str | None
    region: Changes
    value: float
    leaves: list[tuple[Place, "Certified | Lemma | None"]]


class Graph:
    def __init__(self, toolkit: Toolkit, entries: list[Record], slack: float) -> None:
        self.toolkit = toolkit
        self.slack = slack
        self.named: dict[str, Record] = {}
        self.bounds: defaultdict[str, list[Record]] = defaultdict(list)
        self.steps: defaultdict[str, list[Record]] = defaultdict(list)
        self.plantings: defaultdict[str, dict[str, Record]] = defaultdict(dict)  # by the network's part of their keys
        self.cuts: defaultdict[Scope, list[Record]] = defaultdict(list)
        self._firsts: dict[Scope, Record] = {}
        self._roots: dict[Scope, Place] = {}
        self._lemmas: dict[Record, Lemma | None] = {}
        self.charges = cache(lambda name: self.named[name].reals("values", None))
        for entry in entries:
            fields = entry.fields
            if "id" in fields:
                if self.named.setdefault(fields["id"], entry) is entry and entry.kind == "cut":
                    self.cuts[fields["scope"]].append(entry)
            elif entry.kind == "planting":
                self.plantings[_network_of(fields["to"])][fields["to"]] = entry
            elif entry.kind == "first":
                self._firsts[fields["scope"]] = entry
            elif "at" in fields:
                (self.bounds if entry.kind == "bound" else self.steps)[fields["at"]].append(entry)

    def root_box(self, scope: Scope) -> Box:
        space = self.toolkit.tree(state_of(scope)).space
        return Box(space.problem.lower, space.problem.upper) if scope == "links" else space.whole()

    def root(self, scope: Scope) -> Place:
        if scope not in self._roots:
            box = self.root_box(scope)
            size = self.toolkit.tree(state_of(scope)).problem.size
            self._roots[scope] = Place(scope, box_key(scope, box, size), box.part(slice(size)))
        return self._roots[scope]

    def derive(self, value: float) -> Lemma | None:
        """That no feasible point costs less."""
        nothing = (np.zeros(0, dtype=np.intp), np.zeros(0))
        attempts = [_Claim(self, "links", None, nothing, value), _Claim(self, "horizon", None, nothing, value)]
        for claim in attempts:
            if lemma := claim.derived(self.root(claim.scope)):
                return lemma
        return next(filter(None, map(attempts[1].derived, self._meetings())), None)

    def empty_state(self) -> Lemma | None:
        nothing = (np.zeros(0, dtype=np.intp), np.zeros(0))
        states = range(len(self.toolkit.problem.states))
        return next(
            filter(None, (_Claim(self, t, None, nothing, math.inf).derived(self.root(t)) for t in states)), None
        )

    def lemma_for(self, cut: Record) -> Lemma | None:
        """From one tree if possible. A tree that was resumed at other prices may also rest on earlier cuts."""
        if cut not in self._lemmas:
            scope = cut.fields["scope"]
            claim = _Claim(self, scope, cut.fields["charges"], changes_in(cut), value_of(cut))
            earlier = self.cuts[scope][: self.cuts[scope].index(cut)]
            self._lemmas[cut] = claim.derived(self.root(scope)) or claim.derived(self.root(scope), earlier)
        return self._lemmas[cut]

    def branches(self, place: Place, step: Record) -> list[Place]:
        """Where a narrowing, a split or a planting leads."""
        count = len(step.fields["to"]) if step.kind == "split" else 1
        for k in range(count):
            if (step, k) not in place.below:
                place.below[step, k] = self._branch(place, step, k)
        return [place.below[step, k] for k in range(count)]

    def _branch(self, place: Place, step: Record, k: int) -> Place:
        if step.fields.get("empty"):
            return Place(place.scope, None, place.x, place, step)
        size = len(place.x.lower) if place.scope == "links" else self.toolkit.tree(state_of(place.scope)).space.size
        if step.kind == "planting":
            x = Box(*step.reals("limits", 2, None))
            changed, limits = changes(place.x, x).values()
            side, coordinate = np.divmod(changed, len(x.lower))
            return Place(place.scope, step.fields["to"], x, place, cut=(side * size + coordinate, limits))
        if step.kind == "split":
            cut = changes_in(step, f"{k}.")
            return Place(place.scope, step.fields["to"][k], _changed(place.x, cut, size), place, cut=cut)
        key = step.fields["to"]
        keeps_x = place.key is not None and _variables_of(key) == _variables_of(place.key)
        return Place(place.scope, key, place.x if keeps_x else _changed(place.x, changes_in(step), size), place, step)

    def _meetings(self) -> Iterator[Place]:
        """The horizon's root, and then its first box, each narrowed to the first boxes of the states."""
        space = self.toolkit.tree(None).space
        firsts = {
            scope: (place, Box(*entry.reals("limits", 2, None)))
            for scope, entry in self._firsts.items()
            if (place := self._reach(self.root(scope), entry.fields["to"]))
        }
        own_first = firsts.pop("horizon", None)
        for start, box in filter(None, [(self.root("horizon"), space.whole()), own_first]):
            if firsts:
                coordinates = np.concatenate([space.of_state(int(state)) for state in firsts])
                box = box.narrowed(coordinates, *np.hstack([(own.lower, own.upper) for _, own in firsts.values()]))
            key = box_key("horizon", box, len(space.x))
            yield Place("horizon", key, box.part(space.x), start, states=[place for place, _ in firsts.values()])

    def _reach(self, place: Place, key: str) -> Place | None:
        """By narrowings without a target."""
        if place.key == key:
            return place
        for step in self.steps[place.key] if place.key else ():
            is_plain = step.kind == "narrow" and step.fields.get("target") is None
            if is_plain and (found := self._reach(self.branches(place, step)[0], key)):
                return found
        return None


class _Claim:
    """cost + charges·x ≥ value, in a region."""

    def __init__(self, graph: Graph, scope: Scope, charges: str | None, region: Changes, value: float) -> None:
        self._graph = graph
        self.scope = scope
        self._stated = (charges, region, value)
        self._problem = problem = graph.toolkit.tree(state_of(scope)).problem
        self._charges = np.zeros(problem.size) if charges is None else graph.charges(charges)
        self._linear = problem.linear + self._charges
        self._region = _changed(Box(problem.lower, problem.upper), region, problem.size)
        size = np.abs(self._linear) @ np.minimum(np.maximum(-problem.lower, problem.upper), LARGEST_VALUE)
        self._needed = value if value == math.inf else value - graph.slack * (abs(value) + size)
        self._extra = cache(self._extra_charges)
        self._undecided = cache(self._part_in_doubt)

    def derived(self, start: Place, cuts: list[Record] | None = None) -> Lemma | None:
        self._cuts = cuts or []
        self._failed: set[str] = set()
        self._leaves: list[tuple[Place, Certified | Lemma | None]] = []
        return Lemma(self.scope, *self._stated, self._leaves) if self._cover(start, {}) else None

    def _cover(self, place: Place, inherited: dict[str, tuple[Place, Record]]) -> bool:
        """Adds leaves that cover the place. `inherited` holds the best bound above it at each other set of charges."""
        x = self._undecided(place.x)
        if place.key is None or x is None:
            return self._add(place, None)
        if place.key in self._failed:
            return False
        own = [(place, entry) for entry in self._graph.bounds[place.key]]
        for at, entry in (*inherited.values(), *own):
            if self._suffices(value_of(entry), entry, x) and (reason := self._certified(at, entry)):
                return self._add(place, reason)
        for _, entry in own:
            name = entry.fields["charges"]
            if self._extra(name) is not None and (
                name not in inherited or value_of(entry) > value_of(inherited[name][1])
            ):
                inherited = inherited | {name: (place, entry)}
        self._failed.add(place.key)  # meanwhile too, in case a split made a child equal to its parent
        count = len(self._leaves)
        for step in self._ways_down(place, x):
            for branch in self._graph.branches(place, step):
                if not self._cover(branch, inherited):
                    del self._leaves[count:]
                    break
            else:
                self._failed.remove(place.key)
                return True
        for cut in self._cuts:
            is_usable = self._suffices(value_of(cut), cut, x) and _holds(_changed(x, changes_in(cut), len(x.lower)), x)
            if is_usable and (lemma := self._graph.lemma_for(cut)):
                return self._add(place, lemma)
        return False

    def _part_in_doubt(self, x: Box) -> Box | None:
        """The limits within the region; None if they leave nothing, or prove the claim by themselves."""
        x = x.intersection(self._region)
        return None if x.is_empty() or self._least_cost(x) >= self._needed else x

    def _add(self, place: Place, reason: Certified | Lemma | None) -> bool:
        self._leaves.append((place, reason))
        return True

    def _ways_down(self, place: Place, x: Box) -> Iterator[Record]:
        assert place.key
        for key, planting in reversed(self._graph.plantings[_network_of(place.key)].items()):
            if key != place.key:
                inner = self._graph.branches(place, planting)[0].x
                if _holds(place.x, inner) and _holds(inner, x):
                    yield planting
        for step in self._graph.steps[place.key]:
            target = step.fields.get("target")
            if target is None or self._suffices(target, step, x):
                yield step

    def _certified(self, place: Place, entry: Record) -> Certified | None:
        if "cuts" not in entry.fields:
            return Certified(place, entry, None)
        lemmas = [self._graph.lemma_for(self._graph.named[name]) for name in entry.fields["cuts"]]
        return Certified(place, entry, list(filter(None, lemmas))) if all(lemmas) else None

    def _suffices(self, value: float, entry: Record, x: Box) -> bool:
        """Whether a bound at the entry's charges is high enough at those of the claim."""
        extra = self._extra(entry.fields["charges"])
        if extra is not None:
            value += float(extra @ np.where(extra > 0, x.lower, x.upper))
        return value >= self._needed

    def _extra_charges(self, name: str) -> Floats | None:
        extra = self._charges - self._graph.charges(name)
        return extra if extra.any() else None

    def _least_cost(self, x: Box) -> float:
        linear, quadratic = self._linear, self._problem.quadratic
        best = np.where(linear > 0, x.lower, x.upper)
        if quadratic.any():
            best = np.clip(np.divide(-linear, 2 * quadratic, out=best, where=quadratic > 0), x.lower, x.upper)
        return float((quadratic * best + linear) @ best) + self._problem.constant


def state_of(scope: Scope) -> int | None:
    return scope if isinstance(scope, int) else None


def value_of(entry: Record) -> float:
    return math.inf if entry.fields["value"] is None else entry.fields["value"]


def changes_in(entry: Record, prefix: str = "") -> Changes:
    return entry.indices(f"{prefix}changed", None), entry.reals(f"{prefix}limits", None)


def _network_of(key: str) -> str:
    return key.partition(".")[0]


def _variables_of(key: str) -> str:
    return key.partition(".")[2]


def _changed(x: Box, changed: Changes, size: int) -> Box:
    """The leading part x of a box with `size` coordinates, after the changes."""
    side, coordinate = np.divmod(changed[0], max(size, 1))
    own = coordinate < len(x.lower)
    limits = np.array([x.lower, x.upper])
    limits[side[own], coordinate[own]] = changed[1][own]
    return Box(*limits)


def _holds(outer: Box, inner: Box) -> bool:
    return bool((outer.lower <= inner.lower).all() and (inner.upper <= outer.upper).all())
