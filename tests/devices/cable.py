"""A kind of device that the package does not know: a DC cable with losses in proportion to its flow.

docs/develop/device.md walks through this file.
"""

import numpy as np

from instances.check.rules import Rule, outside
from instances.devices.contract import Device, Kind, Size
from instances.errors import InputError
from instances.formulated.linear_model import Rows
from instances.formulated.tags import StatedLimit
from instances.schema.fields import Key, Number, Text
from instances.schema.record import Id, Record, Stated


class Cable(Stated):
    id: Key
    from_bus: Key
    to_bus: Key
    rate_mw: Number  # at the sending end
    efficiency: Number = 1.0
    toll: Number = 0.0  # per MWh sent
    name: Text | None = None


class CableState(Record):
    id: Id
    sent_mw: list[float]


def check_cable(cable, setting):
    if not 0 < cable.efficiency <= 1:
        raise InputError(f"efficiency is {cable.efficiency:g}; give a share above 0 and at most 1")


class CableModel(Device):
    def __init__(self, cable, model):
        super().__init__(cable, model)
        self.cable = cable
        self.sent = model.add_injection(self.owner, "sent", cable.from_bus, -1, 0.0, model.per_unit(cable.rate_mw))
        self.received = model.add_injection(self.owner, "received", cable.to_bus, 1, -np.inf, np.inf)
        model.add_cost(self.sent, model.price(cable.toll))

    def constrain(self, model):
        terms = [(self.received.index, 1.0), (self.sent.index, -self.cable.efficiency)]
        model.add_rows(self.owner, Rows("transfer", terms, lower=0.0, upper=0.0))

    def state(self, x):
        return CableState(id=self.cable.id, sent_mw=(x[self.sent.index] * self.base).tolist())

    def place(self, state, x):
        x[self.sent.index] = np.divide(state.sent_mw, self.base)
        x[self.received.index] = self.cable.efficiency * x[self.sent.index]

    def limits(self):
        yield StatedLimit("rate_mw", self.cable.rate_mw, "upper", (self.sent,), relief="cable rating")


class CableRule(Rule):
    """The same physics in MW, for the feasibility check."""

    def injections(self):
        sent = np.array(self.row.sent_mw, dtype=complex)
        yield self.device.from_bus, -sent
        yield self.device.to_bus, self.device.efficiency * sent

    def excesses(self):
        yield f"flow in cable {self.device.id}", outside(np.array(self.row.sent_mw), 0.0, self.device.rate_mw)

    def cost(self):
        return self.priced(self.device.toll, np.array(self.row.sent_mw))


CABLES = Kind(
    table="cables",
    record=Cable,
    state=CableState,
    validate=check_cable,
    formulate=CableModel,
    size=lambda cable: Size(gives=cable.rate_mw, takes=cable.rate_mw),
    buses=lambda cable: (cable.from_bus, cable.to_bus),
    columns={"lost_mw": lambda cable, row, setting: [(1 - cable.efficiency) * sent for sent in row.sent_mw]},
)
