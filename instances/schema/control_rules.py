"""Refuses controls whose fields contradict each other."""

from collections import Counter
from typing import Protocol

from instances.errors import InputError
from instances.schema.fields import show
from instances.schema.islands import islands
from instances.schema.limits import MAX_POSITIONS
from instances.schema.record import Id
from instances.schema.requirements import require_not_negative
from instances.schema.setting import Branch, Setting, TapChanger, branch_ids, tap_groups
from instances.schema.wording import listed


class MoveRules(Protocol):
    """The fields that tap changers and switched shunts share."""

    @property
    def initial(self) -> int | None: ...

    @property
    def max_moves(self) -> int | None: ...

    @property
    def move_cost(self) -> float: ...


def check_moves(rules: MoveRules, positions: int) -> None:
    if positions > MAX_POSITIONS:
        raise InputError(f"{positions:,} positions exceed the limit of {MAX_POSITIONS}; use larger steps")
    if rules.initial is not None and not 0 <= rules.initial < positions:
        raise InputError(f"initial is {rules.initial}, but the positions count from 0 to {positions - 1}")
    require_not_negative(rules, "max_moves", "move_cost")


def check_tap_changer(changer: TapChanger) -> None:
    if not changer.positions:
        raise InputError('positions is empty; list at least one, such as {"tap": 1.0}, or remove the tap changer')
    check_moves(changer, len(changer.positions))


def check_groups(setting: Setting) -> None:
    names = branch_ids(setting)
    uses = Counter(map(str, names))
    for name, branch in zip(names, setting.branches, strict=True):
        if branch.switch and branch.switch.candidate and branch.switch.closed:
            raise InputError(f"branch {show(name)}: a candidate does not exist yet; set its switch's closed to false")
        if (branch.tap_changer or branch.switch) and uses[str(name)] > 1:
            raise InputError(
                f"branches: row {name} has no id and so goes by {name}, which is the id of another branch; "
                "give it an id, so that the solution can tell their controls apart"
            )
    for first, *others in tap_groups(setting):
        leader = setting.branches[first].tap_changer
        for other in others:
            changer = setting.branches[other].tap_changer
            assert leader and changer
            if len(changer.positions) != len(leader.positions):
                raise InputError(
                    f"branch {show(names[other])}: tap_changer has {len(changer.positions)} positions, but branch "
                    f"{show(names[first])} of the same group {show(leader.group)} has {len(leader.positions)}; "
                    "branches that move together need the same number"
                )


def check_radial(setting: Setting) -> None:
    """Passes exactly if some state of the switches is radial."""
    if not setting.radial:
        return
    for island in islands(setting.buses, setting.branches):
        if not any(bus.reference for bus in island):
            raise InputError(
                f"radial is true, but no branch leads from bus {listed(bus.id for bus in island)} to a reference bus; "
                "mark the bus that feeds them as a reference"
            )
    fixed = [branch for branch in setting.branches if branch.switch is None]
    for island in islands(setting.buses, fixed):
        if len(references := [bus.id for bus in island if bus.reference]) > 1:
            raise InputError(
                f"radial is true, but branches without a switch join the reference buses {listed(references)}; "
                "give one of those branches a switch, or keep one reference"
            )
        members = {bus.id for bus in island}
        pairs = {frozenset((own.from_bus, own.to_bus)) for own in fixed if own.from_bus in members}
        if len(pairs) >= len(members):
            looped = _on_loops(pairs)
            raise InputError(
                f"radial is true, but branches without a switch form a loop among the buses "
                f"{listed(bus.id for bus in island if bus.id in looped)}; give one of those branches a switch"
            )
    _check_radial_candidates(setting, fixed)


def _check_radial_candidates(setting: Setting, fixed: list[Branch]) -> None:
    """Refuses one that can never be built, since the answer would seem to say that it is not worth its cost."""
    parts = list(islands(setting.buses, fixed))
    numbers = [-1 if any(bus.reference for bus in part) else k for k, part in enumerate(parts)]  # all sources are one
    part_of = {bus.id: number for number, part in zip(numbers, parts, strict=True) for bus in part}
    pairs = {frozenset((own.from_bus, own.to_bus)) for own in fixed}
    for name, branch in zip(branch_ids(setting), setting.branches, strict=True):
        ends = frozenset((branch.from_bus, branch.to_bus))
        if branch.switch and branch.switch.candidate and ends not in pairs and len({part_of[own] for own in ends}) == 1:
            raise InputError(
                f"radial is true, but candidate {show(name)} would close a loop that no switch can open; "
                "name the branch that it replaces, or give a branch of that loop a switch"
            )


def _on_loops(pairs: set[frozenset[Id]]) -> set[Id]:
    """The buses that remain once dead ends have been cut back."""
    while True:
        degree = Counter(bus for pair in pairs for bus in pair)
        kept = {pair for pair in pairs if all(degree[bus] > 1 for bus in pair)}
        if len(kept) == len(pairs):
            return set(degree)
        pairs = kept
