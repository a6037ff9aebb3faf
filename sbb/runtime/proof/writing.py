"""Writes the proof of a run's bound: the entries of its journal that the bound depends on, and no others."""

import math
import sys
from collections.abc import Hashable, Iterable
from typing import Any

import numpy as np

from instances.errors import InputError
from sbb.outcome import Progress, allowed_gap
from sbb.runtime.proof.coverage import header
from sbb.runtime.proof.derivation import SLACKS, Certified, Graph, Lemma, Place, value_of
from sbb.runtime.proof.destination import Destination
from sbb.runtime.proof.journal import Journal
from sbb.search.recorder import Scope, finite
from sbb.search.toolkit import Toolkit
from sbb.verify.reading import Refusal
from sbb.verify.records import MAGIC, Record, encoded, stored

LEEWAY = 0.02  # the share of the gap by which the proof's claim lies under the bound, for the checker's own rounding
DEEPEST = 200_000  # calls; the derivation goes down one for each step on a path


def save_proof(journal: Journal, proof: Destination, toolkit: Toolkit, final: Progress) -> str | None:
    """Returns the reason if it could not be saved."""
    usual_depth = sys.getrecursionlimit()
    sys.setrecursionlimit(max(usual_depth, DEEPEST))
    try:
        entries = journal.entries()
        writers = (_Writer(Graph(toolkit, entries, slack)) for slack in SLACKS)
        if (writer := next((own for own in writers if own.conclude(final)), None)) is None:
            return "the bound rests on an inference that was not recorded, which is a fault in sbb"
        journal.close()  # one that is not kept gives its room on the disk to the proof
        proof.write(b"".join([MAGIC, *writer.records]))
    except (Refusal, OSError) as error:
        return f"the journal cannot be read back: {error}"
    except InputError as error:
        return str(error).removesuffix(".")
    finally:
        sys.setrecursionlimit(usual_depth)
    return None


class _Writer:
    """Each method writes whatever its subject still needs, and returns the number of its step."""

    def __init__(self, graph: Graph) -> None:
        self._graph = graph
        self.records = [header(graph.toolkit.job.formulation)]
        self._numbers: dict[Hashable, int] = {}

    def conclude(self, final: Progress) -> bool:
        graph = self._graph
        options = graph.toolkit.options
        least, most = graph.toolkit.problem.cost_range()
        bound = max(final.bound, least)
        lemma = graph.derive(bound)
        if lemma is None and bound == math.inf:  # a bound above the cost of every conceivable point will do
            lemma = graph.derive(math.nextafter(most, math.inf))
        if lemma:
            number = self._lemma(lemma)
        elif empty := graph.empty_state():
            number = self._emptiness(empty)
        else:
            return False
        if bound < math.inf:
            top = bound if final.objective == math.inf else final.objective
            bound -= LEEWAY * max(top - bound, allowed_gap(top, options.gap, options.abs_gap)) + 1e-9 * abs(bound)
        self._add("conclusion", "conclusion", {"lemma": number, "claim": finite(bound)})
        return True

    def _add(
        self, subject: Hashable, kind: str, fields: dict[str, Any], source: Record | None = None, **arrays: Any
    ) -> int:
        """The arrays of `source` are copied as they are stored."""
        copied = {name: source.stored(name) for name in source.places} if source else {}
        self.records.append(encoded({"kind": kind, **fields}, copied | {name: stored(a) for name, a in arrays.items()}))
        self._numbers[subject] = len(self.records) - 1
        return self._numbers[subject]

    def _definition(self, name: str) -> int:
        entry = self._graph.named[name]
        fields = _some(entry, ("scope", "families"))
        return self._numbers.get(name) or self._add(name, entry.kind, fields, entry)

    def _charges(self, scope: Scope, name: str | None) -> int:
        if name is not None and self._graph.charges(name).any():
            return self._definition(name)
        values = np.zeros(len(self._graph.root(scope).x.lower))
        subject = ("no charges", scope)
        return self._numbers.get(subject) or self._add(subject, "charges", {"scope": scope}, values=values)

    def _certificate(self, place: Place, entry: Record) -> dict[str, int]:
        return {
            "rows": self._definition(entry.fields["rows"]),
            "charges": self._charges(place.scope, entry.fields["charges"]),
        }

    def _node(self, place: Place) -> int:
        if place in self._numbers:
            return self._numbers[place]
        if place.parent is None:
            box = self._graph.root_box(place.scope)
            return self._add(place, "root", {"scope": place.scope}, limits=[box.lower, box.upper])
        fields: dict[str, Any] = {"node": self._node(place.parent)}
        if place.states is not None:
            return self._add(place, "meet", fields | {"periods_at": list(map(self._node, place.states))})
        if place.cut:
            return self._add(place, "part", fields, changed=place.cut[0], limits=place.cut[1])
        assert place.step
        if "rows" in place.step.fields:
            fields |= self._certificate(place, place.step)
        if "prices" in place.step.fields:
            fields["prices"] = self._prices(place.parent, self._graph.named[place.step.fields["prices"]])
        return self._add(place, "narrow", fields | _some(place.step, ("target", "voltages", "empty")), place.step)

    def _prices(self, place: Place, entry: Record) -> int:
        while place.key != entry.fields["at"]:
            if place.parent is None:
                raise Refusal("a narrowing was reached without the box of its prices")
            place = place.parent
        fields = {"node": self._node(place), "rows": self._definition(entry.fields["rows"])}
        return self._numbers.get((place, entry)) or self._add((place, entry), "prices", fields, entry)

    def _bound(self, bound: Certified) -> int:
        subject = (bound.place, bound.entry)
        if subject in self._numbers:
            return self._numbers[subject]
        arrays = {}
        if bound.lemmas is not None:
            arrays["lemmas"] = np.array([self._lemma(lemma) for lemma in bound.lemmas], dtype=np.intp)
        fields = {"node": self._node(bound.place), **self._certificate(bound.place, bound.entry)}
        return self._add(subject, "bound", fields | {"value": finite(value_of(bound.entry))}, bound.entry, **arrays)

    def _lemma(self, lemma: Lemma) -> int:
        if lemma in self._numbers:
            return self._numbers[lemma]
        leaves = np.array([(self._node(place), self._reason(reason)) for place, reason in lemma.leaves]).T
        fields = {"charges": self._charges(lemma.scope, lemma.charges), "value": finite(lemma.value)}
        return self._add(lemma, "lemma", fields, changed=lemma.region[0], limits=lemma.region[1], leaves=leaves)

    def _reason(self, reason: Certified | Lemma | None) -> int:
        if reason is None:
            return 0
        return self._bound(reason) if isinstance(reason, Certified) else self._lemma(reason)

    def _emptiness(self, state: Lemma) -> int:
        """That the horizon has no feasible point, because one state has none."""
        root = self._node(self._graph.root("links"))
        fields = {"charges": self._charges("links", None), "value": None}
        rows = self._add("no rows", "rows", {"scope": "links", "families": []})
        bound = self._add("empty", "bound", fields | {"node": root, "rows": rows}, lemmas=[self._lemma(state)])
        return self._add(
            "all", "lemma", fields, changed=state.region[0], limits=state.region[1], leaves=[[root], [bound]]
        )


def _some(entry: Record, names: Iterable[str]) -> dict[str, Any]:
    return {name: entry.fields[name] for name in names if name in entry.fields}
