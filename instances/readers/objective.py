"""Settles an instance's objective from the file, the profiles and the user's options."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from instances.errors import InputError
from instances.model.instance import Assumption, Generator, Instance, Objective, Series
from instances.model.renewables import renewables
from instances.schema.wording import listed

KINDS = ("generation", "curtailment", "losses")
DEFAULT_PRICE = 1.0  # per MWh, so that the cost reads as energy
DEFAULT_LOSS_PRICE_NOTE = "Losses are priced at 1 per MWh, so the objective is the energy lost in MWh, plus any fees."

_PRICES = ("curtailment_price", "loss_price")
_CURTAILABLE = "The network's own units count as curtailed below their Pmax"


@dataclass(frozen=True)
class Request:
    """What the user asked for, where None leaves the choice to the files."""

    kind: str | None
    prices: dict[str, Series]
    storage_loss_price: Series | None = None

    @classmethod
    def of(
        cls,
        kind: str | None,
        curtailment_price: Series | None,
        loss_price: Series | None,
        storage_loss_price: Series | None = None,
    ) -> "Request":
        if kind not in (None, *KINDS):
            raise InputError(f"the objective {kind!r} is unknown; use one of {', '.join(KINDS)}")
        if storage_loss_price is not None:
            storage_loss_price = Objective(storage_loss_price=storage_loss_price).storage_loss_price
        return cls(
            kind, _prices(Objective(curtailment_price=curtailment_price, loss_price=loss_price)), storage_loss_price
        )

    @property
    def drops_costs(self) -> bool:
        return self.kind in ("curtailment", "losses") or bool(self.prices)


def prepare(network: Instance, request: Request) -> Instance:
    """What the user's tables are applied to: a network that has a grid for them to name.

    Where curtailment is requested it has prices of 0 too, so that the profiles need not give both.
    """
    if network.objective.kind != "generation":
        return network
    links = _implied_links(network)
    changes: dict[str, Any] = {"generators": _with_grid(network.generators, links, True)}
    if request.drops_costs:
        changes["objective"] = Objective(kind="curtailment", curtailment_price=0, loss_price=0)
    return network.model_copy(update=changes)


def settle(network: Instance, prepared: Instance, study: Instance, request: Request) -> Instance:
    """`study` is `prepared` with the user's tables applied."""
    from_file, before = _prices(network.objective), _prices(prepared.objective)
    from_profiles = {name: price for name, price in _prices(study.objective).items() if price != before.get(name)}
    given = from_profiles | request.prices
    kind = request.kind or ("curtailment" if given else network.objective.kind)
    notes = [f"The option's {name} replaces that of the profiles." for name in request.prices if name in from_profiles]
    generators, links = study.generators, _implied_links(network)
    if kind == "generation":
        if given:
            raise InputError(f"the objective generation has no use for {listed(given)}; use --objective curtailment")
        objective, generators = Objective(), _with_grid(generators, links, False)
    elif kind == "losses":
        objective, generators = _least_losses(study, _loss_price(given, notes), links, notes)
    else:
        objective = Objective(kind="curtailment", **_curtailment_prices(from_file | given, notes))
        if not from_file:
            notes += _roles(network, links)
    if from_file and (objective.kind, _prices(objective)) != (study.objective.kind, _prices(study.objective)):
        notes.append("The file's own objective is replaced as requested.")
    is_new = kind == "losses" or objective.kind != network.objective.kind
    storage_loss_price = _storage_loss_price(network, request, is_new, notes)
    objective = objective.model_copy(update={"storage_loss_price": storage_loss_price})
    generators = _without_new_freedom(study, _with_grid(study.generators, links, False), generators)
    changes: dict[str, Any] = {"objective": objective, "generators": generators, "notes": study.notes + notes}
    return Instance(**dict(study) | changes)


def _prices(objective: Objective) -> dict[str, Any]:
    return {name: price for name in _PRICES if (price := getattr(objective, name)) is not None}


def _storage_loss_price(network: Instance, request: Request, is_new: bool, notes: list[str]) -> Series | None:
    """It goes with every kind of objective, so the file's stays unless the option replaces it.

    A 0 does not carry over to a new objective: every older file has one, and it would let storage waste energy.
    """
    stated = network.objective.storage_loss_price
    if request.storage_loss_price is None:
        return None if is_new and stated == 0 else stated
    if stated not in (None, 0, request.storage_loss_price):
        notes.append("The option's storage_loss_price replaces that of the file.")
    return request.storage_loss_price


def _loss_price(given: dict[str, Any], notes: list[str]) -> Any:
    if np.any(given.get("curtailment_price", 0)):
        raise InputError("the objective losses has no use for a curtailment price; use --objective curtailment")
    if "loss_price" not in given:
        notes.append(DEFAULT_LOSS_PRICE_NOTE)
    return given.get("loss_price", DEFAULT_PRICE)


def _least_losses(
    study: Instance, price: Series, links: set[int | str], notes: list[str]
) -> tuple[Objective, list[Generator]]:
    """Wind and solar energy that is turned down is lost too, so it is priced as curtailment.

    Other plants save their fuel. They are marked as grid, which is what exempts a unit from that price.
    """
    flexible = [
        unit
        for unit in study.generators
        if (unit.pmin_mw != unit.pmax_mw or unit.commitment) and (not unit.grid or unit.id in links)
    ]
    wind_and_solar = {unit.id for unit in renewables(study)}
    counted = [unit.id for unit in flexible if unit.id in wind_and_solar]
    plants = [unit.id for unit in flexible if unit.id not in wind_and_solar and not unit.grid]
    if plants:
        notes.append(
            Assumption(
                f"These are not known as wind or solar, so turning them down is free: {listed(plants)}.", "costs"
            )
        )
    if not counted:
        return Objective(kind="curtailment", curtailment_price=0.0, loss_price=price), study.generators
    notes.append(f"Wind and solar energy that is turned down counts as lost, in: {listed(counted)}.")
    generators = _with_grid(_with_grid(study.generators, set(plants), True), set(counted), False)
    return Objective(kind="curtailment", curtailment_price=price, loss_price=price), generators


def _curtailment_prices(given: dict[str, Any], notes: list[str]) -> dict[str, Any]:
    # Free losses would reward burning power in the lines instead of curtailing it, so 0 is no default.
    if not given:
        notes.append(Assumption("No prices are given, so curtailment and losses both cost 1 per MWh.", "costs"))
    elif missing := [name for name in _PRICES if name not in given]:
        notes.append(Assumption(f"No {missing[0]} is given, so it equals the {next(iter(given))}.", "costs"))
    return dict.fromkeys(_PRICES, next(iter(given.values()), DEFAULT_PRICE)) | given


def _implied_links(network: Instance) -> set[int | str]:
    """The units at reference buses, and those that only consume, where the network says nothing of a grid."""
    if network.objective.kind != "generation" or any(unit.grid for unit in network.generators):
        return set()
    references = {bus.id for bus in network.buses if bus.reference}
    return {unit.id for unit in network.generators if unit.bus in references or _only_consumes(unit)}


def _only_consumes(unit: Generator) -> bool:
    return unit.pmax_mw == 0 and unit.pmin_mw != 0


def _with_grid(generators: list[Generator], links: set[int | str], grid: bool) -> list[Generator]:
    return [unit.model_copy(update={"grid": grid}) if unit.id in links else unit for unit in generators]


def _without_new_freedom(study: Instance, stated: list[Generator], generators: list[Generator]) -> list[Generator]:
    """A plant or a consumer that is marked as grid for the objective's sake still keeps its power after an outage."""
    held = {unit.id for unit in stated if not unit.grid and unit.corrective_range(study) < math.inf}
    return [own.model_copy(update={"balancing": False}) if own.grid and own.id in held else own for own in generators]


def _roles(network: Instance, links: set[int | str]) -> list[str]:
    roles: dict[str, list[int | str]] = {}
    for unit in network.generators:
        if unit.id in links and _only_consumes(unit):
            roles.setdefault("Dispatchable loads never count as curtailed", []).append(unit.id)
        elif unit.id in links:
            roles.setdefault("Units at a reference bus are the grid, and never count as curtailed", []).append(unit.id)
        elif not unit.grid and unit.pmin_mw != unit.pmax_mw and not unit.renewable:
            roles.setdefault(_CURTAILABLE, []).append(unit.id)
    worded = {role: f"{role}: {listed(units)}." for role, units in roles.items()}
    return [Assumption(note, "costs") if role == _CURTAILABLE else note for role, note in worded.items()]
