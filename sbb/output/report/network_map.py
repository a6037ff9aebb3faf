"""The network as a drawing: branches coloured by loading and as wide as their flow, for any period."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from instances.arrays import Floats
from instances.check.feasibility import match_rows
from instances.model.instance import Branch, Bus, DcLine, Id
from instances.physics.network import bus_positions
from instances.schema.setting import branch_ids
from sbb.output.overview import AT_RATING, AT_VOLTAGE_LIMIT, CriticalPeriod
from sbb.output.phrases import device_name, period_name
from sbb.output.record import ResultRecord
from sbb.output.report.layout import place

WIDTH, MARGIN = 1020, 34
LOADING_STEPS = (0.5, 0.8, AT_RATING)  # the template's legend names these
MOST_LABELS = 60
MOST_LIMITS_LABELLED = 15  # in a larger network, of the buses at a voltage limit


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
    label: str
    label_offset: tuple[float, float]
    tooltip: str
    generates: bool
    levels: str  # n within the voltage limits, v at one, x at fault


class NetworkMap:
    def __init__(self, result: ResultRecord, critical: Sequence[CriticalPeriod] | None = None) -> None:
        """The slider offers the `critical` periods, or else all."""
        self._result, self._instance = result, (instance := result.to_instance())
        position, size = bus_positions(instance), len(instance.buses)
        links: list[Branch | DcLine] = [*instance.branches, *instance.dc_lines]
        self._ends = np.array([(position[link.from_bus], position[link.to_bus]) for link in links], dtype=int)
        self._ends = self._ends.reshape(-1, 2)
        points = place(size, *self._ends.T)
        extent, tallest = np.maximum(np.ptp(points, axis=0), 1e-9), float(np.clip(70 * size**0.5, 180, 760))
        scale = np.array([WIDTH - 2 * MARGIN, tallest]) / extent
        scale = np.minimum(scale, 2 * scale.min())  # some stretching fills the page; much would distort it
        self.width, self.height = WIDTH, round(extent[1] * scale[1]) + 2 * MARGIN
        self._points = (points - points.min(axis=0) - extent / 2) * scale + [self.width / 2, self.height / 2]
        self.radius = round(float(np.clip(50 / size**0.5, 1.5, 7)), 1)
        reasons: dict[int, list[str]] = {} if critical else {t: [] for t in range(instance.periods)}
        for row in critical or ():
            reasons.setdefault(row.period, []).append(row.reason)
        self._shown = sorted(reasons) if result.solution else []
        self.periods = [", ".join([period_name(instance, t), *reasons[t]]) for t in self._shown]
        self.lines, self.dots = self._lines(), self._dots()
        self.levels = {line.levels[0] for line in self.lines}
        self.shows_faults = bool(result.infeasibility and (result.infeasibility.buses or result.infeasibility.branches))

    def _lines(self) -> list[Line]:
        solution, faults = self._result.solution, self._result.infeasibility
        at_fault = set(faults.branches if faults else ())
        flows = [np.hypot(row.p_from_mw, row.q_from_mvar) for row in solution.branches] if solution else []
        largest, lines = max([1e-9, *(flow.max() for flow in flows)]), []
        paths = self._paths()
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

    def _paths(self) -> list[str]:
        """Parallel branches bow out to alternate sides."""
        seen: Counter[tuple[int, int]] = Counter()
        paths = []
        for ends in np.sort(self._ends, axis=1):
            (start, end), rank = self._points[ends], seen[tuple(ends)]
            seen[tuple(ends)] += 1
            normal = (end - start)[::-1] * [1, -1] / max(float(np.hypot(*(end - start))), 1e-9)
            bend = (start + end) / 2 + normal * 3 * self.radius * ((rank + 1) // 2) * (-1) ** rank
            paths.append("M{:.1f} {:.1f}Q{:.1f} {:.1f} {:.1f} {:.1f}".format(*start, *bend, *end))
        return paths

    def _dots(self) -> list[Dot]:
        instance, solution, faults = self._instance, self._result.solution, self._result.infeasibility
        at_fault = set(faults.buses if faults else ())
        rows = match_rows(instance, solution, "buses") if solution else []
        attached: dict[Id, list[str]] = {}
        for noun, devices in (("generator", instance.generators), ("storage", instance.storage)):
            for device in devices:
                attached.setdefault(device.bus, []).append(f"{noun} {device_name(device)}")
        dots = []
        at_limits = 0
        for k, (bus, (x, y)) in enumerate(zip(instance.buses, self._points.round(1), strict=True)):
            words, levels = [f"Bus {device_name(bus)}", *attached.get(bus.id, ())], "x" if bus.id in at_fault else "n"
            if solution:
                words.insert(1, " to ".join(dict.fromkeys(f"{end(rows[k].vm):.4f}" for end in (min, max))) + " p.u.")
                levels = _voltage_levels(bus, np.array(rows[k].vm), self._shown)
            at_limits += levels[0] == "v"
            stands_out = bus.reference or (levels[0] == "v" and at_limits <= MOST_LIMITS_LABELLED)
            labelled = (
                stands_out
                or len(instance.buses) <= MOST_LABELS
                or (bus.id in at_fault and len(at_fault) <= MOST_LABELS)
            )
            label, offset = (str(bus.id)[:16], self._clear_of_branches(k)) if labelled else ("", (0.0, 0.0))
            dots.append(Dot(x, y, label, offset, "\n".join(words), bus.id in attached, levels))
        return dots

    def _clear_of_branches(self, bus: int) -> tuple[float, float]:
        """An offset into the widest angle between a bus's branches, upwards if there is a choice."""
        touching = self._ends[(self._ends == bus).any(axis=1)]
        towards = self._points[touching.sum(axis=1) - bus] - self._points[bus]
        taken, choices = np.arctan2(towards[:, 1], towards[:, 0]), np.linspace(-np.pi, np.pi, 24, endpoint=False)
        crowding = np.cos(choices[:, None] - taken).max(axis=1, initial=-1.0)
        angle, reach = choices[np.argmin(crowding + 0.3 * np.sin(choices))], self.radius + 10
        return round(reach * np.cos(angle), 1), round(reach * np.sin(angle), 1)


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
