"""An instance as the user states it, in MW, Mvar and the user's own ids. It mirrors the JSON format."""

from typing import Literal

from pydantic import BaseModel, ConfigDict, Field

Id = int | str
Series = float | list[float]  # one number, or one per period
Limit = float | list[float | None] | None  # a series in which None means no limit


class Record(BaseModel):
    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False, populate_by_name=True)


class Objective(Record):
    kind: Literal["generation", "curtailment"] = "generation"
    curtailment_price: Series | None = None  # per MWh
    loss_price: Series | None = None  # per MWh


class Bus(Record):
    id: Id
    vmin: float | None
    vmax: float | None
    reference: bool = False
    gs_mw: float = 0.0
    bs_mvar: float = 0.0
    name: str | None = None
    merged: list[Id] = []  # buses joined to this one by closed switches; results list them too


class Branch(Record):
    from_bus: Id = Field(alias="from")
    to_bus: Id = Field(alias="to")
    r: float
    x: float
    id: Id | None = None
    b: float = 0.0
    g: float = 0.0
    tap: float = 1.0
    shift_deg: float = 0.0
    rate_mva: float | None = None
    current_rate_mva: float | None = None
    current_rate_to_mva: float | None = None  # replaces current_rate_mva at the to end
    angmin_deg: float | None = None
    angmax_deg: float | None = None
    name: str | None = None


class Cost(Record):
    """Per hour: a convex polynomial, or a convex list of (MW, cost) points whose end segments extend."""

    quadratic: Series = 0.0
    linear: Series = 0.0
    constant: Series = 0.0
    points: list[tuple[float, float]] | None = None


class Generator(Record):
    id: Id
    bus: Id
    pmin_mw: Limit
    pmax_mw: Limit
    qmin_mvar: Limit
    qmax_mvar: Limit
    pq: list[tuple[float, float, float]] = []  # rows (a, b, c): a·P + b·Q ≤ c
    cost: Cost | None = None
    q_cost: Cost | None = None
    grid: bool = False
    ramp_mw_per_hour: float | None = None
    name: str | None = None


class Flexibility(Record):
    fee: float
    pmin_mw: Limit
    pmax_mw: Limit


class Load(Record):
    id: Id
    bus: Id
    p_mw: Series
    q_mvar: Series
    flexibility: Flexibility | None = None
    name: str | None = None


class Storage(Record):
    id: Id
    bus: Id
    charge_mw: float | None
    discharge_mw: float | None
    capacity_mwh: float | None
    initial_mwh: float
    final_mwh: float | None = None  # at least this much is left; the initial energy if absent
    charge_efficiency: float = 1.0
    discharge_efficiency: float = 1.0
    qmin_mvar: float | None = 0.0
    qmax_mvar: float | None = 0.0
    name: str | None = None


class Instance(Record):
    name: str
    base_mva: float
    periods: int = 1
    period_hours: float = 1.0
    objective: Objective = Objective()
    buses: list[Bus]
    branches: list[Branch]
    generators: list[Generator]
    loads: list[Load]
    storage: list[Storage] = []
    period_labels: list[str] | None = None  # the user's timestamps
    notes: list[str] = []  # what the reader dropped, converted or assumed
