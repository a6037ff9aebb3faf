"""Switched shunts. One with the admittance gs + j·bs at its position takes (gs − j·bs)·|V|² from its bus."""

from collections.abc import Iterator

import numpy as np

from instances.arrays import Complexes, Floats
from instances.devices.contract import Device, Kind, Size
from instances.devices.steps import add_steps
from instances.errors import InputError
from instances.formulated.controls.steppers import BankPart, ShuntBank
from instances.formulated.linear_model import Affine, LinearModel
from instances.formulated.tags import StatedLimit
from instances.schema.control_rules import check_moves
from instances.schema.fields import Count, Key, Number, Text
from instances.schema.record import Id, Record, Stated
from instances.schema.setting import Setting


class ShuntPosition(Stated):
    """The whole bank at one position, at 1 per unit of voltage."""

    bs_mvar: Number  # injected
    gs_mw: Number = 0.0  # taken


class Shunt(Stated):
    """It has either `steps` equal steps above a position 0 without power, or a table of `positions`."""

    id: Key
    bus: Key
    bs_mvar: Number | None = None  # injected by each step, at 1 per unit of voltage
    steps: Count | None = None
    gs_mw: Number = 0.0  # taken by each step, at 1 per unit of voltage
    positions: list[ShuntPosition] | None = None
    initial: Count | None = None  # the position before the first period
    max_moves: Count | None = None
    move_cost: Number = 0.0
    name: Text | None = None

    @property
    def last_position(self) -> int:
        return len(self.positions) - 1 if self.positions else self.steps or 0

    def admittances(self) -> Complexes:
        """By position, gs + j·bs in MW and Mvar."""
        if self.positions:
            return np.array([complex(own.gs_mw, own.bs_mvar) for own in self.positions])
        return np.array([k * complex(self.gs_mw, self.bs_mvar or 0.0) for k in range(self.last_position + 1)])


class ShuntState(Record):
    id: Id
    position: list[Count]


def _check_shunt(shunt: Shunt, instance: Setting) -> None:
    if shunt.positions is not None:
        if shunt.steps is not None or shunt.bs_mvar is not None or shunt.gs_mw:
            raise InputError("positions and equal steps are both given; keep positions, or steps, bs_mvar and gs_mw")
        if len(shunt.positions) < 2:
            raise InputError("positions needs at least two entries; a fixed shunt goes in its bus's bs_mvar and gs_mw")
    elif shunt.steps is None or shunt.bs_mvar is None:
        missing = "steps" if shunt.steps is None else "bs_mvar"
        raise InputError(f"{missing} is missing; give steps and bs_mvar, or positions for steps of unequal size")
    elif shunt.steps < 1:
        raise InputError(f"steps is {shunt.steps}; a switched shunt needs at least 1")
    check_moves(shunt, shunt.last_position + 1)


def _parts(shunt: Shunt, base: float) -> tuple[BankPart, ...]:
    """A table is split by direction in the complex plane, since its amounts may have either sign and any ratio."""
    by_position = shunt.admittances()
    if not shunt.positions:
        return (BankPart(by_position[1] / base, np.arange(len(by_position), dtype=float)),)
    gs, bs = by_position.real, by_position.imag
    signed = ((1, gs), (-1, -gs), (1j, bs), (-1j, -bs))
    return tuple(BankPart(unit / base, np.maximum(own, 0.0)) for unit, own in signed if own.max() > 0)


class ShuntModel(Device):
    """It injects nothing itself: its position changes the network."""

    def __init__(self, shunt: Shunt, model: LinearModel) -> None:
        super().__init__(shunt, model)
        self.bank = ShuntBank(
            **add_steps(model, self.owner, shunt, shunt.last_position + 1),
            bus=model.bus_index(shunt.bus),
            parts=_parts(shunt, model.base),
        )
        model.steppers.append(self.bank)

    def constrain(self, model: LinearModel) -> None:
        pass

    def quantity(self, rule: str, model: LinearModel) -> Affine:
        return Affine([(self.bank.levels, 1.0)])  # its position

    def state(self, x: Floats) -> ShuntState:
        return ShuntState(id=self.owner.id, position=self.bank.positions(x).tolist())

    def place(self, state: ShuntState, x: Floats) -> None:
        self.bank.place(np.array(state.position), x)

    def limits(self) -> Iterator[StatedLimit]:
        return iter(())


SHUNTS = Kind(
    table="shunts",
    record=Shunt,
    state=ShuntState,
    validate=_check_shunt,
    formulate=ShuntModel,
    size=lambda shunt: Size(demand=float(np.abs(shunt.admittances()).max())),
)
