"""The components of a PyPSA network in one scenario, each with its static and its time-varying attributes."""

import math
import re
from collections import Counter
from dataclasses import dataclass
from typing import Any

import numpy as np

from instances.arrays import Floats
from instances.deadline import end_if_abandoned
from instances.errors import InputError
from instances.schema.fields import show
from instances.schema.wording import unknown

# PyPSA's names are unique within one kind. These kinds share one of our tables.
SHARING_A_TABLE = (("Line", "Transformer"), ("Generator", "Link", "Process"), ("StorageUnit", "Store"))
UNNAMED_SNAPSHOT = "now"


@dataclass
class Component:
    kind: str  # as PyPSA spells it, such as "StorageUnit"
    name: str
    id: str  # ours: the name, with the kind before it if another kind in our table has that name too
    static: dict[str, Any]
    dynamic: dict[str, Any]  # by attribute, one value for each snapshot
    periods: int

    def error(self, text: str) -> InputError:
        return InputError(f"{self.kind} {show(self.name)}: {text}")

    def text(self, attribute: str) -> str:
        value = self.static.get(attribute)
        return "" if value is None or value != value else str(value)

    def flag(self, attribute: str, default: bool = False) -> bool:
        value = self.static.get(attribute, default)
        if value not in (True, False):
            raise self.error(f"{attribute} is {show(value)}; give True or False")
        return bool(value)

    def optional(self, attribute: str, default: float = math.nan) -> Floats:
        """By snapshot, and NaN where it is not set. `default` serves if this version of PyPSA lacks the attribute."""
        values = self.dynamic.get(attribute, self.static.get(attribute, default))
        try:
            return np.array(np.broadcast_to(values, self.periods), dtype=float)
        except (TypeError, ValueError):
            raise self.error(f"{attribute} holds something that is no number; correct it") from None

    def series(self, attribute: str, default: float = math.nan, finite: bool = True) -> Floats:
        values = self.optional(attribute, default)
        if (faulty := ~np.isfinite(values) if finite else np.isnan(values)).any():
            when = f" in snapshot {faulty.argmax() + 1}" * (attribute in self.dynamic)
            fault = "missing" if np.isnan(values[faulty.argmax()]) else "infinite"
            raise self.error(f"{attribute} is {fault}{when}; give a number")
        return values

    def number(self, attribute: str, default: float = math.nan, finite: bool = True) -> float:
        values = self.series(attribute, default, finite)
        if varies(values):
            raise self.error(f"{attribute} varies by snapshot, which sbb cannot state; give one value")
        return float(values[0])

    def positive(self, attribute: str, finite: bool = True) -> float:
        if (value := self.number(attribute, finite=finite)) <= 0:
            raise self.error(f"{attribute} is {value:g}; it must be positive")
        return value

    def times(self, share: str, size: str) -> Floats:
        """Such as p_max_pu times p_nom."""
        return product(self.series(share, finite=False), self.number(size, finite=False))

    def ports(self) -> list[str]:
        """The attributes that name its buses. A further port of a link may be unused."""
        named = [name for name in self.static if re.fullmatch(r"bus\d*", name)]
        return sorted(name for name in named if name in ("bus", "bus0", "bus1") or self.text(name))


class Components:
    def __init__(self, network: Any, scenario: str | None) -> None:
        self.network = network
        self.periods = len(network.snapshots)
        self._scenario = scenario
        self._all: dict[str, list[Component]] = {}
        self.buses = {bus.name: bus for bus in self.every("Bus")}

    def every(self, kind: str) -> list[Component]:
        """With those that are not active."""
        if kind not in self._all:
            self._all[kind] = self._read(kind) if kind in self.network.all_components else []
        return self._all[kind]

    def active(self, *kinds: str) -> list[Component]:
        found = [own for kind in kinds for own in self.every(kind) if own.flag("active", True)]
        for own in found:
            for port in own.ports():
                if own.text(port) not in self.buses:
                    raise own.error(f"{port}: {unknown('bus', own.text(port), self.buses)}")
        return found

    def standard_type(self, branch: Component) -> Component:
        types = {own.name: own for own in self.every(f"{branch.kind}Type")}
        if branch.text("type") not in types:
            raise branch.error(unknown("type", branch.text("type"), types))
        return types[branch.text("type")]

    def weighting(self, name: str) -> Floats:
        """By snapshot. `name` is "objective", "stores" or "generators"."""
        weights: Floats = self.network.snapshot_weightings[name].to_numpy(dtype=float)
        if (faulty := ~(np.isfinite(weights) & (weights >= 0))).any():
            first = faulty.argmax()
            raise InputError(f"the {name} weighting of snapshot {first + 1} is {weights[first]:g}; give 0 or more")
        return weights

    def _in_scenario(self, frame: Any, axis: int) -> Any:
        index = frame.axes[axis]
        if index.nlevels == 1:
            return frame
        return frame.loc(axis)[index.get_level_values(0) == self._scenario].droplevel(0, axis=axis)

    def _static(self, kind: str) -> Any:
        return self._in_scenario(self.network.components[kind].static, 0)

    def _read(self, kind: str) -> list[Component]:
        static = self._static(kind)
        names = list(map(str, static.index))
        if repeated := [name for name, count in Counter(names).items() if count > 1]:
            raise InputError(f"{kind} {show(repeated[0])} occurs twice; give each its own name")
        others = [own for kinds in SHARING_A_TABLE if kind in kinds for own in kinds if own != kind]
        taken = {str(name) for own in others if own in self.network.all_components for name in self._static(own).index}
        rows = static.to_dict("records")
        found = {
            name: Component(kind, name, f"{kind} {name}" if name in taken else name, row, {}, self.periods)
            for name, row in zip(names, rows, strict=True)
        }
        results = output_attributes(self.network, kind)
        for attribute, frame in self.network.components[kind].dynamic.items():
            end_if_abandoned()
            if attribute in results or not len(frame.columns):
                continue
            if not frame.index.equals(self.network.snapshots):
                frame = frame.reindex(self.network.snapshots)
            for name, column in self._in_scenario(frame, 1).items():
                if str(name) not in found:
                    raise InputError(f"the series {attribute} is for an {unknown(kind, str(name), found)}")
                found[str(name)].dynamic[attribute] = column.to_numpy()
        return list(found.values())


def output_attributes(network: Any, kind: str) -> set[str]:
    """Those in which PyPSA leaves its results."""
    defaults = network.components[kind].defaults
    return set(defaults.index[defaults.status.str.startswith("Output")])


def scenario_names(network: Any) -> list[str]:
    return list(map(str, network.scenarios)) if network.has_scenarios else []


def snapshot_labels(network: Any) -> list[str]:
    """A time without seconds is written as the tables write it."""
    return [re.sub(r"(?<= \d\d:\d\d):00(?=$|[+-])", "", str(snapshot)) for snapshot in network.snapshots]


def product(shares: Floats, size: float) -> Floats:
    """As in PyPSA, no share of an infinite size is 0."""
    return np.multiply(shares, size, out=np.zeros_like(shares), where=(shares != 0) & (size != 0))


def varies(values: Floats) -> bool:
    return bool((values != values[0]).any())


def compact(values: Floats) -> Any:
    """As a series of an instance."""
    return (values + 0.0).tolist() if varies(values) else float(values[0]) + 0.0  # the sum turns −0 into 0
