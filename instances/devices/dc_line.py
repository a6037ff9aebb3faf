"""DC lines. As in MATPOWER, P leaves the from bus, and P − loss − share·P arrives at the to bus.

A variable injects into one bus only, so P has a copy for each end, and one row keeps the two equal.
Each converter injects its own Q.
"""

import math
from collections.abc import Iterator

import numpy as np
from pydantic import AliasChoices, Field

from instances.arrays import Floats
from instances.devices.contract import Device, Kind, Size, peak
from instances.errors import InputError
from instances.formulated.linear_model import Affine, LinearModel, Rows
from instances.formulated.tags import StatedLimit
from instances.schema.fields import Key, Lower, Number, Text, Upper
from instances.schema.limits import SMALLEST_DIVISOR
from instances.schema.record import Id, Record, Stated
from instances.schema.requirements import require_range
from instances.schema.setting import Setting


class DcLine(Stated):
    id: Key
    from_bus: Key = Field(validation_alias=AliasChoices("from", "from_bus"), serialization_alias="from")
    to_bus: Key = Field(validation_alias=AliasChoices("to", "to_bus"), serialization_alias="to")
    pmin_mw: Lower
    pmax_mw: Upper
    loss_mw: Number = 0.0
    loss_share: Number = 0.0
    qmin_from_mvar: Lower = 0.0
    qmax_from_mvar: Upper = 0.0
    qmin_to_mvar: Lower = 0.0
    qmax_to_mvar: Upper = 0.0
    linear_cost: Number = 0.0  # per MWh sent, under the objective of generation
    name: Text | None = None

    @classmethod
    def noun(cls) -> str:
        return "DC line"


class DcLineState(Record):
    id: Id
    p_from_mw: list[float]  # taken from the from bus
    q_from_mvar: list[float]  # injected, as is q_to_mvar
    q_to_mvar: list[float]


def _check_line(line: DcLine, instance: Setting) -> None:
    if line.from_bus == line.to_bus:
        raise InputError("both ends are the same bus; correct one end, or remove the line")
    require_range(line, 1, "pmin_mw", "pmax_mw")
    require_range(line, 1, "qmin_from_mvar", "qmax_from_mvar")
    require_range(line, 1, "qmin_to_mvar", "qmax_to_mvar")
    if line.loss_share > 1 - SMALLEST_DIVISOR:
        raise InputError(f"loss_share is {line.loss_share:g}, so nothing arrives; give a share under 1, such as 0.02")


class DcLineModel(Device):
    def __init__(self, line: DcLine, model: LinearModel) -> None:
        super().__init__(line, model)
        self.line = line
        p_limits = model.per_unit_range(line.pmin_mw, line.pmax_mw)
        q_from_limits = model.per_unit_range(line.qmin_from_mvar, line.qmax_from_mvar)
        q_to_limits = model.per_unit_range(line.qmin_to_mvar, line.qmax_to_mvar)
        self.p_from = model.add_injection(self.owner, "p from", line.from_bus, -1, *p_limits)
        self.p_to = model.add_injection(self.owner, "p to", line.to_bus, 1 - line.loss_share, *p_limits)
        self.q_from = model.add_injection(self.owner, "q from", line.from_bus, 1j, *q_from_limits, in_rows=False)
        self.q_to = model.add_injection(self.owner, "q to", line.to_bus, 1j, *q_to_limits, in_rows=False)
        model.add_fixed_injection(line.to_bus, -line.loss_mw / self.base)
        if model.setting.objective.kind == "generation":
            model.add_cost(self.p_from, model.price(line.linear_cost))

    def constrain(self, model: LinearModel) -> None:
        model.add_rows(self.owner, Rows("transfer", [(self.p_from.index, 1.0), (self.p_to.index, -1.0)], 0.0, 0.0))

    def derived(self) -> dict[str, Affine]:
        return {"p to": Affine([(self.p_to.index, 1 - self.line.loss_share)], -self.line.loss_mw / self.base)}

    def state(self, x: Floats) -> DcLineState:
        p, q_from, q_to = ((x[own.index] * self.base).tolist() for own in (self.p_from, self.q_from, self.q_to))
        return DcLineState(id=self.line.id, p_from_mw=p, q_from_mvar=q_from, q_to_mvar=q_to)

    def place(self, state: DcLineState, x: Floats) -> None:
        x[self.p_from.index] = x[self.p_to.index] = np.divide(state.p_from_mw, self.base)
        x[self.q_from.index] = np.divide(state.q_from_mvar, self.base)
        x[self.q_to.index] = np.divide(state.q_to_mvar, self.base)

    def limits(self) -> Iterator[StatedLimit]:
        for low, high, tags in (
            ("pmin_mw", "pmax_mw", (self.p_from, self.p_to)),
            ("qmin_from_mvar", "qmax_from_mvar", (self.q_from,)),
            ("qmin_to_mvar", "qmax_to_mvar", (self.q_to,)),
        ):
            yield StatedLimit(low, getattr(self.line, low), "lower", tags, relief="transfer")
            yield StatedLimit(high, getattr(self.line, high), "upper", tags, relief="transfer")


def _size(line: DcLine) -> Size:
    most = max(peak(line.pmin_mw), peak(line.pmax_mw))
    return Size(gives=most, takes=most) if math.isfinite(most) else Size()


DC_LINES = Kind(
    table="dc_lines",
    record=DcLine,
    state=DcLineState,
    validate=_check_line,
    formulate=DcLineModel,
    size=_size,
    buses=lambda line: (line.from_bus, line.to_bus),
    has_cost=lambda line: bool(line.linear_cost),
)
