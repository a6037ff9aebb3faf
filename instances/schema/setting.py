"""What the devices of an instance stand in: the network, the horizon and the objective, as the user states them."""

from typing import ClassVar, Literal

import numpy as np
from pydantic import AliasChoices, Field

from instances.schema.fields import Count, Flag, Key, Lower, Number, Numbers, OwnUpper, Text, Upper
from instances.schema.record import Id, Series, Stated

RATINGS = ("rate_mva", "current_rate_mva", "current_rate_to_mva")  # the fields of a branch that limit its flow


class Objective(Stated):
    kind: Literal["generation", "curtailment"] = "generation"
    curtailment_price: Numbers | None = None  # per MWh
    loss_price: Numbers | None = None  # per MWh
    storage_loss_price: Numbers | None = None  # per MWh lost in charging and discharging, with either kind

    def price_of_storage_losses(self) -> Series:
        """By default the larger of the other two prices, so that wasting energy in storage never pays."""
        if self.storage_loss_price is not None:
            return self.storage_loss_price
        larger: Series = np.maximum(self.curtailment_price or 0.0, self.loss_price or 0.0).tolist()
        return larger


class Bus(Stated):
    id: Key
    vmin: Lower
    vmax: Upper
    reference: Flag = False
    va_deg: Number | None = None  # a reference bus is held at this angle, against the others of its island
    gs_mw: Number = 0.0
    bs_mvar: Number = 0.0
    name: Text | None = None
    merged: list[Key] = Field(default_factory=list)  # buses joined to this one by closed switches; results list them
    coordinates: tuple[Number, Number] | None = None  # for drawings: longitude and latitude, or x and y in any unit


class TapPosition(Stated):
    """The fields of a branch that one position of its tap changer overrides."""

    tap: Number | None = None
    shift_deg: Number | None = None
    r: Number | None = None
    x: Number | None = None
    g: Number | None = None
    b: Number | None = None


class TapChanger(Stated):
    positions: list[TapPosition]
    initial: Count | None = None  # the position before the first period, counted from 0
    max_moves: Count | None = None
    move_cost: Number = 0.0
    group: Key | None = None  # its branches move together, and count and pay once, by the first one's fields
    first_number: Count = 0  # what the operator calls the first position, such as -9; the others count up from it


class Switch(Stated):
    closed: Flag = True  # the present state
    cost: Number = 0.0  # of leaving the present state
    candidate: Flag = False  # the branch does not exist yet, and closing it is building it


class Branch(Stated):
    id: Key | None = None
    from_bus: Key = Field(validation_alias=AliasChoices("from", "from_bus"), serialization_alias="from")
    to_bus: Key = Field(validation_alias=AliasChoices("to", "to_bus"), serialization_alias="to")
    r: Number
    x: Number
    b: Number = 0.0
    g: Number = 0.0
    tap: Number = 1.0
    shift_deg: Number = 0.0
    rate_mva: Upper = None
    current_rate_mva: Upper = None
    current_rate_to_mva: OwnUpper | None = None  # replaces current_rate_mva at the to end; infinite for no limit
    emergency_factor: Number = 1.0  # multiplies its ratings after an outage
    angmin_deg: Lower = None
    angmax_deg: Upper = None
    name: Text | None = None
    tap_changer: TapChanger | None = None
    switch: Switch | None = None

    def at_position(self, position: int) -> "Branch":
        """With the fields that a position of its tap changer gives it."""
        if self.tap_changer is None:
            return self
        return self.model_copy(update=self.tap_changer.positions[position].model_dump(exclude_none=True))

    def at_each_position(self) -> list["Branch"]:
        count = len(self.tap_changer.positions) if self.tap_changer else 1
        return [self.at_position(position) for position in range(count)]


class Setting(Stated):
    """An instance without its devices."""

    named_in_errors: ClassVar[bool] = False

    name: Text
    base_mva: Number
    periods: Count = 1
    period_hours: Number = 1.0
    objective: Objective = Objective()
    buses: list[Bus]
    branches: list[Branch]
    radial: Flag = False  # the closed branches may form no loop, and each island has one reference bus
    plain_angles: Flag = False  # angle limits also hold for plain differences, in which a full turn counts


def branch_ids(setting: Setting) -> list[Id]:
    """A branch without an id goes by its position, counted from 1."""
    return [number if branch.id is None else branch.id for number, branch in enumerate(setting.branches, 1)]


def with_branch_ids(setting: Setting) -> list[Branch]:
    """Each with the id that it goes by, so that it keeps its name when others are left out."""
    pairs = zip(branch_ids(setting), setting.branches, strict=True)
    return [own.model_copy(update={"id": key}) if own.id is None else own for key, own in pairs]


def tap_groups(setting: Setting) -> list[list[int]]:
    """The branches with a tap changer, by their index, gathered into the groups that move together."""
    groups: dict[tuple[str, Id], list[int]] = {}
    for index, branch in enumerate(setting.branches):
        if changer := branch.tap_changer:
            key = ("alone", index) if changer.group is None else ("group", changer.group)
            groups.setdefault(key, []).append(index)
    return list(groups.values())
