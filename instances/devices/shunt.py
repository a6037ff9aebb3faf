"""Switched shunts: banks of equal steps. At position k, one takes k·(gs − j·bs)·|V|² from its bus."""

import math

from instances.controls.validation import check_moves
from instances.devices.contract import Device, Kind, Size
from instances.errors import InputError
from instances.fields import Count, Key, Number, Text
from instances.linear_model import LinearModel
from instances.record import Id, Record, Stated
from instances.setting import Setting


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


def _formulate(shunt: Shunt, model: LinearModel) -> Device:
    raise NotImplementedError


SHUNTS = Kind(
    table="shunts",
    record=Shunt,
    state=ShuntState,
    validate=_check_shunt,
    formulate=_formulate,
    size=lambda shunt: Size(demand=shunt.steps * math.hypot(shunt.gs_mw, shunt.bs_mvar)),
)
