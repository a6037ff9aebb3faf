"""Finds voltages for a planted point whose network or powers have changed, and moves the limits to admit them."""

from dataclasses import dataclass

import numpy as np
from scipy.optimize import root

from instances.arrays import Complexes, Floats, Mask
from instances.check.feasibility import match_rows, operation_of, voltages
from instances.check.rules import RULES
from instances.devices.catalog import KINDS
from instances.model.instance import Branch, Bus, Id, Instance
from instances.model.solution import BusState, Solution
from instances.physics.network import Network, bus_positions
from instances.schema.setting import RATINGS
from sbb.experiments.regression.random_networks import Dice, Fields

POWER_FLOW_SHARE = 0.8  # of the states; the others keep their voltages, and so lack power at many buses
MOST_MOVE = 0.15  # of a voltage in a power flow, in per unit
ROUNDING = 1e-13  # per unit


@dataclass(frozen=True, eq=False)
class Flow:
    """One state of the network in each period. Arrays are by period, and by bus or branch."""

    instance: Instance
    grid: Network
    voltage: Complexes
    lacking: Complexes  # in MVA: what the network takes, less what the devices give

    def buses(self) -> list[BusState]:
        return [
            BusState(id=bus.id, vm=np.abs(v).tolist(), va_deg=np.angle(v, deg=True).tolist())
            for bus, v in zip(self.instance.buses, self.voltage.T, strict=True)
        ]

    def lacking_by_bus(self) -> dict[Id, Complexes]:
        return {bus.id: own for bus, own in zip(self.instance.buses, self.lacking.T, strict=True) if own.any()}

    def loadings(self) -> dict[Id | None, float]:
        """By the id of each branch, the largest share of a rating that it uses."""
        grid, voltage = self.grid, self.voltage.ravel()
        used = np.abs([*grid.flows(voltage), *grid.currents(voltage)])
        shares = used / [grid.rate, grid.rate, grid.current_rate_fr, grid.current_rate_to]
        largest = shares.max(axis=0).reshape(len(self.voltage), -1).max(axis=0)
        return {branch.id: float(own) for branch, own in zip(self.instance.branches, largest, strict=True)}

    def admitted_by(self, instance: Instance, dice: Dice, emergency: bool) -> Instance:
        """With limits that are wide enough. With `emergency`, emergency factors rise in place of the ratings."""
        position, loadings = bus_positions(self.instance), self.loadings()

        def bus_with_room(bus: Bus) -> Bus:
            vm = np.abs(self.voltage[:, position[bus.id]])
            return bus.model_copy(update=_round(vm, bus, "vmin", "vmax", dice.room(0.03)))

        def branch_with_room(branch: Branch) -> Branch:
            across = self.voltage[:, position[branch.from_bus]] / self.voltage[:, position[branch.to_bus]]
            changes = _round(np.angle(across, deg=True), branch, "angmin_deg", "angmax_deg", dice.room(5))
            if (loading := loadings[branch.id]) > 1:
                scaled = ("emergency_factor",) if emergency and loading < 5 else RATINGS
                factor = loading * (1 + dice.room(0.3))
                changes |= {name: value * factor for name in scaled if (value := getattr(branch, name))}
            return branch.model_copy(update=changes)

        buses = [bus_with_room(bus) if bus.id in position else bus for bus in instance.buses]
        branches = [branch_with_room(own) if own.id in loadings else own for own in instance.branches]
        return instance.model_copy(update={"buses": buses, "branches": branches})


def settled(instance: Instance, solution: Solution, dice: Dice) -> Flow:
    """The solution's devices and controls stay. Its voltages are the start of a power flow."""
    grid, start = operation_of(instance, solution).grid(), voltages(instance, solution)
    position, given = bus_positions(instance), np.zeros_like(start)
    for table in KINDS:
        for device, row in zip(instance.table(table), match_rows(instance, solution, table), strict=True):
            for bus, power in RULES[table](instance, device, row).injections():
                given[:, position[bus]] += power / instance.base_mva
    voltage = start.ravel()
    if dice.chance(POWER_FLOW_SHARE):
        free_angle = ~grid.wants_reference
        free_angle[grid.references] = False
        free_vm = free_angle & (grid.vmin < grid.vmax) & (dice.numbers(0, 1, grid.size) < dice.pick(0.0, 0.5, 1.0))
        voltage = _power_flow(grid, voltage, given.ravel(), free_angle, free_vm)
    lacking = (grid.withdrawals(voltage) - given.ravel()).view(float)
    lacking[np.abs(lacking) < ROUNDING] = 0.0
    shape = start.shape
    return Flow(instance, grid, voltage.reshape(shape), lacking.view(complex).reshape(shape) * instance.base_mva)


def _power_flow(grid: Network, start: Complexes, given: Complexes, free_angle: Mask, free_vm: Mask) -> Complexes:
    """Balances P where the angle is free, and Q where the magnitude is. Gives the start if no solution is near."""

    def moved(steps: Floats) -> Complexes:
        exponent = np.zeros_like(start)
        exponent[free_angle] += 1j * steps[: free_angle.sum()]
        exponent[free_vm] += np.tanh(steps[free_angle.sum() :])  # so that no wild step overflows
        return start * np.exp(exponent)

    def mismatch(steps: Floats) -> Floats:
        lacking = grid.withdrawals(moved(steps)) - given
        return np.append(lacking.real[free_angle], lacking.imag[free_vm])

    if not free_angle.any():
        return start
    steps = root(mismatch, np.zeros(free_angle.sum() + free_vm.sum()), tol=1e-15, options={"maxfev": 100}).x
    is_near = np.abs(np.abs(moved(steps)) - np.abs(start)).max() < MOST_MOVE and np.abs(steps).max() < 1
    return moved(steps) if is_near and np.abs(mismatch(steps)).max() < ROUNDING else start


def _round(values: Floats, record: Bus | Branch, lower: str, upper: str, room: float) -> Fields:
    """New values for those of two limits that are exceeded."""
    changes = {}
    if (least := getattr(record, lower)) is not None and values.min() < least - ROUNDING:
        changes[lower] = values.min() - room
    if (most := getattr(record, upper)) is not None and values.max() > most + ROUNDING:
        changes[upper] = values.max() + room
    return changes
