"""The operating point that a solved MATPOWER case stores, as a starting point."""

import os
from collections import defaultdict
from pathlib import Path

from instances.devices.dc_line import DcLineState
from instances.errors import InputError
from instances.model.instance import Generator, Id, Instance, Series
from instances.model.solution import (
    BranchDecision,
    BusState,
    GeneratorState,
    LoadState,
    ShuntState,
    Solution,
    StorageState,
)
from instances.readers.files import blaming, read_bytes
from instances.readers.matpower_case import load_case
from instances.readers.matpower_columns import NONE
from instances.readers.matpower_dc_lines import dc_line_id
from instances.readers.matpower_generators import generator_id
from instances.readers.matpower_table import Table
from instances.schema.setting import branch_ids
from instances.schema.wording import listed


def read_start(path: str | os.PathLike[str], instance: Instance) -> Solution:
    """The case's VM, VA, PG and QG in every period. Loads keep their baseline, and devices that it lacks are idle."""
    periods = instance.periods
    with blaming(path):
        case = load_case(Path(path), read_bytes(Path(path)))
        buses = _bus_states(case.bus, instance)
        outputs = _outputs(case.gen.where(case.gen["GEN_STATUS"] > 0), instance.generators)
        dc_lines = _dc_line_states(case.optional_table("dcline", min_width=3), instance)

    def spread(series: Series) -> list[float]:
        return series if isinstance(series, list) else [series] * periods

    idle = (0.0, 0.0)
    solution = Solution(
        buses=buses,
        generators=[
            GeneratorState(
                id=unit.id,
                p_mw=spread(p),
                q_mvar=spread(q),
                on=[unit.id in outputs] * periods if unit.commitment else None,
            )
            for unit in instance.generators
            for p, q in [outputs.get(unit.id, idle)]
        ],
        loads=[
            LoadState(
                id=load.id,
                p_mw=spread(load.p_mw),
                q_mvar=spread(load.q_mvar),
                activated=None if load.flexibility is None else False,
            )
            for load in instance.loads
        ],
        storage=[
            StorageState(id=unit.id, p_mw=spread(0.0), q_mvar=spread(0.0), energy_mwh=spread(unit.initial_mwh))
            for unit in instance.storage
        ],
        shunts=[ShuntState(id=shunt.id, position=[shunt.initial or 0] * periods) for shunt in instance.shunts],
        dc_lines=dc_lines,
    )
    # Flows follow from the voltages, so a start needs only the branches' decisions.
    return solution.model_copy(update={"branches": _branch_decisions(case.branch, instance)})


def _dc_line_states(table: Table, instance: Instance) -> list[DcLineState]:
    columns = zip(table.numbers("PF"), table.numbers("QF"), table.numbers("QT"), strict=True)
    stored: dict[Id, tuple[float, ...]] = dict(zip(map(dc_line_id, table.rows.tolist()), columns, strict=True))
    states = []
    for line in instance.dc_lines:
        p, q_from, q_to = ([value] * instance.periods for value in stored.get(line.id, (0.0, 0.0, 0.0)))
        states.append(DcLineState(id=line.id, p_from_mw=p, q_from_mvar=q_from, q_to_mvar=q_to))
    return states


def _branch_decisions(table: Table, instance: Instance) -> list[BranchDecision]:
    """Switches follow the case's status, and taps stay at their present position."""
    closed: dict[Id, bool] = dict(zip(table.rows.tolist(), (table["BR_STATUS"] != 0).tolist(), strict=True))
    return [
        BranchDecision(
            id=name,
            position=[branch.tap_changer.initial or 0] * instance.periods if branch.tap_changer else None,
            closed=closed.get(name, branch.switch.closed) if branch.switch else None,
        )
        for name, branch in zip(branch_ids(instance), instance.branches, strict=True)
    ]


def _bus_states(bus: Table, instance: Instance) -> list[BusState]:
    bus = bus.where(bus["BUS_TYPE"] != NONE)
    columns = zip(bus.integers("BUS_I"), bus.numbers("VM"), bus.numbers("VA"), strict=True)
    voltages = {str(number): (vm, va) for number, vm, va in columns}
    if missing := [own.id for own in instance.buses if str(own.id) not in voltages]:
        raise InputError(f"has no voltage for bus {listed(missing)} of {instance.name}; give a case of that network")
    known = {str(name) for own in instance.buses for name in (own.id, *own.merged)}
    if foreign := [number for number in voltages if number not in known]:
        raise InputError(f"has bus {listed(foreign)}, which {instance.name} lacks; give a case of that network")
    return [
        BusState(id=own.id, vm=[vm] * instance.periods, va_deg=[va] * instance.periods)
        for own in instance.buses
        for vm, va in [voltages[str(own.id)]]
    ]


def _outputs(gen: Table, generators: list[Generator]) -> dict[Id, tuple[float, float]]:
    """Pairs rows with generators of the same bus: by id where that fits, and otherwise in order."""
    rows: defaultdict[str, dict[Id, tuple[float, float]]] = defaultdict(dict)
    for row, bus, p, q in zip(gen.rows, gen.integers("GEN_BUS"), gen.numbers("PG"), gen.numbers("QG"), strict=True):
        rows[str(bus)][generator_id(row)] = (p, q)
    outputs = {unit.id: rows[str(unit.bus)].pop(unit.id) for unit in generators if unit.id in rows[str(unit.bus)]}
    for unit in generators:
        if unit.id not in outputs and (left := rows[str(unit.bus)]):
            outputs[unit.id] = left.pop(next(iter(left)))
    return outputs
