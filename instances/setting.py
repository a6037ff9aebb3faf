"""What the devices of an instance stand in: the network, the horizon and the objective, as the user states them."""

from typing import ClassVar, Literal

from pydantic import AliasChoices, Field

from instances.fields import Count, Flag, Key, Lower, Number, Numbers, Text, Upper
from instances.record import Id, Stated


class Objective(Stated):
    kind: Literal["generation", "curtailment"] = "generation"
    curtailment_price: Numbers | None = None  # per MWh
    loss_price: Numbers | None = None  # per MWh
    storage_loss_price: Numbers = 0.0  # per MWh lost in charging and discharging, with either kind

    def file_version(self) -> int:
        return 1 if self.storage_loss_price == 0 else 2


class Bus(Stated):
    id: Key
    vmin: Lower
    vmax: Upper
    reference: Flag = False
    gs_mw: Number = 0.0
    bs_mvar: Number = 0.0
    name: Text | None = None
    merged: list[Key] = Field(default_factory=list)  # buses joined to this one by closed switches; results list them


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
    current_rate_to_mva: Number | None = None  # replaces current_rate_mva at the to end
    angmin_deg: Lower = None
    angmax_deg: Upper = None
    name: Text | None = None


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


def branch_ids(setting: Setting) -> list[Id]:
    """A branch without an id goes by its position, counted from 1."""
    return [number if branch.id is None else branch.id for number, branch in enumerate(setting.branches, 1)]
