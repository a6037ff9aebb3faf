"""Turns inferences and their dual vectors into the entries of a journal, from which a proof is later distilled.

An entry is about boxes, which it names by a digest of their limits, and not about nodes. So it stays true and usable
wherever a box travels: to a worker, into a snapshot or through a checkpoint. Entries are stored like a proof's steps.
"""

import hashlib
import math
from collections.abc import Callable, Sequence
from typing import Any, TypeAlias
from weakref import WeakKeyDictionary

import numpy as np

from instances.arrays import Floats
from instances.formulated.box import Box, Space
from relaxations.conic.assembly import Family
from relaxations.conic.evidence import DualBound, Evidence, Layout, OutsidePrices, Probe
from relaxations.conic.program import ConicProgram, sum_by
from sbb.search.inferences import Inference, Narrowing, Split
from sbb.search.tree import Node, Search
from sbb.verify.records import encoded, stored

Scope: TypeAlias = int | str  # a state, "horizon", or "links" for the horizon's variables without the network


class Recorder:
    """An observer of every tree, and the listener of every back end."""

    def __init__(self, voltages: bool) -> None:
        self._voltages = voltages
        self._waiting: list[bytes] = []
        self.write: Callable[[bytes], None] = self._waiting.append  # the process that keeps the journal replaces this
        self._spaces: dict[Scope, Space] = {}
        self._scopes: WeakKeyDictionary[Space, Scope] = WeakKeyDictionary()
        self._keys: WeakKeyDictionary[Box, str] = WeakKeyDictionary()
        self._layouts: WeakKeyDictionary[Layout, tuple[str, bytes]] = WeakKeyDictionary()
        self._defined: set[str] = set()

    def enrol(self, space: Space, state: int | None) -> None:
        scope = "horizon" if state is None else state
        self._spaces[scope] = space
        self._scopes[space] = scope
        if state is None:
            self._spaces["links"] = space

    def take(self) -> bytes:
        """A worker's entries since the last call. They define all that they use, in case earlier ones were lost."""
        entries = b"".join(self._waiting)
        self._waiting.clear()
        self._defined.clear()
        return entries

    def __call__(self, search: Search, node: Node, inference: Inference) -> None:
        """Bounds, reduced costs and tightening are left to `hear`, which gets their dual vectors."""
        scope: Scope | None = search.scope
        if scope is None:
            scope = "links" if len(node.box.lower) == len(search.linear) else "horizon"
        match inference:
            case Narrowing(step="Propagation", box=box):
                if node.visits == 1 and node.origin is None and search.scope is not None:
                    x = node.box.part(slice(len(search.linear)))
                    self.add("planting", {"to": self.key(scope, node.box)}, limits=[x.lower, x.upper])
                self.narrowing(scope, node.box, box)
            case Split(boxes) if boxes:
                self.split(scope, node.box, boxes)

    def first_boxes(self, space: Space, whole: Box, propagated: Box | None, tightened: Box | None) -> None:
        scope = self._scopes[space]
        self.narrowing(scope, whole, propagated)
        if tightened:
            self.add(
                "first", {"scope": scope, "to": self.key(scope, tightened)}, limits=[tightened.lower, tightened.upper]
            )

    def hear(self, evidence: Evidence) -> None:
        scope = self._scopes[evidence.space]
        if isinstance(evidence, Probe):
            self.split(scope, evidence.box, evidence.parts)
            for part, propagated in zip(evidence.parts, evidence.propagated, strict=True):
                self.narrowing(scope, part, propagated)
            return
        fields: dict[str, Any] = {
            "rows": self._rows(scope, evidence.layout),
            "charges": self.charges(scope, evidence.linear),
        }
        if isinstance(evidence, DualBound):
            self.bound(scope, evidence.box, evidence.bound, fields, multipliers=evidence.dual[None])
        else:
            multipliers = _shortened(evidence.duals, *evidence.spares) if evidence.spares else evidence.duals
            arrays: dict[str, Any] = {"multipliers": multipliers, "weights": evidence.weights}
            if evidence.prices:
                fields["prices"] = self._prices(scope, fields["rows"], evidence.prices)
                arrays["priced"] = evidence.prices.outside
            self.narrowing(
                scope, evidence.box, evidence.narrowed, fields | {"target": finite(evidence.target)}, **arrays
            )

    def bound(self, scope: Scope, box: Box, value: float, fields: dict[str, Any], **arrays: Any) -> None:
        if value > -math.inf:
            self.add("bound", {"at": self.key(scope, box), "value": finite(value), **fields}, **arrays)

    def narrowing(
        self, scope: Scope, before: Box, after: Box | None, fields: dict[str, Any] | None = None, **arrays: Any
    ) -> None:
        fields = {"at": self.key(scope, before), **(fields or {})}
        if self._voltages and scope != "links":
            fields["voltages"] = True
        if after is None or after.is_empty():
            self.add("narrow", fields | {"empty": True}, **arrays)
        elif self.key(scope, after) != fields["at"]:
            self.add("narrow", fields | {"to": self.key(scope, after)}, **changes(before, after), **arrays)

    def charges(self, scope: Scope, linear: Floats) -> str:
        name = digest(scope, linear)
        if self.is_new(name):
            self.add("charges", {"id": name, "scope": scope}, values=linear - self._spaces[scope].problem.linear)
        return name

    def key(self, scope: Scope, box: Box) -> str:
        if box not in self._keys:
            self._keys[box] = box_key(scope, box, self._spaces[scope].problem.size)
        return self._keys[box]

    def is_new(self, name: str) -> bool:
        """True only once for each name, so that the caller defines it once."""
        is_new = name not in self._defined
        self._defined.add(name)
        return is_new

    def add(self, kind: str, fields: dict[str, Any], **arrays: Any) -> None:
        self.write(record(kind, fields, **arrays))

    def split(self, scope: Scope, box: Box, parts: Sequence[Box]) -> None:
        arrays = {f"{k}.{name}": own for k, part in enumerate(parts) for name, own in changes(box, part).items()}
        self.add("split", {"at": self.key(scope, box), "to": [self.key(scope, part) for part in parts]}, **arrays)

    def _rows(self, scope: Scope, rows: Layout) -> str:
        if rows not in self._layouts:
            self._layouts[rows] = layout(scope, [family or ("unnamed", {}) for family in rows.families])
        name, entry = self._layouts[rows]
        if self.is_new(name):
            self.write(entry)
        return name

    def _prices(self, scope: Scope, rows: str, prices: OutsidePrices) -> str:
        at = self.key(scope, prices.box)
        name = digest(at + rows, prices.dual)
        if self.is_new(name):
            self.add("prices", {"id": name, "at": at, "rows": rows}, multipliers=prices.dual[None])
        return name


def record(kind: str, fields: dict[str, Any], **arrays: Any) -> bytes:
    return encoded({"kind": kind, **fields}, {name: stored(values) for name, values in arrays.items()})


def layout(scope: Scope, families: Sequence[Family]) -> tuple[str, bytes]:
    """The name of a list of families, and the entry that defines it."""
    names = [name for name, _ in families]
    arrays = {f"{k}.{name}": values for k, (_, hints) in enumerate(families) for name, values in hints.items()}
    name = digest([scope, names, [np.shape(values) for values in arrays.values()]], *arrays.values())
    return name, record("rows", {"id": name, "scope": scope, "families": names}, **arrays)


def digest(label: object, *arrays: Any) -> str:
    state = hashlib.blake2b(repr(label).encode(), digest_size=10)
    for array in arrays:
        state.update(np.ascontiguousarray(array) + 0.0)  # the sum turns −0 into 0
    return state.hexdigest()


def box_key(scope: Scope, box: Box, variables: int) -> str:
    """The network's limits and then those of x, so that boxes which differ only in x can be found."""
    limits = np.array([box.lower, box.upper])
    return f"{digest(scope, limits[:, variables:])}.{digest(scope, limits[:, :variables])}"


def changes(before: Box, after: Box) -> dict[str, Any]:
    limits = np.concatenate([after.lower, after.upper])
    changed = np.flatnonzero(limits != np.concatenate([before.lower, before.upper]))
    return {"changed": changed, "limits": limits[changed]}


def finite(value: float) -> float | None:
    """JSON has no infinity."""
    return None if value == math.inf else float(value)


def _shortened(duals: Floats, program: ConicProgram, spares: Floats) -> Floats:
    """Rounds each multiplier to as few bits as keep the change in dual·rows within `spares`, all over the box.

    Tiny multipliers become zero, and the others end in zero bytes, which cost nothing once compressed.
    """
    shape = program.shape
    half = (program.upper - program.lower) / 2
    sizes = np.abs(program.offset + program.times(program.lower + half))
    sizes += sum_by(shape.row, np.abs(program.entries) * half[shape.column], shape.rows)
    starts = shape.cone_starts
    if len(starts) > 1:  # the checker may have to move all of a cone's multipliers, to bring them back into it
        sizes[starts[0] :] = np.repeat(np.maximum.reduceat(sizes, starts[:-1]), np.diff(starts))
    shares = np.maximum(spares / np.maximum(np.count_nonzero(duals, axis=1), 1), 1e-100)
    scale = np.outer(np.ldexp(2.0, -np.frexp(shares)[1]), np.ldexp(1.0, np.frexp(sizes)[1]))
    return np.rint(duals * scale) / scale + 0.0
