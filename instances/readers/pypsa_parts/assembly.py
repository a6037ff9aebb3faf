"""What the conversions of PyPSA's devices share: the length of a period, prices, and the constraints that they add."""

from typing import Any

import numpy as np

from instances.arrays import Floats
from instances.devices.constraint import Constraint, Term
from instances.errors import InputError
from instances.model.instance import DcLine, Generator, Storage
from instances.readers.pypsa_parts.circuit import Circuit
from instances.readers.pypsa_parts.components import Component, Components, compact, varies
from instances.readers.remarks import Remarks


class Assembly:
    def __init__(self, components: Components, nameplate: bool, with_costs: bool, remarks: Remarks) -> None:
        self.components = components
        self.periods = components.periods
        self.with_costs = with_costs
        self.remarks = remarks
        self.circuit = Circuit(components, nameplate, remarks)
        elapsed = components.weighting("stores")
        self.hours = float(elapsed.mean() if varies(elapsed) else elapsed[0]) or 1.0
        self._cost_factor = components.weighting("objective") / self.hours * with_costs
        self.generators: list[Generator] = []
        self.storage: list[Storage] = []
        self.dc_lines: list[DcLine] = []
        self.constraints: list[Constraint] = []

    def price(self, own: Component, attribute: str) -> Floats:
        """The price that, over a period of ours, costs what PyPSA's does over its weighted snapshot."""
        return own.series(attribute, 0.0) * self._cost_factor

    def fixed_q(self, own: Component) -> Floats:
        """What it injects by its q_set."""
        return own.series("q_set") * own.number("sign") * self.circuit.is_ac(own.text("bus"))

    def term(self, table: str, key: str, field: str, weight: Floats | float = 1.0, previous: bool = False) -> Term:
        weights = compact(np.broadcast_to(weight, self.periods))
        return Term(table=table, id=key, field=field, weight=weights, previous=previous)

    def limit(self, key: str, terms: list[Term], low: Any = np.nan, high: Any = np.nan) -> None:
        """Adds a constraint for each period, if it limits any. NaN is no limit."""
        low = np.broadcast_to(np.where(np.isnan(low), -np.inf, low), self.periods)
        high = np.broadcast_to(np.where(np.isnan(high), np.inf, high), self.periods)
        if (low > high).any():
            raise InputError(f"{key}: the values contradict each other in snapshot {(low > high).argmax() + 1}")
        if np.isfinite(low).any() or np.isfinite(high).any():
            used = [term for term in terms if term.weight != 0]
            self.constraints.append(
                Constraint(id=key, terms=used, min=compact(low), max=compact(high), each_period=True)
            )
