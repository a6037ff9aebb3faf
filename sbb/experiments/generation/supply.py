"""The generators and the objective of a generated instance, in each of the paper's two applications."""

from collections.abc import Sequence
from math import fsum
from typing import Any, Protocol

from instances.model.instance import Cost, Generator, Id, Objective
from sbb.experiments.generation.demand import new_id
from sbb.experiments.generation.draws import WIND, Draws, mean, rounded
from sbb.experiments.generation.easing import Easing
from sbb.experiments.generation.recipe import CURTAILMENT_PRICE, Recipe
from sbb.experiments.generation.snapshot import Snapshot, number

EXPORT = 0.2  # the most that the grid takes, as a share of the peak load
IMPORT = 1.5  # and the least that it can give
SURPLUS = (1.1, 1.3)  # the wind over what load and export can take, halfway between its best and its worst period
BUSES_PER_FARM = 10  # in a network that has no unit but its link to the grid
FARM_REACTIVE = 0.2  # the reactive range of such a farm either way, as a share of its size
DRAWN_COST = (20.0, 40.0)  # per MWh at no output, for a unit that has none; it doubles up to full output


class Supply(Protocol):
    objective: Objective
    prices: list[float]  # by period, a rough cost of one more MWh of load

    def units(self, periods: Sequence[tuple[int, Easing]]) -> list[Generator]: ...


class WindFarms:
    """The slack unit becomes a link to the grid, which takes only a little. The other units follow the wind."""

    def __init__(self, snapshot: Snapshot, recipe: Recipe, load: Sequence[float]) -> None:
        """`load` is in MW, by period."""
        self.objective = Objective(
            kind="curtailment", curtailment_price=CURTAILMENT_PRICE, loss_price=rounded(recipe.loss_price)
        )
        draws, peak = Draws(recipe.seed, "wind"), snapshot.demand
        links = _grid_links(snapshot)
        self._units = [
            _as_link(unit, peak, len(links)) if unit.id in links else _as_farm(unit, peak) for unit in snapshot.units
        ]
        sizes = {
            unit.id: min(size, peak) for unit in self._units if not unit.grid and (size := number(unit.pmax_mw)) > 0
        }
        if not sizes:
            farms = _new_farms(snapshot, draws)
            self._units += [farm.model_copy(update={"pmax_mw": 0.0}) for farm in farms]
            sizes = {farm.id: number(farm.pmax_mw) for farm in farms}
        weather = draws.day(WIND, 0.25, recipe.horizon)
        offered = {}
        for key, size in sizes.items():
            size *= draws.between(0.7, 1.3)
            local = draws.day([1.0] * len(WIND), 0.3, recipe.horizon)
            offered[key] = [size * common * own for common, own in zip(weather, local, strict=True)]
        ratios = [fsum(own[t] for own in offered.values()) / (power + EXPORT * peak) for t, power in enumerate(load)]
        scale = draws.between(*SURPLUS) / mean([min(ratios), max(ratios)])
        self._available = {key: [scale * power for power in own] for key, own in offered.items()}
        # In a period with a surplus, more load saves curtailment. Losses and congestion blur where that begins.
        self.prices = [-CURTAILMENT_PRICE * min(max((scale * ratio - 0.9) / 0.3, 0.0), 1.0) for ratio in ratios]

    def units(self, periods: Sequence[tuple[int, Easing]]) -> list[Generator]:
        units = []
        for unit in self._units:
            if wind := self._available.get(unit.id):
                power = [easing.eased(wind[t], max(wind[t], number(unit.pmax_mw))) for t, easing in periods]
                unit = unit.model_copy(update={"pmax_mw": list(map(rounded, power)), "renewable": True})
            units.append(unit)
        return units


def _grid_links(snapshot: Snapshot) -> set[Id]:
    """The units that are marked as such, or else the largest at each reference bus, or else the largest of all."""

    def largest(units: Sequence[Generator]) -> Id:
        return max(units, key=lambda unit: _size(unit, snapshot.demand)).id

    references = [bus["id"] for bus in snapshot.circuit["buses"] if bus.get("reference")]
    at_references = ([unit for unit in snapshot.units if unit.bus == bus] for bus in references)
    marked = {unit.id for unit in snapshot.units if unit.grid}
    return marked or {largest(units) for units in at_references if units} or {largest(snapshot.units)}


def _size(unit: Generator, peak: float) -> float:
    return IMPORT * peak if unit.pmax_mw is None else number(unit.pmax_mw)


def _as_link(unit: Generator, peak: float, links: int) -> Generator:
    limits = {"pmin_mw": rounded(-EXPORT * peak / links), "pmax_mw": max(_size(unit, peak), rounded(IMPORT * peak))}
    return unit.model_copy(update=limits | {"grid": True, "cost": None})


def _as_farm(unit: Generator, peak: float) -> Generator:
    least = 0.0 if unit.pmin_mw is None else min(number(unit.pmin_mw), 0.0)
    return unit.model_copy(update={"pmin_mw": least, "pmax_mw": _size(unit, peak), "cost": None})


def _new_farms(snapshot: Snapshot, draws: Draws) -> list[Generator]:
    """They stand at loads. Their reactive range narrows above half their size, as in the paper's P-Q capability."""
    buses = draws.shuffled(dict.fromkeys(load.bus for load in snapshot.loads))
    buses = buses[: max(2, len(snapshot.circuit["buses"]) // BUSES_PER_FARM)]
    size = rounded(IMPORT * snapshot.demand / len(buses))
    reactive, slope = rounded(FARM_REACTIVE * size), FARM_REACTIVE
    capability = [(slope, sign, rounded(1.5 * reactive)) for sign in (1.0, -1.0)]
    taken = {str(unit.id) for unit in snapshot.units}
    ranges: dict[str, Any] = {"pmin_mw": 0.0, "pmax_mw": size, "qmin_mvar": -reactive, "qmax_mvar": reactive}
    return [Generator(id=new_id(f"wind-{bus}", taken), bus=bus, pq=capability, **ranges) for bus in buses]


class Plants:
    """The units keep their ranges. Their costs rise and fall with the load, and a rebate lowers them when it is low."""

    def __init__(self, snapshot: Snapshot, recipe: Recipe, load: Sequence[float]) -> None:
        self.objective = Objective(kind="generation")
        draws, peak = Draws(recipe.seed, "costs"), snapshot.demand
        self._units = snapshot.units
        self._levels = [power / peak for power in load]
        sizes = [min(max(_size(unit, peak), 0.0), peak) for unit in self._units]
        is_priced = any(unit.cost and (unit.cost.linear or unit.cost.quadratic) for unit in self._units)
        costs = [
            unit.cost if is_priced and unit.cost else _drawn_cost(draws, size or peak)
            for unit, size in zip(self._units, sizes, strict=True)
        ]
        # The marginal cost if all units shared the mean load in proportion to their sizes.
        share = mean(load) / (fsum(sizes) or peak)
        marginal = (
            number(own.linear) + 2 * number(own.quadratic) * share * size
            for own, size in zip(costs, sizes, strict=True)
        )
        usual = abs(fsum(size * own for size, own in zip(sizes, marginal, strict=True))) / (fsum(sizes) or peak)
        low, high = min(load), max(load)
        lulls = [(high - power) / (high - low) if high > low else 1.0 for power in load]  # 1 where the load is least
        factors = [(1.2 - 0.4 * lull) * draws.between(0.95, 1.05) for lull in lulls]
        rebates = [recipe.rebate * usual * lull * lull * factor for lull, factor in zip(lulls, factors, strict=True)]
        self.prices = [usual * factor - rebate for factor, rebate in zip(factors, rebates, strict=True)]
        self._costs = []  # by unit: the quadratic and linear terms by period, and the constant
        for cost in costs:
            tilt = draws.between(0.9, 1.1)
            quadratic = [tilt * factor * number(cost.quadratic) for factor in factors]
            linear = [
                tilt * factor * number(cost.linear) - rebate for factor, rebate in zip(factors, rebates, strict=True)
            ]
            self._costs.append((quadratic, linear, cost.constant))

    def units(self, periods: Sequence[tuple[int, Easing]]) -> list[Generator]:
        units = []
        for unit, (quadratic, linear, constant) in zip(self._units, self._costs, strict=True):
            cost = Cost(
                quadratic=[rounded(quadratic[t]) for t, _ in periods] if any(quadratic) else 0.0,
                linear=[rounded(linear[t]) for t, _ in periods],
                constant=constant,
            )
            unit = unit.model_copy(update={"cost": cost})
            if unit.pmin_mw is not None and (least := number(unit.pmin_mw)) > 0:  # or a night could not take it all
                lowered = [min(rounded(least * easing.level(self._levels[t])), least) for t, easing in periods]
                unit = unit.model_copy(update={"pmin_mw": lowered})
            units.append(unit)
        return units


def _drawn_cost(draws: Draws, size: float) -> Cost:
    linear = draws.between(*DRAWN_COST)
    return Cost(quadratic=linear / (2 * size), linear=linear)
