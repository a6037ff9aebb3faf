"""What a user should know about a solution, beyond its cost and its feasibility."""

import numpy as np

from instances.arrays import Mask, per_period
from instances.check.feasibility import checking_base, match_rows, match_scenarios
from instances.check.rules import conversion_losses
from instances.model.instance import Instance
from instances.model.scenarios import scenarios_of
from instances.model.solution import Solution

NEGLIGIBLE_SHARE = 1e-3  # of the largest power of any storage unit
PRICE_STORAGE_LOSSES = " To stop that, set --storage-loss-price"


def remarks_on(instance: Instance, solution: Solution) -> list[str]:
    notes = map(_waste_note, scenarios_of(instance), match_scenarios(instance, solution))
    places = [f"Scenario {scenario.id}: " for scenario in instance.scenarios] or [""]
    remarks = [next((place + note for place, note in zip(places, notes, strict=True) if note), None)]
    return [remark for remark in remarks if remark]


def _waste_note(instance: Instance, solution: Solution) -> str | None:
    """Says so if storage discharges while other units charge or power is curtailed, and its losses are too cheap."""
    if not instance.storage:
        return None
    p = np.array([row.p_mw for row in match_rows(instance, solution, "storage")])
    losses = np.array([conversion_losses(store, own) for store, own in zip(instance.storage, p, strict=True)])
    least = max(NEGLIGIBLE_SHARE * np.abs(p).max(), 1e-6 * checking_base(instance))
    goal = instance.objective
    price = per_period(goal.price_of_storage_losses(), instance.periods)
    too_cheap = (price <= 0) | (price < per_period(goal.curtailment_price, instance.periods, 0.0))
    discharges_at_a_loss = (p > least) & losses.any(axis=1, keepdims=True)
    surplus = (p < -least).any(axis=0) | _curtails(instance, solution, least)
    wasteful = discharges_at_a_loss.any(axis=0) & surplus & too_cheap
    if not wasteful.any():
        return None
    lost = losses.sum() * instance.period_hours
    remedy = "at or above the curtailment price" if goal.kind == "curtailment" else "at what the energy is worth"
    return (
        f"Storage loses {lost:.3g} MWh in charging and discharging. In {wasteful.sum()} of {instance.periods} periods "
        "it discharges while other units charge or power is curtailed, which suggests that it wastes energy because "
        f"those losses are {'too cheap' if price.any() else 'free'}.{PRICE_STORAGE_LOSSES} "
        f"(storage_loss_price in the objective) {remedy}."
    )


def _curtails(instance: Instance, solution: Solution, least_mw: float) -> Mask:
    """By period, whether curtailment is being paid for."""
    curtailed = np.zeros(instance.periods)
    for unit, row in zip(instance.generators, match_rows(instance, solution, "generators"), strict=True):
        if not unit.grid:
            curtailed += per_period(unit.pmax_mw, instance.periods, np.inf) - row.p_mw
    return (curtailed > least_mw) & (per_period(instance.objective.curtailment_price, instance.periods, 0.0) > 0)


def widening_note(widening: float) -> str:
    return (
        "Some limits can be kept only to within the tolerance of the feasibility check, as after rounding. "
        f"So the search widened all limits by {widening:.0e} per unit. The bound holds for the stated limits too."
    )


def plugins_note(names: list[str]) -> str:
    whose = f"the plugin {names[0]}" if len(names) == 1 else f"the plugins {', '.join(names)}"
    return f"The proof rests on {whose}. sbb cannot check that a plugin's constraints, cuts or bounds are valid."
