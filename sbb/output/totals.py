"""An operating point's totals by period, which the tables, the workbook and the report share."""

from dataclasses import dataclass

import numpy as np

from instances.arrays import Floats
from instances.check.feasibility import match_rows
from instances.model.instance import Instance
from instances.model.solution import Solution


@dataclass(frozen=True)
class Totals:
    """Each field has one value for each period, and is a column of the table `totals`."""

    load_mw: Floats
    generation_mw: Floats  # of all units but the links to the grid
    import_mw: Floats  # through the grid links at reference buses; negative for exports
    curtailed_mw: Floats
    charge_mw: Floats
    discharge_mw: Floats
    energy_mwh: Floats  # in all storage, at the end of the period
    conversion_loss_mw: Floats  # in charging and discharging
    network_loss_mw: Floats  # in branches, shunts and DC lines

    @classmethod
    def of(cls, instance: Instance, solution: Solution) -> "Totals":
        def total(series: list) -> Floats:
            return np.reshape(np.array(series, dtype=float), (-1, instance.periods)).sum(axis=0) + 0.0

        units = list(zip(instance.generators, match_rows(instance, solution, "generators"), strict=True))
        stores = list(zip(instance.storage, match_rows(instance, solution, "storage"), strict=True))
        references = {bus.id for bus in instance.buses if bus.reference}
        links = {unit.id for unit in instance.generators if unit.grid and unit.bus in references}
        load = total([row.p_mw for row in solution.loads])
        supply = total([row.p_mw for _, row in (*units, *stores)])
        return cls(
            load_mw=load,
            generation_mw=total([row.p_mw for unit, row in units if unit.id not in links]),
            import_mw=total([row.p_mw for unit, row in units if unit.id in links]),
            curtailed_mw=total(list(curtailment(instance, solution).values())),
            charge_mw=total([np.maximum(np.negative(row.p_mw), 0) for _, row in stores]),
            discharge_mw=total([np.maximum(row.p_mw, 0) for _, row in stores]),
            energy_mwh=total([row.energy_mwh for _, row in stores]),
            conversion_loss_mw=total([store.conversion_loss_mw(row.p_mw) for store, row in stores]),
            network_loss_mw=supply - load,
        )

    def energies(self, period_hours: float) -> dict[str, float]:
        """MWh over the whole horizon, by a label for people."""
        powers = {
            "Load": self.load_mw,
            "Generation": self.generation_mw,
            "Imported": np.maximum(self.import_mw, 0),
            "Exported": np.maximum(-self.import_mw, 0),
            "Curtailed": self.curtailed_mw,
            "Network losses": self.network_loss_mw,
            "Charged": self.charge_mw,
            "Discharged": self.discharge_mw,
            "Conversion losses": self.conversion_loss_mw,
        }
        return {label: float(power.sum()) * period_hours for label, power in powers.items()}


def curtailment(instance: Instance, solution: Solution) -> dict[int | str, list[float]]:
    """MW by generator and period, for the units that count; see `Generator.curtailed_mw`."""
    units = zip(instance.generators, match_rows(instance, solution, "generators"), strict=True)
    return {unit.id: lost for unit, row in units if (lost := unit.curtailed_mw(instance.objective, row.p_mw))}
