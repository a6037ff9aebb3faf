"""The loads of a generated instance: their days, which of them are flexible, and their fees."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from math import fsum

from instances.model.instance import Flexibility, Id, Load
from sbb.experiments.generation.draws import Draws, rounded
from sbb.experiments.generation.recipe import Recipe
from sbb.experiments.generation.snapshot import Snapshot, number

FEES = (0.2, 1.2)  # shares of what the activation would save if it were the only one, and the network had no limits
LEAST_SAVING = 0.01  # of the dearest price on the energy that may move, so that no activation is free


@dataclass(frozen=True)
class Consumer:
    peak: Load
    day: list[float]  # by period, as a share of the peak
    fee_share: float | None  # None if it is not flexible

    def load(self, levels: Sequence[float]) -> Load:
        """At these shares of its peak, and without flexibility."""
        powers = {
            name: [rounded(number(getattr(self.peak, name)) * level) for level in levels] for name in ("p_mw", "q_mvar")
        }
        return self.peak.model_copy(update=powers)

    def offering(self, levels: Sequence[float], band: float, prices: Sequence[float], hours: float) -> Load:
        """With its flexibility, if it has any. `prices` estimate what a further MWh of load costs in each period."""
        load = self.load(levels)
        if self.fee_share is None:
            return load
        assert isinstance(load.p_mw, list)
        movable = [band * hours * power for power in load.p_mw]
        # Load moves from the periods above some price to those under it. By duality, that price minimises this sum.
        saving = min(
            fsum(own * abs(price - pivot) for own, price in zip(movable, prices, strict=True)) for pivot in prices
        )
        saving = max(saving, LEAST_SAVING * max(map(abs, prices)) * fsum(movable))
        flexibility = Flexibility(
            fee=rounded(self.fee_share * saving, 4),
            pmin_mw=[rounded((1 - band) * power) for power in load.p_mw],
            pmax_mw=[rounded((1 + band) * power) for power in load.p_mw],
        )
        return load.model_copy(update={"flexibility": flexibility})


def draw_consumers(snapshot: Snapshot, recipe: Recipe) -> list[Consumer]:
    """The flexibility is dealt round the loads in a random order. One that gets several shares is split that often."""
    days = Draws(recipe.seed, "loads")
    fees = Draws(recipe.seed, "fees")
    order = Draws(recipe.seed, "flexible").shuffled(load.id for load in snapshot.loads if number(load.p_mw) > 0)
    shares = Counter(order[turn % len(order)] for turn in range(recipe.flexible))
    taken = {str(load.id) for load in snapshot.loads}
    return [
        Consumer(part, days.demand(recipe.horizon), fees.between(*FEES) if shares[load.id] else None)
        for load in snapshot.loads
        for part in _split(load, shares[load.id], taken)
    ]


def _split(load: Load, parts: int, taken: set[str]) -> list[Load]:
    if parts <= 1:
        return [load]
    powers = {"p_mw": number(load.p_mw) / parts, "q_mvar": number(load.q_mvar) / parts}
    return [load.model_copy(update=powers | {"id": new_id(f"{load.id}-{k + 1}", taken)}) for k in range(parts)]


def new_id(wanted: str, taken: set[str]) -> Id:
    while wanted in taken:
        wanted += "'"
    taken.add(wanted)
    return wanted
