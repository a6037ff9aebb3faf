"""What the analyses add to a result, in the user's ids and units. `solve` calls one of

    sbb.analysis.prices.find_sensitivities(formulation, point, seconds, local_solver) -> Sensitivities
    sbb.analysis.infeasibility.explain_infeasibility(formulation, seconds, local_solver) -> Explanation

the first with a feasible point, and the second once it has proved that there is none. `seconds` is the time that is
left, or None. When it runs out, after Ctrl-C (see `interrupted`), or when the local solver fails, both return what they
have and say so in words. `sbb.analysis.relief.apply_relief(instance, relief)` gives the relieved instance.

Periods are positions in a solution's lists, counted from 0. Sentences count them from 1, or use their labels.
"""

from dataclasses import dataclass
from typing import Literal

from pydantic import Field

from instances.model.instance import Id, Record

Element = str  # "bus", "branch", "constraint", or the noun of a kind of device, such as "generator" or "load"
ReliefKind = Literal[
    "constraints",
    "network_limits",
    "source_voltage",
    "device_limits",
    "load_shedding",
    "reactive_support",
    "new_supply",
    "combined",
]


class BusPrices(Record):
    """The rise in cost per extra MWh or Mvarh consumed at a bus, by period. Negative where more load saves money."""

    id: Id
    p_per_mwh: list[float]
    q_per_mvarh: list[float]


@dataclass(frozen=True, slots=True, kw_only=True)
class BindingLimit:
    """A limit that holds the reported point back. A year has millions, and a `Record` takes ten times the memory."""

    element: Element
    id: Id  # a branch without an id goes by its position, counted from 1
    limit: str  # the field of the instance, such as `vmax`, `rate_mva` or `pmax_mw`
    period: int
    value: float  # of the limit, in `unit`
    unit: str  # p.u., MW, Mvar, MVA, MWh, MW/h or deg
    saving: float
    """The fall in total cost per `unit` by which the limit is widened, in this period alone. Always positive."""


class BindingOutage(Record):
    """An outage that holds the reported point back, with the limits that do so in the states after it."""

    id: Id
    limits: list[BindingLimit]  # a rating's value is the emergency one


class ShadowPrice(Record):
    """Of one of the user's constraints: the fall in cost per unit by which its limits are raised.

    It is positive at `max`, negative at `min`, and 0 between them.
    """

    id: Id
    per_unit_raised: list[float]  # by period, or one value for a sum over all periods


class ScenarioSensitivities(Record):
    """Of the scenario's own cost. Times its weight, they are those of the objective."""

    id: Id
    prices: list[BusPrices]
    binding_limits: list[BindingLimit]
    shadow_prices: list[ShadowPrice] = Field(default=[], exclude_if=lambda prices: not prices)
    binding_outages: list[BindingOutage] = Field(default=[], exclude_if=lambda rows: not rows)


class Sensitivities(Record):
    """Local sensitivities of the reported point, with its on/off decisions held fixed. They carry no global proof."""

    prices: list[BusPrices] = []  # empty if there are none; `note` then says why
    binding_limits: list[BindingLimit] = []  # by period, then by element
    shadow_prices: list[ShadowPrice] = Field(default=[], exclude_if=lambda prices: not prices)
    binding_outages: list[BindingOutage] = Field(default=[], exclude_if=lambda rows: not rows)
    note: str
    interrupted: bool = False
    scenarios: list[ScenarioSensitivities] = Field(default=[], exclude_if=lambda rows: not rows)
    """Of an instance with scenarios, all of them. The lists above are then the first one's."""

    def all_binding_outages(self) -> list[BindingOutage]:
        """Over all scenarios, so an outage may come several times."""
        return [*self.binding_outages, *(row for own in self.scenarios for row in own.binding_outages)]

    def in_scenario(self, scenario: Id | None) -> "Sensitivities":
        own = next((dict(row) for row in self.scenarios if row.id == scenario), {})
        return self.model_copy(update={name: own[name] for name in own if name != "id"} | {"scenarios": []})


class Change(Record):
    """One edit to the instance."""

    element: Element
    id: Id
    field: str
    """A field of the instance, such as `vmin`, `rate_mva`, `p_mw` or `final_mwh`. At a bus, `supply_mw` and
    `supply_mvar` stand for power from a new source, negative where it must absorb."""
    periods: list[int]
    """Where the edit is needed. A series is edited only there; a single number, such as a rating, changes for all."""
    before: float
    after: float
    unit: str  # p.u., MW, Mvar, MVA, MWh, MW/h or deg
    description: str  # such as "lower vmin of bus 18 from 0.95 to 0.9131 p.u., needed in period 3"
    scenarios: list[Id] = Field(default=[], exclude_if=lambda ids: not ids)
    """Where the edit is needed. A generator, load or storage unit is edited only there, and all else in every one."""
    outages: list[Id] = Field(default=[], exclude_if=lambda ids: not ids)
    """After which the edit is needed; none if the state before any outage needs it too."""


class Relief(Record):
    """Edits that together make the instance feasible: the least that a local search found, not a proved minimum.

    A solution of the edited instance has passed the feasibility check.
    """

    kind: ReliefKind
    summary: str  # one sentence
    changes: list[Change]  # the largest first
    activated: list[Id] = []  # the flexible loads that this solution activates


class Explanation(Record):
    """Why an instance is infeasible. The reliefs are alternatives: any one suffices."""

    summary: str  # a few sentences in plain words, to print first
    periods: list[int] = []  # at fault
    scenarios: list[Id] = Field(default=[], exclude_if=lambda ids: not ids)
    buses: list[Id] = []
    branches: list[Id] = []
    reliefs: list[Relief] = []
    flexibility: str | None = None  # where activating flexible loads does not suffice; None without such loads
    untested_outages: int = Field(default=0, exclude_if=lambda count: not count)  # which may need further relief
    interrupted: bool = False


class Unsurvivable(Record):
    """An outage that no dispatch survives."""

    id: Id
    together_with: list[Id] = []  # the other outages that a dispatch would have to survive too; none if it fails alone
    proved: bool  # or else a short search found no such dispatch
    relief: Relief | None = None  # with it, some dispatch survives these outages


class Security(Record):
    """What a result says of its instance's outages."""

    stated: list[Id]  # those that the search stated, on which the bound and the proof rest
    binding: list[Id] | None = None  # those whose limits hold the reported point back; None without prices
    objective_without: float | None = None  # the least cost that was found without any outage,
    bound_without: float | None = None  # and a bound on it
    cost_at_least: float | None = None  # what the optimum with the outages costs more than that without them
    cost_at_most: float | None = None
    unsurvivable: list[Unsurvivable] = []
