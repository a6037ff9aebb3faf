"""The page of a hosting map: the network with each bus in the colour of its size, and every bus's limit."""

import math
from collections import Counter
from collections.abc import Sequence
from typing import Any, NamedTuple, Protocol

import numpy as np

from instances.model.instance import Id, Instance
from instances.schema.setting import branch_ids
from instances.schema.wording import listed
from sbb.output.phrases import counted
from sbb.output.report.canvas import Canvas
from sbb.output.report.layout import bus_index
from sbb.output.report.names import branch_name, figure
from sbb.output.report.templating import fill
from sbb.output.table import Table
from sbb.output.verdict import Answer

COLOURS = 7  # the style sheet has as many
_PROOFS = {"optimal": "proved", "infeasible": "proved", "feasible": "gap open", "unknown": "unknown"}


class HostingMap(Answer, Protocol):
    @property
    def instance(self) -> Instance: ...

    @property
    def buses(self) -> Sequence[Any]:
        """Of `sbb.planning.hosting_map.BusHosting`."""


class Mark(NamedTuple):
    shape: Any  # a branch's path, or a bus's x and y
    style: str
    tooltip: str


def render(answer: HostingMap) -> str:
    known = sorted((own for own in answer.buses if own.hosting_mw is not None), key=lambda own: own.hosting_mw)
    finite = [own for own in known if own.hosting_mw < math.inf]
    held: dict[str, list[Any]] = {}
    for own in (own for own in finite if own.limit):
        held.setdefault(own.limit.place, []).append(own)
    shared = [
        (place, listed(own.bus for own in buses), len(buses), _span(buses[0].hosting_mw, buses[-1].hosting_mw))
        for place, buses in sorted(held.items(), key=lambda item: -len(item[1]))
        if len(buses) > 1
    ]
    rows = [
        (_name(own), own.limit_text(), _PROOFS[own.status], _mw(own.hosting_mw), _mw(own.bound_mw))
        for own in (*known, *(own for own in answer.buses if own.hosting_mw is None))
    ]
    return fill(
        "map.html",
        answer=answer,
        instance=answer.instance,
        headline=_headline(finite, len(known)),
        closed=sum(_PROOFS[own.status] == "proved" for own in answer.buses),
        ranks=[
            (label, _mw(own.hosting_mw), _name(own))
            for label, own in zip(("Weakest", "Median", "Strongest"), _quantiles(finite), strict=False)
        ],
        drawing=_Drawing(answer.instance, answer.buses, finite),
        shared=Table(("Limit", "Buses", "How many", "They host, MW"), shared),
        buses=Table(("Bus, weakest first", "What limits it", "Status", "Fits, MW", "At most, MW"), rows),
    )


def _headline(finite: Sequence[Any], known: int) -> str:
    if not finite:
        return "Any size fits" if known else "No size is known to fit"
    span = _span(finite[0].hosting_mw, finite[-1].hosting_mw)
    return f"{'Each of ' * (len(finite) > 1)}{counted(len(finite), 'bus')} can host {span} MW alone"


def _quantiles(finite: Sequence[Any]) -> list[Any]:
    return [finite[0], finite[len(finite) // 2], finite[-1]] if len(finite) > 2 else []


def _name(own: Any) -> str:
    return f"{own.bus} ({own.name})" if own.name and own.name != own.bus else str(own.bus)


def _mw(size: float | None) -> str:
    return "-" if size is None else "any" if size == math.inf else figure(size)


def _span(low: float, high: float) -> str:
    return " to ".join(dict.fromkeys(map(_mw, (low, high))))


class _Drawing:
    def __init__(self, instance: Instance, buses: Sequence[Any], finite: Sequence[Any]) -> None:
        self.canvas = canvas = Canvas(instance, dot_size=70)
        sizes = [own.hosting_mw for own in finite] or [0.0]
        # About as many buses have each colour, since most lie close together and a few beside a substation far off.
        steps = {float(f"{step:.3g}") for step in np.quantile(sizes, np.arange(1, COLOURS) / COLOURS)}
        self._steps = sorted(step for step in steps if sizes[0] < step <= sizes[-1])
        limiting: Counter[tuple[str, Id]] = Counter((own.limit.element, own.limit.id) for own in buses if own.limit)
        self.lines = []
        for key, branch, path in zip(branch_ids(instance), instance.branches, canvas.paths(), strict=False):
            count = limiting["branch", key]
            tooltip = branch_name(key, branch.name) + f"\nlimits {counted(count, 'bus')}" * bool(count)
            # In a feeder nearly every branch limits the bus at its end, so only those that limit more stand out.
            self.lines.append(Mark(path, "level-3 width-4" if count > 1 else "level-u width-1", tooltip))
        self.lines += [Mark(path, "level-d width-1", "DC line") for path in canvas.paths()[len(instance.branches) :]]

        index = bus_index(instance)
        asked = {index[own.bus]: own for own in reversed(buses)}
        self.dots = [
            Mark(
                canvas.points[k],
                self._style(own.hosting_mw),
                f"Bus {_name(own)}\n{_mw(own.hosting_mw)} MW\n{own.limit_text()}",
            )
            for k, own in asked.items()
        ]
        self.rings = [Mark(canvas.points[index[key]], "voltage", "") for element, key in limiting if element == "bus"]
        self.rings += [Mark(canvas.points[k], "source", "") for k, bus in enumerate(instance.buses) if bus.reference]
        texts = {k: f"{asked[k].bus}: {_label(asked[k].hosting_mw)}" for k in canvas.landmarks() if k in asked}
        self.labels = canvas.labels({k: texts[k] for k in (index[own.bus] for own in _quantiles(finite))}, texts)

    def _style(self, size: float | None) -> str:
        return "size-none" if size is None else self._colour(int(np.digitize(size, self._steps)))

    def _colour(self, rank: int) -> str:
        return f"size-{round(rank * (COLOURS - 1) / max(len(self._steps), 1))}"

    def legend(self) -> list[tuple[str, str]]:
        steps = list(map(figure, self._steps))
        words = [f"under {steps[0]} MW", *(f"from {step}" for step in steps)] if steps else ["a size fits"]
        return [(self._colour(rank), text) for rank, text in enumerate(words)]


def _label(size: float | None) -> str:
    return "?" if size is None else _mw(size if size >= 100 else float(f"{size:.3g}"))
