"""Adds tap changers, switched shunts and switches to a random instance, so that its known voltages stay feasible."""

from itertools import combinations
from typing import Any

import numpy as np

from instances.arrays import Indices
from instances.check.feasibility import voltages
from instances.check.operation import Operation
from instances.model.instance import Branch, Instance, Load, Shunt, ShuntPosition, Switch, TapChanger, TapPosition
from instances.model.solution import BranchDecision, LoadState, ShuntState
from instances.physics.network import Network
from instances.schema.islands import islands
from sbb.experiments.regression.random_instances import Planted
from sbb.experiments.regression.random_networks import Dice, Fields, random_branch, random_limits

CONTROLS = ("taps", "shunts", "switches", "radial")
LIMITS = ("rate_mva", "current_rate_mva", "current_rate_to_mva", "angmin_deg", "angmax_deg")


def with_controls(planted: Planted, dice: Dice, kinds: tuple[str, ...]) -> Planted:
    """An instance without a known point stays without one: the island that is at fault gets no control."""
    if not kinds:
        return planted
    draft = _Draft(planted.instance, dice)
    if "switches" in kinds or "radial" in kinds:
        draft.add_switches(radial="radial" in kinds)
    if "taps" in kinds:
        draft.add_tap_changers()
    if "shunts" in kinds:
        draft.add_shunt()
    instance = draft.instance()
    if planted.solution is None:
        return Planted(instance, None)

    # New loads make up for what the controls change, and the limits move to where the flows now are.
    base = instance.base_mva
    voltage = voltages(instance, planted.solution)
    grid = Operation(instance, draft.taps, np.array(draft.closed, dtype=bool), draft.steps).grid()
    change = grid.withdrawals(voltage.ravel()).reshape(voltage.shape)
    change -= Network.of(planted.instance).withdrawals(voltage)
    loads = [
        Load(id=f"makes up {bus.id}", bus=bus.id, p_mw=own.real.tolist(), q_mvar=own.imag.tolist())
        for bus, own in zip(instance.buses, -change.T * base, strict=True)
        if np.abs(own).max() > 1e-14 * base
    ]
    branches = list(instance.branches)
    for k, branch in enumerate(branches):
        if branch.tap_changer and draft.closed[k]:
            limits = random_limits(dice, grid, voltage.reshape(1, -1), slice(k, None, len(branches)), base)
            branches[k] = branch.model_copy(update=dict.fromkeys(LIMITS) | limits)
    states = {
        "loads": planted.solution.loads
        + [LoadState(**own.model_dump(include={"id", "p_mw", "q_mvar"})) for own in loads],
        "shunts": [ShuntState(id=k, position=steps.tolist()) for k, steps in enumerate(draft.steps)],
        "branches": [
            BranchDecision(id=k + 1, position=draft.taps[k].tolist() if k in draft.taps else None, closed=closed)
            for k, closed in enumerate(draft.closed)
        ],
    }
    records: Fields = {"branches": branches, "loads": instance.loads + loads}
    return Planted(Instance(**dict(instance) | records), planted.solution.model_copy(update=states))


class _Draft:
    """The controls, with their states at the known point."""

    def __init__(self, instance: Instance, dice: Dice) -> None:
        self._instance = instance
        self._dice = dice
        self._fee = dice.pick(0.0, 0.0, 0.1, 1.0) * instance.base_mva * instance.period_hours
        self._buses = [bus if bus.vmax else bus.model_copy(update={"vmax": 1.2}) for bus in instance.buses]
        self._numbered = [bus.id for bus in instance.buses if isinstance(bus.id, int)]
        self._branches = list(instance.branches)
        self._shunts: list[Shunt] = []
        self._radial = False
        self.closed = [True] * len(self._branches)
        self.taps: dict[int, Indices] = {}
        self.steps: list[Indices] = []

    def instance(self) -> Instance:
        fields: Fields = {
            "buses": self._buses,
            "branches": self._branches,
            "shunts": self._shunts,
            "radial": self._radial,
        }
        return Instance(**dict(self._instance) | fields)

    def _path(self, count: int) -> tuple[Indices, Fields]:
        """Positions by period, and rules on moves that they keep."""
        dice = self._dice
        path = np.array([dice.pick(*range(count)) for _ in range(self._instance.periods)])
        initial = dice.pick(None, *range(count))
        moves = int(np.abs(np.diff(path, prepend=path[0] if initial is None else initial)).sum())
        most = dice.pick(None, moves, moves, moves + 1)
        return path, {"initial": initial, "max_moves": most, "move_cost": self._fee * dice.pick(0.0, 0.03, 0.3)}

    def add_shunt(self) -> None:
        dice, base = self._dice, self._instance.base_mva
        steps = dice.pick(1, 2, 3)
        path, rules = self._path(steps + 1)
        rules["bs_mvar"] = dice.number(-0.1, 0.1) * base
        rules["gs_mw"] = dice.chance(0.3) * dice.number(-0.01, 0.03) * base
        rules["steps"] = steps
        if dice.chance(0.4):
            del rules["steps"], rules["bs_mvar"]
            gs, bs = rules.pop("gs_mw") * dice.numbers(-1, 1, steps + 1), base * dice.numbers(-0.2, 0.2, steps + 1)
            rules["positions"] = [ShuntPosition(gs_mw=g, bs_mvar=b) for g, b in zip(gs, bs, strict=True)]
        self._shunts.append(Shunt(id=len(self._shunts), bus=dice.pick(*self._numbered), **rules))
        self.steps.append(path)

    def add_tap_changers(self) -> None:
        dice = self._dice
        eligible = [k for k, branch in enumerate(self._branches) if branch.from_bus in self._numbered]
        if not eligible:
            return
        count = dice.pick(1, 2, 3, 3, 4)
        path, rules = self._path(count)
        first = dice.pick(*eligible)
        ratios = dice.numbers(0.95, 1.05, count)
        self._change_taps(first, ratios, path, rules | {"group": "together"})
        other = dice.pick(*eligible)
        if dice.chance(0.25):  # an identical transformer beside the first
            self._branches.append(self._branches[first].model_copy(update={"switch": None}))
            if self.closed[first]:
                self.closed.append(True)
                self.taps[len(self.closed) - 1] = path
            else:
                self._branches.pop()
        elif other != first and dice.chance(0.3):
            self._change_taps(other, ratios[::-1], path, rules | {"group": "together"})
        elif other != first and dice.chance(0.3):
            self._change_taps(other, dice.numbers(0.95, 1.05, 2), *self._path(2))

    def _change_taps(self, index: int, ratios: Any, path: Indices, rules: Fields) -> None:
        dice, branch = self._dice, self._branches[index]
        shifts, changes_impedance = dice.chance(0.25), dice.chance(0.25)
        positions = []
        for ratio in ratios:
            fields = {"tap": ratio} | ({"shift_deg": branch.shift_deg + dice.number(-4, 4)} if shifts else {})
            if changes_impedance:
                fields |= {"r": branch.r * ratio**2, "x": branch.x * dice.number(0.8, 1.2), "b": dice.number(0, 0.1)}
            positions.append(TapPosition(**fields))
        self._branches[index] = branch.model_copy(update={"tap_changer": TapChanger(positions=positions, **rules)})
        self.taps[index] = path

    def add_switches(self, radial: bool) -> None:
        dice = self._dice
        self._radial = radial
        if radial:
            roots = {dice.pick(*island).id for island in islands(self._buses, self._branches)}
            self._buses = [bus.model_copy(update={"reference": bus.id in roots}) for bus in self._buses]
        for k, branch in enumerate(self._branches):
            earlier = [own for own, closed in zip(self._branches[:k], self.closed, strict=False) if closed]
            is_parallel = any({own.from_bus, own.to_bus} == {branch.from_bus, branch.to_bus} for own in earlier)
            is_spare = len(islands(self._buses, earlier)) == len(islands(self._buses, [*earlier, branch]))
            self.closed[k] = not is_spare or ((is_parallel or not radial) and dice.chance(0.6))
            if branch.from_bus in self._numbered and (not self.closed[k] or dice.chance(0.7)):
                self._branches[k] = branch.model_copy(update={"switch": self._switch()})
        # Open ties. Only in a radial network may they join islands, each of which then keeps its reference.
        island = {bus.id: k for k, own in enumerate(islands(self._buses, self._branches)) for bus in own}
        pairs = [(a, b) for a, b in combinations(self._numbered, 2) if radial or island[a] == island[b]]
        for _ in range(dice.pick(0, 1, 1, 2) if pairs else 0):
            near, far = dice.pick(*pairs)
            tie = random_branch(dice, near, far, 0.0, dice.number(0.04, 0.3))
            limits = dice.pick({}, {"rate_mva": 0.5 * self._instance.base_mva}, {"angmin_deg": 1, "angmax_deg": 20})
            self._branches.append(Branch(**tie, **limits, switch=self._switch()))
            self.closed.append(False)

    def _switch(self) -> Switch:
        return Switch(closed=self._dice.chance(0.6), cost=self._fee * self._dice.pick(0.0, 0.03, 0.3))
