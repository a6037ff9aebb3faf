"""Makes sure that pypowsybl's own load flow reproduces an exported period."""

import copy
from typing import Any

import numpy as np

from instances.errors import InputError
from instances.model.instance import Instance
from instances.model.solution import Solution
from instances.readers.powsybl_parts.tables import Tables

# Both lie far above what the tolerance of the feasibility check leaves, and far below one step of a tap.
VOLTAGE_TOLERANCE = 1e-4  # per unit, between complex voltages
POWER_TOLERANCE = 1e-3  # of the slack's power, as a share of all generation


def confirm(network: Any, instance: Instance, solution: Solution, period: int) -> None:
    """Raises `InputError` unless the load flow gives the solution in `period`, which counts from 0.

    A load flow can have several solutions. Where a flat start misses this one, it starts from the network's voltages.
    """
    from pypowsybl import loadflow

    generation = sum(abs(row.p_mw[period]) for row in (*solution.generators, *solution.storage))
    for start in (loadflow.VoltageInitMode.UNIFORM_VALUES, loadflow.VoltageInitMode.PREVIOUS_VALUES):
        trial = copy.deepcopy(network)
        settings = loadflow.Parameters(
            voltage_init_mode=start,
            distributed_slack=False,
            component_mode=loadflow.ComponentMode.ALL_CONNECTED,
            provider_parameters={"newtonRaphsonConvEpsPerEq": "1e-8"},
        )
        islands = [own for own in loadflow.run_ac(trial, settings) if own.status == loadflow.ComponentStatus.CONVERGED]
        solved = Tables(trial)
        errors = _voltage_errors(solved, instance, solution, period)
        ours = {solved.buses[bus].bus_id for bus in errors}  # the islands that were left out have slacks too
        slacks = [slack for own in islands for slack in own.slack_bus_results if slack.id in ours]
        surplus = sum(abs(slack.active_power_mismatch) for slack in slacks)
        worst = max(errors, key=errors.__getitem__)
        if np.isinf(errors[worst]):
            fault = f"it finds no voltage for bus {worst}"
        elif errors[worst] > VOLTAGE_TOLERANCE:
            fault = f"the voltage of bus {worst} differs by {errors[worst]:.2g} p.u."
        elif surplus > POWER_TOLERANCE * generation + 1e-6 * instance.base_mva:
            fault = f"the slack's power differs by {surplus:.3g} MW"
        else:
            return
    remedy = "give the network that was solved"
    if any(branch.tap_changer for branch in instance.branches):
        remedy += ". If a table gave positions that are not those of the network's tap changer, state them there"
    raise InputError(f"pypowsybl's load flow does not reproduce period {period + 1}: {fault}; {remedy}")


def _voltage_errors(tables: Tables, instance: Instance, solution: Solution, period: int) -> dict[str, float]:
    """By bus, in per unit, and infinite where the load flow has no voltage. Each island is turned to match ours."""
    ours = {row.id: row.vm[period] * np.exp(1j * np.radians(row.va_deg[period])) for row in solution.buses}
    turns: dict[tuple[int, int], complex] = {}
    errors = {}
    for row in (tables.buses[str(bus.id)] for bus in instance.buses if bus.id in tables.buses):
        theirs = row.v_mag / tables.kv(row.id) * np.exp(1j * np.radians(row.v_angle))
        if not row.bus_id:  # nothing but switches stands there, so pypowsybl does not count it as a bus
            continue
        if np.isnan(theirs):
            errors[row.id] = np.inf
            continue
        island = row.connected_component, row.synchronous_component
        turn = turns.setdefault(island, np.exp(1j * (np.angle(ours[row.id]) - np.angle(theirs))))
        errors[row.id] = float(abs(theirs * turn - ours[row.id]))
    return errors
