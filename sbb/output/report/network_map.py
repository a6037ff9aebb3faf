"""The network as a drawing: branches coloured by loading and as wide as their flow, for any period."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from instances.arrays import Floats
from instances.check.feasibility import match_rows
from instances.model.instance import Bus, Id, Instance
from instances.model.solution import Solution
from instances.schema.setting import branch_ids
from sbb.analysis.records import Explanation
from sbb.output.overview import AT_RATING, AT_VOLTAGE_LIMIT, CriticalPeriod
from sbb.output.phrases import device_name, period_name
from sbb.output.report.canvas import Canvas, Label
from sbb.output.report.layout import bus_index

LOADING_STEPS = (0.5, 0.8, AT_RATING)  # the template's legend names these
MOST_NAMED = 12  # buses that stand out by their names; the others go by their ids


@dataclass(frozen=True)
class Line:
    path: str
    tooltip: str
    levels: str
    """A CSS class's suffix for the worst period, then for each period: 0 to 3 by loading, u if unrated, x at fault,
    o if open, d for a DC line."""
    widths: str  # likewise, a digit

    @property
    def emphasis(self) -> int:
        """The most loaded lines are drawn last, on top."""
        return "odu0123x".index(self.levels[0])


@dataclass(frozen=True)
class Dot:
    x: float
    y: float
    tooltip: str
    generates: bool
    is_marked: bool
    levels: str  # n within the voltage limits, v at one, x at fault


class NetworkMap:
    def __init__(
        self,
        instance: Instance,
        solution: Solution | None,
        marked: Sequence[Id],
        critical: Sequence[CriticalPeriod] | None = None,
        faults: Explanation | None = None,
    ) -> None:
        """The `marked` buses get a ring, the foremost first. The slider offers the `critical` periods, or else all."""
        self._instance, self._solution, self._faults = instance, solution, faults
        self.canvas = Canvas(instance)
        index = bus_index(instance)
        self._marked = dict.fromkeys(index[key] for key in marked if key in index)
        reasons: dict[int, list[str]] = {} if critical else {t: [] for t in range(instance.periods)}
        for row in critical or ():
            reasons.setdefault(row.period, []).append(row.reason)
        self._shown = sorted(reasons) if solution else []
        self.periods = [", ".join([period_name(instance, t), *reasons[t]]) for t in self._shown]
        self.lines, self.dots = self._lines(), self._dots()
        self.levels = {line.levels[0] for line in self.lines}
        self.labels = self._labels()
        self.shows_faults = bool(faults and (faults.buses or faults.branches))

    def _lines(self) -> list[Line]:
        solution, faults = self._solution, self._faults
        at_fault = set(faults.branches if faults else ())
        flows = [np.hypot(row.p_from_mw, row.q_from_mvar) for row in solution.branches] if solution else []
        largest, lines = max([1e-9, *(flow.max() for flow in flows)]), []
        paths = self.canvas.paths()
        frames = 1 + len(self.periods)
        for line, path in zip(self._instance.dc_lines, paths[len(self._instance.branches) :], strict=True):
            tooltip = f"DC line {line.name or line.id}, from bus {line.from_bus} to bus {line.to_bus}"
            lines.append(Line(path, tooltip, "d" * frames, "2" * frames))
        for k, (name, branch) in enumerate(zip(branch_ids(self._instance), self._instance.branches, strict=True)):
            path = paths[k]
            tooltip = f"Branch {branch.name or name}, from bus {branch.from_bus} to bus {branch.to_bus}"
            if solution is None:
                lines.append(Line(path, tooltip, *(("x", "7") if name in at_fault else ("u", "2"))))
                continue
            if branch.switch and not solution.branches[k].closed:
                lines.append(Line(path, f"{tooltip}\nopen", "o" * frames, "0" * frames))
                continue
            flow, loading = _peak_first(flows[k], self._shown), solution.branches[k].loading
            widths = _digits(np.rint(9 * np.sqrt(flow / largest)))
            tooltip += f"\nup to {flow[0]:.4g} MVA" + (
                f", {max(loading):.1%} of its rating" if loading else ", unrated"
            )
            levels = (
                _digits(np.digitize(_peak_first(loading, self._shown), LOADING_STEPS)) if loading else "u" * len(flow)
            )
            lines.append(Line(path, tooltip, levels, widths))
        return lines

    def _dots(self) -> list[Dot]:
        instance, solution, faults = self._instance, self._solution, self._faults
        at_fault = set(faults.buses if faults else ())
        rows = match_rows(instance, solution, "buses") if solution else []
        attached: dict[Id, list[str]] = {}
        for noun, devices in (("generator", instance.generators), ("storage", instance.storage)):
            for device in devices:
                attached.setdefault(device.bus, []).append(f"{noun} {device_name(device)}")
        dots = []
        for k, (bus, (x, y)) in enumerate(zip(instance.buses, self.canvas.points, strict=True)):
            words, levels = [f"Bus {device_name(bus)}", *attached.get(bus.id, ())], "x" if bus.id in at_fault else "n"
            if solution:
                words.insert(1, " to ".join(dict.fromkeys(f"{end(rows[k].vm):.4f}" for end in (min, max))) + " p.u.")
                levels = _voltage_levels(bus, np.array(rows[k].vm), self._shown)
            dots.append(Dot(x, y, "\n".join(words), bus.id in attached, k in self._marked, levels))
        return dots

    def _labels(self) -> list[Label]:
        buses = self._instance.buses
        at_fault, at_limit = ([k for k, dot in enumerate(self.dots) if dot.levels[0] == level] for level in "xv")
        references = [k for k, bus in enumerate(buses) if bus.reference]
        foremost = list(dict.fromkeys([*at_fault, *references, *self._marked, *at_limit]))
        others = {k: str(buses[k].id) for k in (*foremost, *self.canvas.landmarks())}
        return self.canvas.labels({k: device_name(buses[k]) for k in foremost[:MOST_NAMED]}, others)


def _voltage_levels(bus: Bus, vm: Floats, periods: list[int]) -> str:
    low, high = -np.inf if bus.vmin is None else bus.vmin, np.inf if bus.vmax is None else bus.vmax
    if low == high:  # a set point is no bottleneck
        low, high = -np.inf, np.inf
    return "".join(np.where(_peak_first(np.maximum(low - vm, vm - high), periods) > -AT_VOLTAGE_LIMIT, "v", "n"))


def _peak_first(values: Floats | list[float], periods: list[int]) -> Floats:
    """The peak of all periods, and then the values of the given ones."""
    values = np.asarray(values)
    return np.concatenate([[values.max()], values[periods]])


def _digits(values: np.ndarray) -> str:
    return "".join(map(str, values.astype(int)))
