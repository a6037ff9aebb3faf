"""How a solution sets the controls, and the feasibility check's rules for them.

Like `instances.check.rules`, this states them a second time on purpose, and shares no equation with the search.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from instances.arrays import Floats, Indices, Mask
from instances.check.rules import Excess
from instances.errors import InputError
from instances.model.instance import Id, Instance
from instances.model.solution import BranchDecision, ShuntState
from instances.physics.graphs import components
from instances.physics.network import Network, bus_positions
from instances.schema.control_rules import MoveRules
from instances.schema.setting import branch_ids, tap_groups


@dataclass(frozen=True, eq=False)
class Operation:
    instance: Instance
    taps: dict[int, Indices]  # by the index of a branch, its position in each period
    closed: Mask  # by branch
    shunts: list[Indices]  # by switched shunt, its position in each period

    @classmethod
    def read(cls, instance: Instance, branches: Sequence[BranchDecision], shunts: Sequence[ShuntState]) -> Self:
        """`shunts` are in the instance's order."""
        taps = {}
        closed = np.ones(len(instance.branches), dtype=bool)
        decided = [row for row in branches if row.position is not None or row.closed is not None]
        rows = {row.id: row for row in decided}
        if len(rows) < len(decided):
            raise InputError("The solution lists an id twice under `branches`.")
        for index, (name, branch) in enumerate(zip(branch_ids(instance), instance.branches, strict=True)):
            if not (branch.tap_changer or branch.switch):
                continue
            row = rows.pop(name, None) or BranchDecision(id=name)
            if branch.tap_changer:
                if row.position is None or len(row.position) != instance.periods:
                    raise InputError(f"The solution needs a `position` in each period for branch {name!r}.")
                taps[index] = np.array(row.position, dtype=np.intp)
            if branch.switch and row.closed is None:
                raise InputError(f"The solution does not say whether branch {name!r} is `closed`.")
            if not branch.switch and row.closed is False:
                raise InputError(f"The solution opens branch {name!r}, which has no switch.")
            closed[index] = row.closed is not False
        if strangers := [row.id for row in rows.values() if row.position is not None or not row.closed]:
            raise InputError(
                f"The solution sets a control of branch {strangers[0]!r}, which has none in the instance: "
                "was it solved with --controls?"
            )
        return cls(instance, taps, closed, [np.array(row.position, dtype=np.intp) for row in shunts])

    def grid(self, base: float | None = None) -> Network:
        """The network as operated, with a copy for each period. A position out of range counts as the nearest."""
        instance = self.instance
        grid = Network.joined([Network.of(instance, base).with_closed(self.closed)] * instance.periods)
        if not self.taps and not self.shunts:
            return grid
        fields = {name: getattr(grid, name).copy() for name in ("z", "charging", "tap", "shunt")}
        for index, positions in self.taps.items():
            choices = instance.branches[index].at_each_position()
            by_position = Network.of(instance.model_copy(update={"branches": choices}), base)
            for name in ("z", "charging", "tap"):
                fields[name][index :: len(instance.branches)] = getattr(by_position, name).take(positions, mode="clip")
        bus = bus_positions(instance)
        for shunt, positions in zip(instance.shunts, self.shunts, strict=True):
            admittances = shunt.admittances() / (base or instance.base_mva)
            fields["shunt"][bus[shunt.bus] :: len(bus)] += admittances.take(positions, mode="clip")
        return replace(grid, **fields)

    def stepped(self) -> Iterator[tuple[str, MoveRules, int, Indices]]:
        """The name, rules, last position and positions of each tap changer or group of them, and of each shunt."""
        names = branch_ids(self.instance)
        for first, *_ in tap_groups(self.instance):
            changer = self.instance.branches[first].tap_changer
            assert changer
            yield f"tap changer {names[first]}", changer, len(changer.positions) - 1, self.taps[first]
        for shunt, positions in zip(self.instance.shunts, self.shunts, strict=True):
            yield f"shunt {shunt.id}", shunt, shunt.last_position, positions

    def switched(self) -> list[int]:
        """The branches, by their index, whose switch leaves its present state."""
        branches = enumerate(self.instance.branches)
        return [index for index, own in branches if own.switch and own.switch.closed != self.closed[index]]

    def fees(self) -> dict[Id, float]:
        """By the id of each branch whose switch leaves its present state."""
        names, branches = branch_ids(self.instance), self.instance.branches
        return {names[index]: switch.cost for index in self.switched() if (switch := branches[index].switch)}

    def cost(self) -> float:
        moving = sum(rules.move_cost * moves(rules, positions).sum() for _, rules, _, positions in self.stepped())
        return float(moving + sum(self.fees().values()))

    def excesses(self) -> Iterator[Excess]:
        """Counted in positions, moves, loops or islands, so that any breach is far above the tolerance."""
        names = branch_ids(self.instance)
        for first, *others in tap_groups(self.instance) if self.taps else []:
            for other in others:
                yield f"group of tap changer {names[other]}", np.abs(self.taps[other] - 1.0 * self.taps[first])
        for name, rules, last, positions in self.stepped():
            yield f"position of {name}", np.maximum(-1.0 * positions, 1.0 * positions - last)
            if rules.max_moves is not None:
                yield f"moves of {name}", np.cumsum(moves(rules, positions)) - rules.max_moves
        if any(branch.switch for branch in self.instance.branches):
            what, count = self._topology_faults()
            yield what, np.full(self.instance.periods, float(count))

    def _topology_faults(self) -> tuple[str, int]:
        network = Network.of(self.instance)
        fr = network.fr[self.closed]
        to = network.to[self.closed]
        island = components(network.size, fr, to)
        count = int(island.max()) + 1
        if not self.instance.radial:
            return "connectivity of the network", count - len(network.references)
        pairs = len(np.unique(np.minimum(fr, to) * network.size + np.maximum(fr, to)))
        loops = pairs - (network.size - count)
        sources = np.bincount(island[network.wants_reference], minlength=count)
        return "radiality of the network", loops + int(np.abs(sources - 1).sum())


def moves(rules: MoveRules, positions: Indices) -> Floats:
    """By period, the number of steps from the position before."""
    before = positions[0] if rules.initial is None else rules.initial
    return np.abs(np.diff(positions.astype(float), prepend=before))
