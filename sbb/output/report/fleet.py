"""The whole study at a glance: energy totals, the power balance, and all storage as one fleet."""

import numpy as np

from instances.arrays import per_period
from instances.check.feasibility import match_rows
from instances.model.instance import Instance, Storage
from instances.model.renewables import renewables
from instances.model.solution import Solution, StorageState
from sbb.output.phrases import amount, counted, device_name
from sbb.output.report.chart import FULL, HALF, Chart, period_slots
from sbb.output.table import Table
from sbb.output.totals import Totals

MOST_UNITS_DRAWN = 3
NEGLIGIBLE_SHARE = 1e-7  # of the largest energy; less is a solver's rounding


class Fleet:
    def __init__(self, instance: Instance, solution: Solution) -> None:
        self._instance = instance
        self._periods = period_slots(instance)
        self._totals = Totals.of(instance, solution)
        self._energies = self._totals.energies(instance.period_hours)
        stores = zip(instance.storage, match_rows(instance, solution, "storage"), strict=True)
        self._stores = sorted(stores, key=lambda pair: -np.abs(pair[1].p_mw).sum())  # the busiest first
        self._active = [
            pair for pair in self._stores if self._mwh(np.abs(pair[1].p_mw).sum() * instance.period_hours) != "0"
        ]

    def _mwh(self, energy: float) -> str:
        noise = NEGLIGIBLE_SHARE * max(map(abs, self._energies.values()))
        return "0" if abs(energy) <= noise else amount(float(f"{energy:.4g}") if abs(energy) < 100 else energy)

    def figures(self) -> dict[str, str]:
        """MWh by label, without those that the instance has no part for."""
        absent = [label for label in ("Imported", "Exported") if self._mwh(self._energies[label]) == "0"]
        if self._instance.objective.kind != "curtailment" and not renewables(self._instance):
            absent.append("Curtailed")
        if not self._stores:
            absent += ["Charged", "Discharged", "Conversion losses"]
        return {label: self._mwh(energy) for label, energy in self._energies.items() if label not in absent}

    def overview(self) -> list[Chart]:
        if self._instance.periods == 1:
            return []
        totals = self._totals
        supply = {
            "generation": totals.generation_mw,
            "storage": totals.discharge_mw - totals.charge_mw,
            "grid": totals.import_mw,
        }
        styles = {"generation": "series-2", "storage": "series-1", "grid": "series-6"}
        present = [(label, power) for label, power in supply.items() if power.any()]
        chart = Chart("Power balance", "MW", self._periods, FULL, 240)
        chart.stack(present, [styles[label] for label, _ in present])
        if totals.curtailed_mw.any():
            chart.line("available generation", "baseline", totals.generation_mw + totals.curtailed_mw)
        chart.line("load", "main", totals.load_mw)
        if any((power < 0).any() for _, power in present):
            chart.caption = "Bars below zero take power from the network, as in exports and charging."
        return (
            [chart, *self._storage_charts("All storage", self._stores)]
            if len(self._stores) > 1 and self._active
            else [chart]
        )

    def storage_summary(self) -> str:
        charged, discharged, lost = (
            self._mwh(self._energies[label]) for label in ("Charged", "Discharged", "Conversion losses")
        )
        if not self._active:
            return f"Storage is not used: nothing charges or discharges its {counted(len(self._stores), 'unit')}."
        idle = len(self._stores) - len(self._active)
        units = counted(len(self._stores), "unit") + f", of which {idle} idle" * bool(idle)
        return f"{units}: {charged} MWh charged, {discharged} MWh discharged, and {lost} MWh lost in conversion."

    def busiest_units(self) -> list[Chart]:
        pairs = self._active[:MOST_UNITS_DRAWN]
        return [chart for pair in pairs for chart in self._storage_charts(device_name(pair[0]), [pair])]

    def storage_table(self) -> Table:
        hours = self._instance.period_hours
        rows = []
        for store, row in self._active:
            charged = -np.minimum(row.p_mw, 0).sum() * hours
            discharged = np.maximum(row.p_mw, 0).sum() * hours
            lost = store.conversion_loss_mw(row.p_mw).sum() * hours
            energies = map(self._mwh, (charged, discharged, lost))
            rows.append((device_name(store), store.bus, amount(store.capacity_mwh), *energies))
        columns = ("Unit, busiest first", "Bus", "Capacity, MWh", "Charged", "Discharged", "Lost in conversion")
        return Table(columns, rows)

    def _storage_charts(self, title: str, stores: list[tuple[Storage, StorageState]]) -> list[Chart]:
        def limit(field: str) -> np.ndarray:
            return np.sum([per_period(getattr(store, field), len(self._periods), np.inf) for store, _ in stores], 0)

        delivered = np.array([row.p_mw for _, row in stores])
        power = Chart(f"{title}: power", "MW", self._periods, HALF, 180)
        power.span("area", "allowed", "allowed", -limit("charge_mw"), limit("discharge_mw"))
        power.span("bars", "discharge", "series-0", 0.0, delivered.clip(min=0).sum(axis=0))
        power.span("bars", "charge", "series-1", 0.0, delivered.clip(max=0).sum(axis=0))
        if (lost := np.sum([store.conversion_loss_mw(row.p_mw) for store, row in stores], axis=0)).any():
            power.line("conversion losses", "loss", np.where(lost > NEGLIGIBLE_SHARE * lost.max(), lost, np.nan))
        power.caption = f"Bus {stores[0][0].bus}." if len(stores) == 1 else f"The sum of {len(stores):,} units."
        # A fleet often uses a small part of its limits, which would then flatten the bars.
        if 0 < (used := np.abs(delivered).sum(axis=0).max()) < limit("charge_mw").max() / 3:
            power.window = (-used, used)
            power.caption += " The limits lie off the scale."
        energy = Chart(f"{title}: energy", "MWh", self._periods, HALF, 180)
        energy.span("area", "capacity", "allowed", 0.0, limit("capacity_mwh"))
        energy.line("stored", "main", np.sum([row.energy_mwh for _, row in stores], axis=0))
        initial = sum(row.energy_mwh[-1] if store.cyclic else store.initial_mwh for store, row in stores)
        energy.caption = f"At the end of each period, from {amount(initial)} MWh at the start."
        return [power, energy]
