"""Small random networks. The voltages are drawn first, and every limit is then placed round them."""

from dataclasses import dataclass
from itertools import combinations
from typing import Any

import numpy as np

from instances.arrays import Complexes, Floats
from instances.model.instance import Branch, Bus, Instance
from instances.physics.network import Network

Fields = dict[str, Any]


class Dice:
    def __init__(self, *seed: int) -> None:
        self._random = np.random.default_rng(seed)

    def chance(self, share: float) -> bool:
        return bool(self._random.random() < share)

    def pick(self, *choices: Any) -> Any:
        return choices[self._random.integers(len(choices))]

    def number(self, low: float, high: float) -> float:
        return float(self._random.uniform(low, high))

    def numbers(self, low: float, high: float, count: int) -> Floats:
        return self._random.uniform(low, high, count)

    def room(self, most: float) -> float:
        """The distance from the known point to a limit. It is often none, since wrong cuts show first on a limit."""
        return 0.0 if self.chance(0.08) else self.number(0.05 * most, most)


@dataclass(frozen=True, eq=False)
class PlantedNetwork:
    buses: list[Bus]  # numbered from 0
    branches: list[Branch]
    roots: list[int]  # one bus of each island
    voltage: Complexes  # by period and bus
    withdrawals: Complexes  # by period and bus, in MVA


def random_network(dice: Dice, size: int, periods: int, base: float) -> PlantedNetwork:
    roots = [0, size - dice.pick(1, 2)] if size > 2 and dice.chance(0.12) else [0]
    island = [sum(bus >= root for root in roots) for bus in range(size)]
    fixed = [dice.chance(0.4 if bus in roots else 0.05) for bus in range(size)]
    vm = np.array([dice.numbers(0.96, 1.05, 1 if held else periods) * np.ones(periods) for held in fixed]).T
    va, branches = np.zeros((periods, size)), []
    for bus in sorted(set(range(size)) - set(roots)):
        parent = dice.pick(*(other for other in range(bus) if island[other] == island[bus]))
        shift = dice.pick(*[0.0] * 12, 3.0, -10.0, 30.0, 150.0, -150.0)
        wide = dice.chance(0.1)
        va[:, bus] = va[:, parent] - np.radians(shift + dice.numbers(-1, 1, periods) * (65 if wide else 5))
        branches.append(
            random_branch(dice, parent, bus, shift, dice.number(0.6, 1.2) if wide else dice.number(0.04, 0.3))
        )
    joined = [(min(b["from_bus"], b["to_bus"]), max(b["from_bus"], b["to_bus"])) for b in branches]
    meshed = dice.chance(0.6)
    for a, b in combinations(range(size), 2):
        if island[a] == island[b] and dice.chance(0.12 if (a, b) in joined else 0.6 * meshed):
            across = np.angle(np.exp(1j * (va[:, a] - va[:, b])), deg=True)
            shift = float(across[0].round()) if abs(across[0]) > 70 else dice.pick(0.0, 0.0, 0.0, 0.0, 4.0)
            branches.append(random_branch(dice, a, b, shift, dice.number(0.1, 0.4) + np.abs(across - shift).max() / 60))
    buses = [_bus(dice, bus, vm[:, bus], fixed[bus], base) for bus in range(size)]
    bare: Fields = {
        "buses": buses,
        "branches": [Branch(**branch) for branch in branches],
        "generators": [],
        "loads": [],
    }
    network, voltage = Network.of(Instance(name="bare", base_mva=base, **bare)), vm * np.exp(1j * va)
    limited = [Branch(**branch, **random_limits(dice, network, voltage, k, base)) for k, branch in enumerate(branches)]
    return PlantedNetwork(buses, limited, roots, voltage, network.withdrawals(voltage) * base)


def _bus(dice: Dice, number: int, vm: Floats, fixed: bool, base: float) -> Bus:
    return Bus(
        id=number,
        vmin=vm[0] if fixed else None if dice.chance(0.02) else vm.min() - dice.room(0.08),
        vmax=vm[0] if fixed else vm.max() + dice.room(0.08),
        reference=dice.chance(0.3),
        gs_mw=dice.chance(0.1) * dice.number(-0.02, 0.1) * base,
        bs_mvar=dice.chance(0.2) * dice.number(-0.2, 0.2) * base,
    )


def random_branch(dice: Dice, near: int, far: int, shift: float, x: float) -> Fields:
    reverse = dice.chance(0.4)
    return {
        "from_bus": far if reverse else near,
        "to_bus": near if reverse else far,
        "r": x * dice.pick(0.0, -0.1, 0.1, 0.1, 0.3, 0.3, 0.3, 0.6, 1.0, 2.0),
        "x": -x if dice.chance(0.07) else x,
        "b": dice.chance(0.4) * dice.number(-0.05, 0.3),
        "g": dice.chance(0.1) * dice.number(0.0, 0.05),
        "tap": dice.number(0.93, 1.07) if dice.chance(0.25) else 1.0,
        "shift_deg": -shift if reverse else shift,
    }


def random_limits(dice: Dice, network: Network, voltage: Complexes, branch: int | slice, base: float) -> Fields:
    flow = np.abs(network.flows(voltage))[:, :, branch].max()
    current_fr, current_to = np.abs(network.currents(voltage))[:, :, branch].reshape(2, -1).max(axis=1)
    angle = np.angle(voltage[:, network.fr[branch]] / voltage[:, network.to[branch]], deg=True)
    limits = {}
    if dice.chance(0.35):
        limits["rate_mva"] = flow * (1 + dice.room(0.6)) * base
    if dice.chance(0.15):
        limits["current_rate_mva"] = max(current_fr, current_to) * (1 + dice.room(0.6)) * base
        if dice.chance(0.3):
            limits["current_rate_to_mva"] = current_to * (1 + dice.room(0.6)) * base
    if dice.chance(0.4):
        for name, sign in (("angmin_deg", -1), ("angmax_deg", 1)):
            if dice.chance(0.9):
                limits[name] = sign * ((sign * angle).max() + dice.room(dice.pick(3, 30, 30, 170)))
    return limits
