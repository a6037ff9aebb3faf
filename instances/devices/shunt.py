"""Switched shunts: banks of equal steps. At position k, one takes k·(gs − j·bs)·|V|² from its bus."""

import math
from collections.abc import Iterator

import numpy as np

from instances.arrays import Floats
from instances.controls.steppers import ShuntBank
from instances.controls.validation import check_moves
from instances.devices.contract import Device, Kind, Size
from instances.devices.steps import add_steps
from instances.errors import InputError
from instances.fields import Count, Key, Number, Text
from instances.linear_model import LinearModel
from instances.record import Id, Record, Stated
from instances.setting import Setting
from instances.tags import StatedLimit


class Shunt(Stated):
    id: Key
    bus: Key
    bs_mvar: Number  # injected by each step, at 1 per unit of voltage
    steps: Count  # the positions run from 0 to this
    gs_mw: Number = 0.0  # taken by each step, at 1 per unit of voltage
    initial: Count | None = None  # the position before the first period
    max_moves: Count | None = None
    move_cost: Number = 0.0
    name: Text | None = None

    def file_version(self) -> int:
        return 2


class ShuntState(Record):
    id: Id
    position: list[Count]


def _check_shunt(shunt: Shunt, instance: Setting) -> None:
    if shunt.steps < 1:
        raise InputError(f"steps is {shunt.steps}; a switched shunt needs at least 1")
    check_moves(shunt, shunt.steps + 1)


class ShuntModel(Device):
    """It injects nothing itself: its position changes the network."""

    def __init__(self, shunt: Shunt, model: LinearModel) -> None:
        super().__init__(shunt, model)
        self.bank = ShuntBank(
            **add_steps(model, self.owner, shunt, shunt.steps + 1),
            bus=model.bus_index(shunt.bus),
            admittance=complex(shunt.gs_mw, shunt.bs_mvar) / model.base,
        )
        model.steppers.append(self.bank)

    def constrain(self, model: LinearModel) -> None:
        pass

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
    size=lambda shunt: Size(demand=shunt.steps * math.hypot(shunt.gs_mw, shunt.bs_mvar)),
)
