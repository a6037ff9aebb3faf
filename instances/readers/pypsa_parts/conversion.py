"""A whole PyPSA network as an instance."""

import math
from collections import defaultdict
from contextlib import nullcontext
from itertools import zip_longest
from typing import Any

import numpy as np

from instances.devices.contract import peak
from instances.errors import InputError
from instances.formulated.implied_limits import withdrawal_limits
from instances.model.instance import Assumption, Cost, Generator, Id, Instance, Load, Storage
from instances.model.scenarios import Scenario
from instances.model.validation import check_bus_count
from instances.physics.network import Network
from instances.readers.origins import Origins, Scaled
from instances.readers.pypsa_parts.assembly import Assembly
from instances.readers.pypsa_parts.attributes import check_attributes, check_network
from instances.readers.pypsa_parts.circuit import BASE_MVA, Circuit
from instances.readers.pypsa_parts.components import (
    UNNAMED_SNAPSHOT,
    Components,
    compact,
    scenario_names,
    snapshot_labels,
    varies,
)
from instances.readers.pypsa_parts.global_constraints import add_global_constraint
from instances.readers.pypsa_parts.links import add_link
from instances.readers.pypsa_parts.stores import add_storage
from instances.readers.pypsa_parts.units import add_generator, technology
from instances.readers.remarks import Remarks
from instances.schema.requirements import inside
from instances.schema.wording import listed

_SAME_IN_ALL = {"buses": "bus", "branches": "branch", "constraints": "constraint"}


def convert(network: Any, name: str | None, nameplate: bool, with_costs: bool) -> Instance:
    check_network(network)
    names, remarks = scenario_names(network), Remarks()

    def cases(with_dc_lines: bool) -> list[Instance]:
        converted = []
        for scenario in names or [""]:
            with inside(f"scenario {scenario!r}") if names else nullcontext():
                assembly = Assembly(Components(network, scenario), nameplate, with_costs, remarks)
                converted.append(_instance(assembly, name or str(network.name), with_dc_lines))
        return converted

    first, *others = found = cases(with_dc_lines=True)
    if any(own.dc_lines != first.dc_lines for own in others):  # a scenario may change only generators
        first, *others = found = cases(with_dc_lines=False)
    if not any(map(_has_prices, found)):  # then nothing says what to minimise
        free = [[unit.model_copy(update={"cost": None}) for unit in own.generators] for own in found]
        first, *others = found = [own.changed(generators=units) for own, units in zip(found, free, strict=True)]
    for scenario, own in zip(names[1:], others, strict=True):
        _require_same_network(first, own, f"the scenarios {names[0]!r} and {scenario!r}")
    weights = network.scenario_weightings["weight"].tolist()
    scenarios = [
        Scenario(id=key, weight=weight).differing(first, own)
        for key, weight, own in zip(names, weights, found, strict=False)
    ]
    notes = _notes_on_weights(network, first.period_hours, with_costs)
    notes.append("Voltage setpoints do not constrain the OPF. A unit that is Slack or PV has free Q.")
    remarks.write(notes)
    return first.changed(scenarios=scenarios, notes=notes + first.notes)


def _instance(assembly: Assembly, name: str, with_dc_lines: bool) -> Instance:
    components = assembly.components
    check_bus_count(len(components.buses))
    check_attributes(components, assembly.remarks)
    for unit in components.active("Generator"):
        add_generator(assembly, unit)
    for link in components.active("Link", "Process"):
        add_link(assembly, link, with_dc_lines)
    for store in components.active("StorageUnit", "Store"):
        add_storage(assembly, store)
    for constraint in components.every("GlobalConstraint"):
        add_global_constraint(assembly, constraint)
    loads = [
        Load(
            id=load.id,
            bus=load.text("bus"),
            p_mw=compact(-load.number("sign") * load.series("p_set")),
            q_mvar=compact(-assembly.fixed_q(load)),
        )
        for load in components.active("Load")
    ]
    labels = snapshot_labels(components.network)
    instance = Instance(
        name=name,
        base_mva=BASE_MVA,
        periods=assembly.periods,
        period_hours=assembly.hours,
        period_labels=None if labels == [UNNAMED_SNAPSHOT] else labels,
        buses=assembly.circuit.buses,
        branches=assembly.circuit.branches,
        generators=assembly.generators,
        loads=loads,
        storage=assembly.storage,
        dc_lines=assembly.dc_lines,
        constraints=assembly.constraints,
    )
    return _with_finite_q(instance, assembly.remarks)


def _with_finite_q(instance: Instance, remarks: Remarks) -> Instance:
    """Two units with free Q at one bus can pass any amount to each other, and one that may be off needs a limit.

    It gets all that the network and the other devices there can take, so that it could serve the bus alone.
    """
    free: defaultdict[Any, int] = defaultdict(int)
    fixed: defaultdict[Any, float] = defaultdict(float)
    units: list[Generator | Storage] = [*instance.generators, *instance.storage]
    for unit in units:
        if unit.qmax_mvar is None:
            free[unit.bus] += 1
        else:
            fixed[unit.bus] += max(peak(unit.qmin_mvar), peak(unit.qmax_mvar))
    for load in instance.loads:
        fixed[load.bus] += peak(load.q_mvar)
    crowded = {
        unit.id for unit in instance.generators if unit.commitment and unit.qmax_mvar is None and free[unit.bus] > 1
    }
    if not crowded:
        return instance
    withdrawals = withdrawal_limits(Network.of(instance, BASE_MVA)) * BASE_MVA
    reach = {bus.id: own + fixed[bus.id] for bus, own in zip(instance.buses, withdrawals.tolist(), strict=True)}

    def limited(unit: Generator) -> Generator:
        remarks.add("These committable units share a bus, so their Q is limited to what it can take", str(unit.id))
        return unit.model_copy(update={"qmin_mvar": -reach[unit.bus], "qmax_mvar": reach[unit.bus]})

    return instance.changed(generators=[limited(unit) if unit.id in crowded else unit for unit in instance.generators])


def _has_prices(instance: Instance) -> bool:
    fees = [(own.startup_cost, own.shutdown_cost) for unit in instance.generators if (own := unit.commitment)]
    prices = [
        price
        for own in instance.storage
        for price in (own.cycle_cost, own.linear_cost, own.holding_cost, own.spill_cost)
    ]
    prices += [line.linear_cost for line in instance.dc_lines]
    return any(unit.cost != Cost() for unit in instance.generators) or any(map(any, fees)) or any(map(peak, prices))


def _require_same_network(first: Instance, other: Instance, which: str) -> None:
    for table in ("generators", "loads", "storage"):
        if odd := {own.id for own in first.table(table)} ^ {own.id for own in other.table(table)}:
            raise InputError(f"{which} differ in whether these are active: {listed(sorted(odd))}; set their power to 0")
    for table, noun in _SAME_IN_ALL.items():
        for one, two in zip_longest(getattr(first, table), getattr(other, table)):
            if one != two:
                raise InputError(
                    f"{which} differ in the {noun} {(one or two).id!r}, and sbb has the same in all; "
                    "make them agree, or solve each network.get_scenario(name) alone"
                )


def _notes_on_weights(network: Any, hours: float, with_costs: bool) -> list[str]:
    weights = network.snapshot_weightings[["objective", "stores", "generators"]].to_numpy(dtype=float)
    if (weights == hours).all():
        return []
    if not with_costs:
        return [Assumption(f"This objective counts each snapshot as {hours:g} h, whatever its weighting.", "costs")]
    return [f"Totals and prices count each snapshot as {hours:g} h. Costs and limits on energy keep their weightings."]


def first_scenario(network: Any) -> Components:
    return Components(network, next(iter(scenario_names(network)), None))


def buses_without_limits(network: Any) -> set[str]:
    components = first_scenario(network)
    wired = (components.buses[name] for name in Circuit(components, True, Remarks()).wired)
    return {
        bus.name
        for bus in wired
        if not bus.number("v_mag_pu_min") or math.isinf(bus.number("v_mag_pu_max", finite=False))
    }


def origins_of(network: Any) -> Origins:
    components = first_scenario(network)
    weather = [(unit, kind) for unit in components.active("Generator") if (kind := technology(unit))]
    scaled: dict[Id, Scaled] = {}
    for unit, _ in weather:
        size, shares = unit.number("p_nom", finite=False) * unit.number("sign"), unit.series("p_max_pu", finite=False)
        if 0 < size < np.inf and not varies(shares):
            scaled[unit.id] = Scaled(size, 0.0, float(shares[0]), curtailable=True)
    return Origins(
        technologies={unit.id: kind for unit, kind in weather},
        scaled=scaled,
        kv={name: bus.number("v_nom") for name, bus in components.buses.items()},
    )
