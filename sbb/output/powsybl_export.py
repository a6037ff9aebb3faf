"""One period of a result, as the setpoints of the pypowsybl network that it was solved for."""

import copy
import math
import os
from collections.abc import Collection
from pathlib import Path
from typing import Any

from instances.check.feasibility import match_rows
from instances.errors import InputError
from instances.model.instance import Id, Instance, Load
from instances.model.periods import period_index
from instances.model.solution import Solution
from instances.readers.extras import require_extra
from instances.readers.files import blaming, read_bytes
from instances.readers.powsybl_parts.hvdc import inverter_id, station_ids
from instances.readers.powsybl_parts.links import SIDES, Link, boundary_bus, links_of, unpaired
from instances.readers.powsybl_parts.loading import is_network, load
from instances.readers.powsybl_parts.tables import NO_LIMIT, End, Row, Tables, in_physical_units, or_zero
from instances.readers.powsybl_parts.topology import Switchgear
from instances.readers.powsybl_parts.units import exchange_id
from sbb.output.decisions import without_candidates
from sbb.output.powsybl_replay import confirm
from sbb.output.states import OperatingPoint

DEVICE_TABLES = ("loads", "generators", "batteries", "static_var_compensators", "vsc_converter_stations")
WRONG_NETWORK = "give the network that was solved"


def with_setpoints(source: Any, point: OperatingPoint, period: int | str) -> Any:
    """A new network, on which pypowsybl's load flow reproduces that period."""
    instance, solution = point.instance, point.solution
    t = period_index(instance, period)
    instance = without_candidates(instance, solution, "to_powsybl")
    if isinstance(source, str | os.PathLike):
        require_extra("pypowsybl", "this network")
        with blaming(path := Path(source)):
            network = load(path, b"" if path.is_dir() else read_bytes(path), None, []).network
    elif is_network(source):
        network = copy.deepcopy(source)
    else:
        raise InputError(f"expected the pypowsybl network that was solved, or its path, not a {type(source).__name__}")
    with in_physical_units(network):
        writer = _Writer(Tables(network), instance, solution, t)
        writer.set_devices()
        writer.set_dc_lines()
        writer.set_controls()
        writer.take_out(point.lost("branches"), point.lost("generators"))
        _set_voltages(Tables(network), instance, solution, t)
        confirm(network, instance, solution, t)
    return network


def _set_voltages(tables: Tables, instance: Instance, solution: Solution, period: int) -> None:
    """For a load flow to start from. It keeps those of star points and boundaries as properties of their elements."""
    rows = {row.id: (row.vm[period], row.va_deg[period]) for row in solution.buses}
    voltages = {key: rows[bus.id] for bus in instance.buses for key in (bus.id, *bus.merged)}
    buses = {row.bus_id: row.id for row in tables.buses.values() if row.bus_id and row.id in voltages}
    tables.network.update_buses(
        id=list(buses),
        v_mag=[voltages[bus][0] * tables.kv(bus) for bus in buses.values()],
        v_angle=[voltages[bus][1] for bus in buses.values()],
    )
    inner = [(row.id, f"{row.id} star", row.rated_u0) for row in tables["3_windings_transformers"]]
    inner += [(row.id, boundary_bus(row), tables.kv(End.of(row).bus)) for row in unpaired(tables)]
    for key, bus, kv in inner:
        if bus in voltages:
            tables.network.add_elements_properties(id=key, v=str(voltages[bus][0] * kv), angle=str(voltages[bus][1]))


class _Writer:
    def __init__(self, tables: Tables, instance: Instance, solution: Solution, period: int) -> None:
        self._tables, self._network = tables, tables.network
        self._instance, self._solution, self._t = instance, solution, period
        self._links = {link.id: link for link in links_of(tables)}
        self._gear = Switchgear(tables, list(self._links.values()))
        states = {row.id: row.vm[period] for row in solution.buses}
        self._vm = {key: states[bus.id] for bus in instance.buses for key in (bus.id, *bus.merged)}
        self._references = {key for bus in instance.buses if bus.reference for key in (bus.id, *bus.merged)}
        if not self._vm.keys() & tables.buses.keys():
            raise InputError(f"the network has no bus {instance.buses[0].id!r}; {WRONG_NETWORK}")

    def _states(self, table: str) -> Any:
        return zip(getattr(self._instance, table), match_rows(self._instance, self._solution, table), strict=True)

    def _update(self, table: str, key: str, **columns: Any) -> None:
        getattr(self._network, f"update_{table}")(id=key, **columns)

    def _kv(self, row: Row) -> float:
        """The solved voltage at an element's bus."""
        if (bus := End.of(row).bus) not in self._vm:
            raise InputError(f"{row.id} stands at bus {bus}, which the result lacks; {WRONG_NETWORK}")
        return self._vm[bus] * self._tables.kv(bus)

    def set_devices(self) -> None:
        known = {row.id: (table, row) for table in DEVICE_TABLES for row in self._tables[table]}
        known |= {exchange_id(line): ("boundary_lines", line) for line in unpaired(self._tables)}
        fictitious = {f"{bus.id} fictitious" for bus in self._tables["buses"]}
        generation = self._tables.by_id("boundary_lines_generation")
        for ours in ("generators", "storage", "loads"):
            for device, state in self._states(ours):
                power = complex(state.p_mw[self._t], state.q_mvar[self._t])
                table, row = known.get(device.id, ("", Row()))
                if table == "loads":
                    self._update(table, row.id, p0=power.real, q0=power.imag)
                elif table == "boundary_lines":
                    self._set_exchange(row, generation.get(row.id), power)
                elif table:
                    if table == "generators" and row.min_q == row.max_q and device.qmin_mvar is None:
                        # The reader has freed this slack's Q, and a load flow lets no unit without a range regulate.
                        self._network.create_minmax_reactive_limits(id=row.id, min_q=-NO_LIMIT, max_q=NO_LIMIT)
                    self._set_unit(table, row, power, is_on=not getattr(state, "on", None) or state.on[self._t])
                elif device.id not in fictitious:
                    self._add(str(device.id), device.bus, power, is_load=isinstance(device, Load))
        for row in self._tables.extension("standbyAutomaton"):
            self._network.remove_extensions("standbyAutomaton", row.id)

    def _set_unit(self, table: str, row: Row, power: complex, is_on: bool = True) -> None:
        """One that regulates holds the solved voltage of its own bus, and so comes to give its solved Q."""
        sign = -1 if table == "static_var_compensators" else 1
        columns: dict[str, Any] = {"local_target_q": sign * power.imag, "local_target_v": self._kv(row)}
        if table in ("generators", "batteries"):
            columns["target_p"] = power.real
        self._update(table, row.id, **columns)
        self._update(table, row.id, regulating=False)
        if not is_on:
            self._update(table, row.id, connected=False)
        elif row.regulating or (End.of(row).bus in self._references and table != "static_var_compensators"):
            if row.regulated_element_id not in ("", row.id) or math.isfinite(row.regulation_value):
                self._update(table, row.id, regulated_element_id=row.id)
                self._update(table, row.id, regulation_value=self._kv(row))
            self._update(table, row.id, regulation_mode="VOLTAGE")
            self._update(table, row.id, regulating=True)

    def _set_exchange(self, line: Row, generation: Row | None, power: complex) -> None:
        if generation is None:
            self._update("boundary_lines", line.id, p0=-power.real, q0=-power.imag)
        else:
            made = power + complex(or_zero(line.p0), or_zero(line.q0))
            kv = self._vm[boundary_bus(line)] * self._tables.kv(End.of(line).bus)
            self._update("boundary_lines_generation", line.id, target_p=made.real, target_q=made.imag, target_v=kv)

    def _add(self, key: str, bus: Id, power: complex, is_load: bool = False) -> None:
        """What the user's tables added becomes a load, or a generator that holds its power."""
        place = self._place(key, bus)
        if is_load:
            self._network.create_loads(**place, p0=power.real, q0=power.imag)
        else:
            limits = dict.fromkeys(("min_p", "max_p", "target_p"), power.real)
            self._network.create_generators(**place, **limits, local_target_q=power.imag)

    def _place(self, key: str, bus: Id) -> dict[str, Any]:
        """Where a new element stands. In a node-breaker substation it gets a new node, wired to one of the bus's."""
        if bus not in self._tables.buses:
            raise InputError(f"{key} stands at bus {bus!r}, which the network lacks; {WRONG_NETWORK}")
        level = self._tables.level(str(bus))
        place = {"id": key, "voltage_level_id": level.id}
        if level.topology_kind != "NODE_BREAKER":
            return place | {"bus_id": bus}
        nodes = [row.node for row in self._tables["injections"] if row.bus_breaker_bus_id == bus]
        for row in self._tables["switches"]:
            nodes += [row.node1] * (row.bus_breaker_bus1_id == bus) + [row.node2] * (row.bus_breaker_bus2_id == bus)
        if not nodes:
            raise InputError(f"{key} stands at bus {bus!r}, which has no busbar or switch; put it at another")
        node = int(self._network.get_node_breaker_topology(level.id).nodes.index.max()) + 1
        self._network.create_internal_connections(voltage_level_id=level.id, node1=nodes[0], node2=node)
        return place | {"node": node}

    def set_dc_lines(self) -> None:
        states = {line.id: (line, state) for line, state in self._states("dc_lines")}
        stations, t = self._tables.by_id("vsc_converter_stations"), self._t
        for row in self._tables["hvdc_lines"]:
            if row.id not in states:  # an end has no supply, so it carried nothing
                self._update("hvdc_lines", row.id, target_p=0.0)
                continue
            sending = states.pop(row.id)[1]
            receiving = states.pop(inverter_id(row))[1] if inverter_id(row) in states else sending
            self._update("hvdc_lines", row.id, target_p=max(sending.p_from_mw[t], 0.0))
            for key, q in zip(station_ids(row), (sending.q_from_mvar[t], receiving.q_to_mvar[t]), strict=True):
                if key in stations:
                    self._set_unit("vsc_converter_stations", stations[key], complex(0, q))
        for row in self._tables.extension("hvdcAngleDroopActivePowerControl"):
            self._network.update_extensions("hvdcAngleDroopActivePowerControl", id=row.id, enabled=False)
        for line, state in states.values():
            arrives = state.p_from_mw[t] * (1 - line.loss_share) - line.loss_mw
            self._add(f"{line.id} from", line.from_bus, complex(-state.p_from_mw[t], state.q_from_mvar[t]))
            self._add(f"{line.id} to", line.to_bus, complex(arrives, state.q_to_mvar[t]))

    def set_controls(self) -> None:
        banks, switches = self._tables.by_id("shunt_compensators"), self._tables.by_id("switches")
        for shunt, state in self._states("shunts"):
            if shunt.id in banks:
                self._update("shunt_compensators", shunt.id, section_count=state.position[self._t])
            else:
                taken = complex(shunt.admittances()[state.position[self._t]]).conjugate() * self._vm[shunt.bus] ** 2
                self._add(str(shunt.id), shunt.bus, taken, is_load=True)
        for state in self._solution.branches:
            link = self._links.get(str(state.id))
            if link and link.taps and state.position is not None:
                self._set_tap(link, state.position[self._t])
            if state.closed is not None and state.id in switches:
                self._update("switches", str(state.id), open=not state.closed)
            elif state.closed is not None and link:
                self._set_closed(link, state.closed)

    def take_out(self, branches: Collection[Id], generators: Collection[Id]) -> None:
        """What an outage has removed or cut off."""
        for link in (self._links[str(key)] for key in branches if key in self._links):
            if self._gear.breakers(link):
                self._set_closed(link, False)
                continue
            for key, side in filter(None, link.terminals):
                if side in SIDES:
                    self._update(link.table, key, **{f"connected{SIDES.index(side) + 1}": False})
                else:
                    self._update("boundary_lines", key, connected=False)
            if link.table == "3_windings_transformers":  # the other windings would still magnetise it
                key, _, number = link.id.rpartition(" winding ")
                self._update(link.table, key, **{f"g{number}": 0.0, f"b{number}": 0.0})
        for row in (own for own in self._tables["switches"] if own.id in branches):
            self._update("switches", row.id, open=True)
        for table in DEVICE_TABLES:
            for row in (own for own in self._tables[table] if own.id in generators):
                self._update(table, row.id, connected=False)
        for line in (own for own in unpaired(self._tables) if exchange_id(own) in generators):
            if boundary_bus(line) in self._vm:
                self._set_exchange(line, self._tables.by_id("boundary_lines_generation").get(line.id), 0j)

    def _set_tap(self, link: Link, position: int) -> None:
        assert link.taps
        row = link.taps.row
        if position >= len(link.taps.models):
            raise InputError(f"the tap changer of {link.id} has fewer positions than the result; {WRONG_NETWORK}")
        if row.side:
            number = link.id[-1]
            column = f"{link.taps.kind}_tap_position{number}"
            self._update("3_windings_transformers", row.id, **{column: row.low_tap + position})
        else:
            self._update(f"{link.taps.kind}_tap_changers", row.id, tap=row.low_tap + position)

    def _set_closed(self, link: Link, closed: bool) -> None:
        breakers = self._gear.breakers(link)
        for side, switch in enumerate(breakers.switches if breakers else (), 1):
            if switch:
                self._update("switches", switch, open=not closed)
            else:
                self._update(link.table, link.id, **{f"connected{side}": closed})
