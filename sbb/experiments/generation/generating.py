"""Draws a day on a network, and eases each period until a feasible point of it has passed the check.

No load has to be activated, and nothing else links the periods. So those points together are feasible for the day.
The local solver only says yes or no to a period, and none of its numbers enters the instance.
"""

from collections.abc import Sequence
from dataclasses import replace
from math import fsum
from typing import Any

from heuristics.ipopt import Ipopt
from heuristics.seeding import flat_start
from instances.check.feasibility import check_solution
from instances.deadline import Deadline
from instances.errors import InputError
from instances.formulation import Formulation
from instances.model.instance import Instance, Objective
from instances.schema.wording import listed
from instances.translation import to_solution
from sbb.experiments.generation.demand import draw_consumers
from sbb.experiments.generation.draws import rounded
from sbb.experiments.generation.easing import EASINGS, Easing
from sbb.experiments.generation.recipe import Kind, Recipe, require_count
from sbb.experiments.generation.snapshot import Snapshot, number, read_network, take_snapshot
from sbb.experiments.generation.supply import Plants, Supply, WindFarms
from sbb.options import Options

MOST_MEMBERS = 10_000  # of a family
LEAST_LOSSES = Objective(kind="curtailment", curtailment_price=0.0, loss_price=1.0)


def generate(
    network: object,
    *,
    kind: Kind = Recipe.kind,
    horizon: int = Recipe.horizon,
    flexible: int = Recipe.flexible,
    seed: int = Recipe.seed,
    hardness: float = Recipe.hardness,
    local_solver: str = Options.local_solver,
) -> Instance:
    """A feasible day with flexible loads, in the paper's style. The same arguments give the same instance.

    Args:
        network: Anything that `read` takes, or what it returns.
        kind: "curtailment" or "generation", the paper's two objectives.
        horizon: The number of periods that the day is divided into.
        flexible: The number of flexible loads. If the network has fewer loads, they are split.
        seed: Another seed gives another member of the family.
        hardness: From 0 to 1. It widens the loads' bands, and makes false losses pay in a relaxation.
        local_solver: What finds the feasible points, as in `Options`.
    """
    recipe = Recipe(kind=kind, horizon=horizon, flexible=flexible, seed=seed, hardness=hardness)
    return draw_family(read_network(network), 1, recipe, local_solver)[0]


def generate_family(
    network: object, size: int, *, local_solver: str = Options.local_solver, **recipe: Any
) -> list[Instance]:
    """What `generate` gives for that many seeds, from `seed` on. It takes the same arguments."""
    return draw_family(read_network(network), size, Recipe(**recipe), local_solver)


def draw_family(network: Instance, size: int, recipe: Recipe, local_solver: str) -> list[Instance]:
    require_count("The size of the family", size, 1, MOST_MEMBERS)
    snapshot = take_snapshot(network)
    solver = Ipopt(Deadline(), solver=Options(local_solver=local_solver).registry.local_solver(local_solver))
    return [_Day(snapshot, replace(recipe, seed=recipe.seed + step)).feasible(solver) for step in range(size)]


class _Day:
    def __init__(self, snapshot: Snapshot, recipe: Recipe) -> None:
        self._snapshot = snapshot
        self._recipe = recipe
        self._consumers = draw_consumers(snapshot, recipe)
        load = [
            fsum(max(number(own.peak.p_mw), 0.0) * own.day[t] for own in self._consumers) for t in range(recipe.horizon)
        ]
        self._supply: Supply = (WindFarms if recipe.kind == "curtailment" else Plants)(snapshot, recipe, load)

    def feasible(self, solver: Ipopt) -> Instance:
        return self._whole([self._first_feasible(period, solver) for period in range(self._recipe.horizon)])

    def _first_feasible(self, period: int, solver: Ipopt) -> Easing:
        for easing in EASINGS:
            if _has_a_point(self._period(period, easing), solver):
                return easing
        raise InputError(
            f"{self._snapshot.name}: no feasible point was found for period {period + 1}, neither at the network's own "
            "loads nor at lower ones. Solve the network itself, to see which limits are in the way."
        )

    def _period(self, period: int, easing: Easing) -> Instance:
        """Without the prices, so that the hardness cannot change the answer."""
        return Instance(
            name=self._snapshot.name,
            **self._snapshot.circuit,
            objective=LEAST_LOSSES,
            generators=[unit.model_copy(update={"cost": None}) for unit in self._supply.units([(period, easing)])],
            loads=[own.load([easing.level(own.day[period])]) for own in self._consumers],
        )

    def _whole(self, easings: Sequence[Easing]) -> Instance:
        recipe, snapshot, supply = self._recipe, self._snapshot, self._supply
        periods = list(enumerate(easings))
        hours = rounded(24 / recipe.horizon)
        loads = [
            own.offering([easing.level(own.day[t]) for t, easing in periods], recipe.band, supply.prices, hours)
            for own in self._consumers
        ]
        notes = [
            f"Generated on {snapshot.name} with --kind {recipe.kind} --horizon {recipe.horizon} "
            f"--flexible {recipe.flexible} --seed {recipe.seed} --hardness {recipe.hardness:g}."
        ]
        if eased := [t + 1 for t, easing in periods if easing.swing < 1]:
            notes.append(f"To be feasible, these periods were moved towards the network's own loads: {listed(eased)}.")
        if lowered := [t + 1 for t, easing in periods if easing.scale < 1]:
            notes.append(f"To be feasible, these periods had all their loads lowered: {listed(lowered)}.")
        return Instance(
            name=recipe.name_on(snapshot.name),
            **snapshot.circuit,
            periods=recipe.horizon,
            period_hours=hours,
            objective=supply.objective,
            generators=supply.units(periods),
            loads=loads,
            notes=[*notes, *snapshot.notes],
            assumptions=snapshot.assumptions,
        )


def _has_a_point(period: Instance, solver: Ipopt) -> bool:
    formulation = Formulation(period)
    point = solver.solve(formulation.problem, flat_start(formulation.problem))
    return point is not None and check_solution(period, to_solution(formulation, point)).feasible
