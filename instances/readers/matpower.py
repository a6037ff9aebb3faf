"""MATPOWER cases. Ids: a bus has its number, a branch its row, a generator `gen<row>`, a load `load<bus>`."""

import math
from typing import Any

import numpy as np

from instances.errors import InputError
from instances.model.instance import Assumption, Instance, Unserved
from instances.physics.graphs import components
from instances.readers.controls import NO_CONTROLS, Controls
from instances.readers.matpower_branches import branch_rows
from instances.readers.matpower_case import Case
from instances.readers.matpower_columns import NONE, PQ, PV, REF
from instances.readers.matpower_costs import cost_fields, fuelled_rows
from instances.readers.matpower_dc_lines import dc_line_rows
from instances.readers.matpower_extras import shunt_conductances
from instances.readers.matpower_generators import DispatchableLoads, generator_id, generator_rows
from instances.readers.matpower_names import names_by_row, technologies
from instances.readers.matpower_switches import switch_rows
from instances.readers.matpower_table import Column, Table
from instances.readers.origins import Origins
from instances.schema.islands import islands
from instances.schema.wording import listed

_INPUT_COLUMNS = {"bus": 13, "gen": 21, "branch": 13}


def from_case(
    case: Case,
    name: str,
    *,
    dispatchable_loads: DispatchableLoads,
    with_costs: bool,
    controls: Controls = NO_CONTROLS,
) -> Instance:
    """The case as one period of an hour. Without `with_costs`, gencost is neither read nor checked."""
    notes = [*case.notes, "The stored voltages, outputs and set points (VM, VA, PG, QG, VG) do not constrain the OPF."]
    switchable = (case.gen["PMAX"] > 0) & ("commitment" in controls)  # not condensers or dispatchable loads
    connected, running, closed = _in_service(case, switchable, "switches" in controls, notes)
    for table in (case.bus, case.gen, case.branch):
        if table.cells[:, (used := _INPUT_COLUMNS[table.name]) :].any():
            notes.append(f"Columns after {used} of mpc.{table.name} count as results, and are not used.")
    bus = case.bus.where(connected)
    generators = generator_rows(case.gen.where(running), dispatchable_loads, case.from_pglib, notes)
    if "gencost" in case.fields and not with_costs:
        notes.append("mpc.gencost is not used: the objective prices only curtailment and losses.")
    elif generators and len(gencost := Table.of("gencost", case.fields.get("gencost", np.zeros((0, 0))), min_width=4)):
        for generator, costs in zip(generators, cost_fields(gencost, running, switchable, notes), strict=True):
            generator.update(costs)
    _add_commitment(case.gen.where(running), switchable[running], generators, notes)
    conductances = shunt_conductances(case.fields, case.branch, closed, notes)
    fields: dict[str, Any] = {
        "buses": _bus_rows(bus),
        "branches": branch_rows(case.branch.where(closed), conductances[closed], notes),
        "generators": generators,
        "loads": _load_rows(bus),
        "dc_lines": dc_line_rows(case, bus["BUS_I"], with_costs, notes),
    }
    _add_names(case, bus, fields["buses"], notes)
    _add_names(case, case.gen.where(running), generators, notes)
    _add_names(case, case.branch.where(closed), fields["branches"], notes)
    renewable = case_origins(case).technologies
    fuelled = set() if with_costs else _fuelled(case)
    for unit in generators:
        unit["renewable"] = unit["id"] in renewable or (False if unit["id"] in fuelled else None)
    fields["unserved"] = _unserved(case.bus.where(~connected))
    if "switches" in controls:
        _add_switches(case.branch.where(closed), fields["branches"], notes)
    fields["branches"] += switch_rows(case, bus["BUS_I"], "switches" in controls, notes)
    _hold_references(bus, fields["buses"], fields["branches"], notes)
    sides = ("angmin_deg", "angmax_deg")
    if any(math.isfinite(row.get(side, math.inf)) for row in fields["branches"] for side in sides):
        fields["plain_angles"] = True
        # A closed switch has no limits of its own, but it cannot take up a full turn.
        fields["branches"] = [{"angmin_deg": -180.0, "angmax_deg": 180.0} | row for row in fields["branches"]]
    instance = Instance(name=name, base_mva=case.base_mva, notes=notes, **fields)
    _check_islands(instance)
    return instance


def _fuelled(case: Case) -> set[str]:
    """The units that burn fuel. With their costs dropped, a profile would make them look like wind."""
    try:
        gencost = Table.of("gencost", case.fields.get("gencost", np.zeros((0, 0))), min_width=4)
    except InputError:  # costs that are not used must not stop a case
        return set()
    return set(map(generator_id, fuelled_rows(gencost, len(case.gen)))) if len(gencost) else set()


def case_origins(case: Case) -> Origins:
    kv = zip(case.bus.integers("BUS_I"), case.bus["BASE_KV"].tolist(), strict=True)
    return Origins(
        technologies={generator_id(row): kind for row, kind in technologies(case).items()},
        kv={bus: own for bus, own in kv if 0 < own < math.inf},
    )


def completed_case(study: Instance, case: Case) -> Instance:
    """The last step of reading. `study` has the user's tables applied, which may supply what the case lacks."""
    unlimited = [bus.id for bus in study.buses if bus.vmax is None]
    case.bus.refuse(
        (case.bus["VMAX"] == 0) & np.isin(case.bus["BUS_I"], unlimited),
        "give a positive limit in per unit, or Inf for none, or set it in a row of type 'voltage' in the units table",
        "VMAX",
    )
    ramping = np.any([case.gen[column] > 0 for column in ("RAMP_AGC", "RAMP_10", "RAMP_30")], axis=0)
    free = {unit.id for unit in study.generators if unit.ramp_mw_per_hour is None and unit.pmin_mw != unit.pmax_mw}
    ramping &= np.array([generator_id(row) in free for row in case.gen.rows.tolist()], dtype=bool)
    if study.periods > 1 and ramping.any():
        study.assume(
            f"The ramp rates of {case.gen.cite(ramping)} do not limit the change between periods; "
            "'ramp [MW/h]' in the units table does."
        )
    return study


def _unserved(isolated: Table) -> list[Unserved]:
    loaded = isolated.where(isolated["PD"] > 0)
    if not len(loaded):
        return []
    cause = "the case marks what stands there as isolated (type 4)"
    return [Unserved(buses=[*loaded.integers("BUS_I")], p_mw=sum(loaded.numbers("PD")), cause=cause)]


def _add_commitment(gen: Table, switchable: Column, generators: list[dict[str, Any]], notes: list[str]) -> None:
    for unit, status, is_switchable in zip(generators, gen["GEN_STATUS"], switchable, strict=True):
        if is_switchable:
            unit["commitment"] = unit.get("commitment", {}) | {"initially_on": bool(status > 0)}
    if switchable.any():
        freedom = "may be switched off and on, with no minimum times unless the units table gives some"
        notes.append(Assumption(f"These units {freedom}: {gen.cite(switchable)}."))
    if (idle := switchable & (gen["GEN_STATUS"] <= 0)).any():
        notes.append(f"Units with a status of 0 are off at first, and may be started: {gen.cite(idle)}.")


def _add_switches(branch: Table, branches: list[dict[str, Any]], notes: list[str]) -> None:
    is_open = branch["BR_STATUS"] == 0
    for row, open_now in zip(branches, is_open.tolist(), strict=True):
        row["switch"] = {"closed": not open_now}
    present = f" Open at present: {branch.cite(is_open)}." * bool(is_open.any())
    notes.append(f"Every branch may open or close, at no cost.{present}")


def _in_service(case: Case, startable: Column, closable: bool, notes: list[str]) -> tuple[Column, Column, Column]:
    """Which buses, generators and branches count, by the rules of ext2int, and those that a decision may bring in."""
    bus, gen, branch = case.bus, case.gen, case.branch
    is_repeat = np.ones(len(bus), dtype=bool)
    is_repeat[np.unique(bus.integers("BUS_I"), return_index=True)[1]] = False
    bus.refuse(is_repeat, "this is a duplicate of an earlier row's number, so give each bus its own", "BUS_I")
    bus.refuse(~np.isin(bus["BUS_TYPE"], (PQ, PV, REF, NONE)), "use 1, 2, 3 (reference) or 4 (isolated)", "BUS_TYPE")
    for table, column in ((gen, "GEN_BUS"), (branch, "F_BUS"), (branch, "T_BUS")):
        table.refuse(~np.isin(table[column], bus["BUS_I"]), "mpc.bus has no such bus, so add or correct it", column)
    gen.refuse(np.isnan(gen["GEN_STATUS"]), "use 1 (in service) or 0", "GEN_STATUS")
    # makeYbus would multiply the admittance by any other status.
    branch.refuse(~np.isin(branch["BR_STATUS"], (0, 1)), "use 1 (in service) or 0", "BR_STATUS")

    connected = bus["BUS_TYPE"] != NONE
    isolated = bus["BUS_I"][~connected].astype(np.int64)
    if len(isolated):
        notes.append(f"Isolated buses (type 4) are left out with all that is attached to them: {listed(isolated)}.")
    if (stranded := (gen["GEN_STATUS"] > 0) & np.isin(gen["GEN_BUS"], isolated)).any():
        notes.append(Assumption(f"Units at isolated buses (type 4) are left out: {gen.cite(stranded)}."))
    running = ((gen["GEN_STATUS"] > 0) | startable) & ~np.isin(gen["GEN_BUS"], isolated)
    closed = (
        ((branch["BR_STATUS"] == 1) | closable)
        & ~np.isin(branch["F_BUS"], isolated)
        & ~np.isin(branch["T_BUS"], isolated)
    )
    notes += [
        f"Out of service and left out: {table.cite(~kept)}."
        for table, kept in ((gen, running), (branch, closed))
        if not kept.all()
    ]
    if not closable and (branch["BR_STATUS"] == 0).any():
        notes.append("Branches stay as the case has them; --controls switches lets them open and close.")
    return connected, running, closed


def _add_names(case: Case, table: Table, rows: list[dict[str, Any]], notes: list[str]) -> None:
    """`table` holds the case's rows that are kept."""
    names = names_by_row(case, getattr(case, table.name), notes)
    for number, row in zip(table.rows.tolist(), rows, strict=True):
        row["name"] = names.get(number)


def _bus_rows(bus: Table) -> list[dict[str, Any]]:
    bus.refuse(bus["VMAX"] < 0, "give a positive limit in per unit, or Inf for none", "VMAX")
    columns: dict[str, list[Any]] = {
        "id": bus.integers("BUS_I"),
        "vmin": bus.limits("VMIN", -math.inf),
        "vmax": [limit or None for limit in bus.limits("VMAX", math.inf)],  # `completed_case` sees to a 0
        "reference": (bus["BUS_TYPE"] == REF).tolist(),
        "gs_mw": bus.numbers("GS"),
        "bs_mvar": bus.numbers("BS"),
    }
    return [dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)]


def _hold_references(bus: Table, buses: list[dict[str, Any]], branches: list[dict[str, Any]], notes: list[str]) -> None:
    """opf_setup fixes the angle of every reference bus at its VA. That matters only where an island has several."""
    position = {row["id"]: k for k, row in enumerate(buses)}
    fr, to = (np.array([position[row[end]] for row in branches], dtype=np.intp) for end in ("from", "to"))
    island, is_reference = components(len(buses), fr, to), bus["BUS_TYPE"] == REF
    held = is_reference & (np.bincount(island, is_reference)[island] > 1)
    if held.any():
        for k, angle in zip(np.flatnonzero(held), bus.where(held).numbers("VA"), strict=True):
            buses[k]["va_deg"] = angle
        notes.append(f"Reference buses of one island keep the angles between them that VA gives: {bus.cite(held)}.")


def _load_rows(bus: Table) -> list[dict[str, Any]]:
    return [
        {"id": f"load{number}", "bus": number, "p_mw": p, "q_mvar": q}
        for number, p, q in zip(bus.integers("BUS_I"), bus.numbers("PD"), bus.numbers("QD"), strict=True)
        if p or q
    ]


def _check_islands(instance: Instance) -> None:
    sources = {unit.bus for unit in instance.generators} | {
        load.bus for load in instance.loads if np.less(load.p_mw, 0)
    }
    sources |= {bus for line in instance.dc_lines for bus in (line.from_bus, line.to_bus)}
    loaded = {load.bus for load in instance.loads}
    parts = islands(instance.buses, instance.branches)
    for island in parts:
        numbers = [bus.id for bus in island]
        if sources.isdisjoint(numbers) and not loaded.isdisjoint(numbers):
            raise InputError(
                f"the island of bus{'es' * (len(numbers) > 1)} {listed(numbers)} has load but no generator in "
                "service; put a branch or generator into service, or give its buses type 4 to leave them out"
            )
    if len(parts) > 1:
        instance.notes.append(f"The network falls into {len(parts)} islands, which are all solved.")
    if unanchored := [island[0].id for island in parts if not any(bus.reference for bus in island)]:
        instance.notes.append(f"The island of each of these buses has no reference bus: {listed(unanchored)}.")
