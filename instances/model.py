"""An instance as the user states it, in MW, Mvar and the user's own ids. It mirrors the JSON format."""

from typing import TYPE_CHECKING, Literal, Self

from pydantic import AliasChoices, BaseModel, ConfigDict, Field, ValidationError, model_validator

from instances.errors import InputError
from instances.fields import Count, Flag, Key, Lower, Lowers, Number, Numbers, Text, Upper, Uppers
from instances.unused import current_notes
from instances.validation import validate
from instances.wording import explain

Id = int | str
Series = float | list[float]  # one number, or one per period
Limit = float | list[float | None] | None  # a series in which None means no limit


class Record(BaseModel):
    # defer_build: most records are only ever validated inside another, so building each on import wastes start-up time.
    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False, populate_by_name=True, defer_build=True)


class Stated(Record):
    """A record that the user states, so that a fault in it is an `InputError`."""

    if not TYPE_CHECKING:  # type checkers keep each record's own signature

        def __init__(self, /, **data: object) -> None:
            try:
                super().__init__(**data)
            except ValidationError as error:
                message = explain(error, data, _FIELDS | {"": _keys(type(self))})
                if not isinstance(self, Instance):
                    key = f" {data['id']!r}" if "id" in data else ""
                    message = f"{type(self).__name__.lower()}{key}: {message}"
                raise InputError(message) from None

        # Nested records then bypass this method, and their errors keep the whole path.
        __init__.__pydantic_base_init__ = True


class Objective(Stated):
    kind: Literal["generation", "curtailment"] = "generation"
    curtailment_price: Numbers | None = None  # per MWh
    loss_price: Numbers | None = None  # per MWh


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


class Cost(Stated):
    """Per hour: a convex polynomial, or a convex list of (MW, cost) points whose end segments extend."""

    quadratic: Numbers = 0.0
    linear: Numbers = 0.0
    constant: Numbers = 0.0
    points: list[tuple[Number, Number]] | None = None


class Generator(Stated):
    id: Key
    bus: Key
    pmin_mw: Lowers
    pmax_mw: Uppers
    qmin_mvar: Lowers
    qmax_mvar: Uppers
    pq: list[tuple[Number, Number, Number]] = Field(default_factory=list)  # rows (a, b, c): a·P + b·Q ≤ c
    cost: Cost | None = None
    q_cost: Cost | None = None
    grid: Flag = False
    ramp_mw_per_hour: Upper = None
    name: Text | None = None


class Flexibility(Stated):
    fee: Number
    pmin_mw: Lowers
    pmax_mw: Uppers


class Load(Stated):
    id: Key
    bus: Key
    p_mw: Numbers
    q_mvar: Numbers
    flexibility: Flexibility | None = None
    name: Text | None = None


class Storage(Stated):
    id: Key
    bus: Key
    charge_mw: Upper
    discharge_mw: Upper
    capacity_mwh: Upper
    initial_mwh: Number
    final_mwh: Number | None = None  # at least this much is left; the initial energy if absent
    charge_efficiency: Number = 1.0
    discharge_efficiency: Number = 1.0
    qmin_mvar: Lower = 0.0
    qmax_mvar: Upper = 0.0
    name: Text | None = None


class Instance(Stated):
    """A whole problem. Construction checks it, and raises `InputError` at the first fault."""

    name: Text
    base_mva: Number
    periods: Count = 1
    period_hours: Number = 1.0
    objective: Objective = Objective()
    buses: list[Bus]
    branches: list[Branch]
    generators: list[Generator]
    loads: list[Load]
    storage: list[Storage] = Field(default_factory=list)
    period_labels: list[Text] | None = None  # the user's timestamps
    notes: list[Text] = Field(default_factory=list)  # what the reader dropped, converted or assumed

    @model_validator(mode="after")
    def _check(self) -> Self:
        validate(self)
        self.notes[:] = current_notes(self)
        return self


def _keys(record: type[Record]) -> list[str]:
    return [field.serialization_alias or name for name, field in record.model_fields.items()]


_FIELDS = {
    "objective": _keys(Objective),
    "buses": _keys(Bus),
    "branches": _keys(Branch),
    "generators": _keys(Generator),
    "cost": _keys(Cost),
    "q_cost": _keys(Cost),
    "loads": _keys(Load),
    "flexibility": _keys(Flexibility),
    "storage": _keys(Storage),
}
