"""The controls of a problem: which of its variables they are, and the network that their values give."""

from bisect import bisect_right
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from instances.arrays import Floats, Indices, Mask
from instances.formulated.controls.steppers import ShuntBank, Stepper, TapGroup
from instances.formulated.controls.topology import Switching
from instances.formulated.states import States
from instances.physics.network import Network


@dataclass(frozen=True, eq=False)
class ControlSet:
    """Those of consecutive states with one network. Their arrays have a row for each of these states."""

    states: range
    steppers: tuple[Stepper, ...]
    switching: Switching | None

    @property
    def tap_groups(self) -> list[TapGroup]:
        return [stepper for stepper in self.steppers if isinstance(stepper, TapGroup)]

    @property
    def shunt_banks(self) -> list[ShuntBank]:
        return [stepper for stepper in self.steppers if isinstance(stepper, ShuntBank)]

    @cached_property
    def binaries(self) -> Indices:
        """By state, the binaries on which the network depends."""
        blocks = [np.zeros((len(self.states), 0), dtype=np.intp), *(stepper.levels for stepper in self.steppers)]
        if switching := self.switching:
            blocks += [switching.closed, switching.feeds.reshape(len(switching.closed), -1)]
        return np.hstack(blocks)


@dataclass(frozen=True, eq=False)
class Controls:
    sets: tuple[ControlSet, ...]  # between them they cover every state, in order, so some may be empty

    @cached_property
    def steppers(self) -> list[Stepper]:
        return [stepper for own in self.sets for stepper in own.steppers]

    @cached_property
    def switchings(self) -> list[Switching]:
        return [own.switching for own in self.sets if own.switching]

    @property
    def switching(self) -> Switching | None:
        """The first, whose switches a local search sets."""
        return self.switchings[0] if self.switchings else None

    @cached_property
    def binaries(self) -> Indices:
        return np.concatenate([own.binaries.ravel() for own in self.sets])

    @cached_property
    def variables(self) -> Indices:
        """The binaries, and the variables that only count their moves or prove that the network is connected."""
        blocks = [self.binaries, *(stepper.moves for stepper in self.steppers)]
        blocks += [switching.supply for switching in self.switchings]
        return np.concatenate([block.ravel() for block in blocks])

    def completed(self, x: Floats) -> Floats:
        """A copy of x, whose other variables of the controls follow from its levels and switch states."""
        completed = x.copy()
        for stepper in self.steppers:
            stepper.place(stepper.positions(x), completed)
        for switching in self.switchings:
            switching.place(switching.state(x), completed)
        return completed

    def place_switches(self, closed: Mask, x: Floats) -> None:
        """Sets those of `switching` in x, in every scenario."""
        for switching in self.switchings:
            switching.place(closed if switching is self.switching else switching.state(x), x)

    def rounded(self, x: Floats, lower: Floats, upper: Floats) -> Floats | None:
        """A copy of x whose controls are near its own, keep their rules and lie within the limits; or None."""
        rounded = x.copy()
        for stepper in self.steppers:
            positions = stepper.nearest(x, lower, upper) if stepper.leader is None else stepper.positions(rounded)
            if positions is None:
                return None
            stepper.place(positions, rounded)
        # Scenarios share their switches. If one needs a switch closed, that is harmless unless it makes a loop.
        decided = np.zeros(len(x), dtype=bool)
        for switching in reversed(self.switchings):
            if (closed := switching.nearest(x, lower, upper)) is None:
                return None
            decided[switching.leaders] = closed if switching.topology.radial else closed | decided[switching.leaders]
        for switching in self.switchings:
            switching.place(decided[switching.leaders], rounded)
        own = self.binaries
        return rounded if ((lower[own] <= rounded[own]) & (rounded[own] <= upper[own])).all() else None

    def operated(self, states: States, x: Floats) -> Network:
        """The grid of these states, with its controls as in x."""
        fields = {name: getattr(states.grid, name).copy() for name in ("z", "charging", "tap", "shunt", "closed")}
        for own in self.sets:
            buses, branches = (states.starts[kind][own.states, None] for kind in ("buses", "branches"))
            for group in own.tap_groups:
                positions = group.positions(x)
                for name in ("z", "charging", "tap"):
                    fields[name][branches + group.branches] = getattr(group, name)[:, positions].T
            for bank in own.shunt_banks:
                fields["shunt"][buses[:, 0] + bank.bus] += bank.admittances[bank.positions(x)]
            if own.switching:
                fields["closed"][branches + own.switching.topology.branches] = x[own.switching.closed] > 0.5
        return replace(states.grid, **fields).with_closed(fields["closed"])

    def of(self, state: int) -> ControlSet:
        return self.sets[bisect_right(self.sets, state, key=lambda own: own.states.start) - 1]

    def alone(self, state: int, variables: Indices) -> "Controls":
        """For the problem of one state, which has these of the variables."""
        own = self.of(state)
        row = state - own.states.start
        steppers = tuple(stepper.alone(row, variables) for stepper in own.steppers)
        return Controls((ControlSet(range(1), steppers, own.switching and own.switching.alone(row, variables)),))
