"""The controls of a problem: which of its variables they are, and the network that their values give."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from instances.arrays import Floats, Indices
from instances.formulated.controls.steppers import ShuntBank, Stepper, TapGroup
from instances.formulated.controls.topology import Switching
from instances.physics.network import Network


@dataclass(frozen=True, eq=False)
class Controls:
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
        """By period, the binaries on which the network depends."""
        blocks = [stepper.levels for stepper in self.steppers]
        if switching := self.switching:
            blocks += [switching.closed, switching.feeds.reshape(len(switching.closed), -1)]
        return np.hstack(blocks)

    @cached_property
    def variables(self) -> Indices:
        """The binaries, and the variables that only count their moves or prove that the network is connected."""
        blocks = [self.binaries, *(stepper.moves for stepper in self.steppers)]
        blocks += [self.switching.supply] if self.switching else []
        return np.concatenate([block.ravel() for block in blocks])

    def completed(self, x: Floats) -> Floats:
        """A copy of x, whose other variables of the controls follow from its levels and switch states."""
        completed = x.copy()
        for stepper in self.steppers:
            stepper.place(stepper.positions(x), completed)
        if self.switching:
            self.switching.place(self.switching.state(x), completed)
        return completed

    def rounded(self, x: Floats, lower: Floats, upper: Floats) -> Floats | None:
        """A copy of x whose controls are near its own, keep their rules and lie within the limits; or None."""
        rounded = x.copy()
        for stepper in self.steppers:
            if (positions := stepper.nearest(x, lower, upper)) is None:
                return None
            stepper.place(positions, rounded)
        if self.switching:
            if (closed := self.switching.nearest(x, lower, upper)) is None:
                return None
            self.switching.place(closed, rounded)
        own = self.binaries
        return rounded if ((lower[own] <= rounded[own]) & (rounded[own] <= upper[own])).all() else None

    def operated(self, grid: Network, x: Floats) -> Network:
        """A problem's grid with its controls as in x."""
        periods = len(self.binaries)
        fields = {name: getattr(grid, name).reshape(periods, -1).copy() for name in ("z", "charging", "tap", "shunt")}
        for group in self.tap_groups:
            positions = group.positions(x)
            for name in ("z", "charging", "tap"):
                fields[name][:, group.branches] = getattr(group, name)[:, positions].T
        for bank in self.shunt_banks:
            fields["shunt"][:, bank.bus] += bank.admittances[bank.positions(x)]
        closed = np.ones(fields["z"].shape, dtype=bool)
        if self.switching:
            closed[:, self.switching.topology.branches] = x[self.switching.closed] > 0.5
        return replace(grid, **{name: values.ravel() for name, values in fields.items()}).with_closed(closed.ravel())

    def in_period(self, period: int, variables: Indices) -> Self:
        """For the problem of one period, which has these of the variables."""
        steppers = tuple(stepper.in_period(period, variables) for stepper in self.steppers)
        switching = self.switching.in_period(period, variables) if self.switching else None
        return replace(self, steppers=steppers, switching=switching)
