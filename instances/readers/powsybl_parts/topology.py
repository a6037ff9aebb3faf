"""What is connected to what: the islands that have a source, their reference buses, and what may be switched."""

from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass

import networkx as nx

from instances.errors import InputError
from instances.readers.origins import Technology
from instances.readers.powsybl_parts.links import Link, boundary_bus, unpaired
from instances.readers.powsybl_parts.tables import End, Row, Tables

TECHNOLOGIES: dict[str, Technology] = {"WIND": "wind", "SOLAR": "solar"}
STATIONS = ("vsc_converter_stations", "lcc_converter_stations")


def switches_of(tables: Tables) -> list[Row]:
    """Those between two buses. pypowsybl has applied the others, such as disconnectors, in forming its buses."""
    return [row for row in tables["switches"] if row.bus_breaker_bus1_id != row.bus_breaker_bus2_id]


def buses_of(switch: Row) -> tuple[str, str]:
    return switch.bus_breaker_bus1_id, switch.bus_breaker_bus2_id


def _connected(rows: Iterable[Row]) -> list[Row]:
    return [row for row in rows if row.connected]


class Supply:
    """The network as it stands."""

    def __init__(self, tables: Tables, links: list[Link]) -> None:
        self._tables = tables
        graph = nx.Graph(buses_of(switch) for switch in switches_of(tables) if not switch.open)
        graph.add_nodes_from([*tables.buses, *(end.bus for link in links for end in link.ends)])
        graph.add_edges_from([end.bus for end in link.ends] for link in links if all(e.connected for e in link.ends))
        self._island = {bus: number for number, part in enumerate(nx.connected_components(graph)) for bus in part}
        references = self._sources()
        if not references:
            raise InputError("no generator is connected; give a network that a load flow can solve")
        # Generators with nothing to supply could not run, and would make the whole network infeasible.
        takers = [row for table in ("loads", "batteries", "boundary_lines", *STATIONS) for row in tables[table]]
        sizes = Counter(self._island.values())
        wanted = {self._island_of(row) for row in _connected(takers)} & references.keys()
        self._live = wanted or {max(references, key=sizes.__getitem__)}
        self.references = dict(references[island] for island in sorted(self._live))  # each slack's bus, by its id

    def __contains__(self, bus: str) -> bool:
        return self._island.get(bus) in self._live

    def _island_of(self, row: Row) -> int:
        return self._island[End.of(row).bus]

    def _sources(self) -> dict[int, tuple[str, str]]:
        """By island that has a source, the id and the bus of its *slack*: the unit that is marked, or the largest."""
        tables = self._tables
        priorities = {row.id: row.priority for row in tables.extension("referencePriorities") if row.priority > 0}
        slacks = {row.bus_id for row in tables.extension("slackTerminal")}

        def rank(unit: Row) -> tuple[float, ...]:
            is_plant = unit.energy_source not in TECHNOLOGIES and unit.max_p > unit.min_p
            marks = -priorities.get(unit.id, float("inf")), unit.bus_id in slacks
            return *marks, is_plant, unit.regulating, unit.max_p, unit.target_p

        units = sorted(_connected(tables["generators"]), key=rank, reverse=True)
        sources = [(unit.id, End.of(unit).bus) for unit in units]
        regulating = {row.id for row in tables["boundary_lines_generation"] if row.voltage_regulator_on}
        sources += [(row.id, boundary_bus(row)) for row in _connected(unpaired(tables)) if row.id in regulating]
        # A voltage source converter can form an island's voltage, if its line brings power from elsewhere.
        powered = {self._island[bus] for _, bus in sources}
        stations = _connected(tables["vsc_converter_stations"])
        fed = {station.hvdc_line_id for station in stations if self._island_of(station) in powered}
        sources += [(station.id, End.of(station).bus) for station in stations if station.hvdc_line_id in fed]
        return {self._island[bus]: (key, bus) for key, bus in reversed(sources)}


@dataclass(frozen=True)
class Breakers:
    """How a line or a transformer opens: at each end by its bay's breaker or, where that is None, by its terminal."""

    buses: tuple[str, str]  # that it joins when it is closed
    switches: tuple[str | None, str | None]


class Switchgear:
    """What can open and close. In a node-breaker substation, a *bay* is a breaker that leads to a single element."""

    def __init__(self, tables: Tables, links: list[Link]) -> None:
        self._tables = tables
        self._links = links
        switches = switches_of(tables)
        terminals = [end.bus for link in links for end in link.ends]
        terminals += [row.bus_breaker_bus_id for row in tables["injections"] if row.type != "BOUNDARY_LINE"]
        elements, breakers = Counter(terminals), Counter(bus for switch in switches for bus in buses_of(switch))
        busbars = {row.bus_breaker_bus_id for row in tables["busbar_sections"]}
        self.bays = {
            bus: switch
            for switch in switches
            for bus in buses_of(switch)
            if self._has_nodes(bus) and elements[bus] == breakers[bus] == 1 and bus not in busbars
        }

    def _has_nodes(self, bus: str) -> bool:
        return bool(self._tables.level(bus).topology_kind == "NODE_BREAKER")

    def breakers(self, link: Link) -> Breakers | None:
        """None for a link that cannot be opened at both ends."""
        if link.table not in ("lines", "2_windings_transformers"):
            return None
        one, two = (self._breaker(end.bus) for end in link.ends)
        return Breakers((one[0], two[0]), (one[1], two[1])) if one and two else None

    def _breaker(self, bus: str) -> tuple[str, str | None] | None:
        if switch := self.bays.get(bus):
            return next(other for other in buses_of(switch) if other != bus), switch.id
        return None if self._has_nodes(bus) else (bus, None)

    def couplers(self, supply: Supply, switched: dict[str, Breakers]) -> list[Row]:
        """The switches between supplied buses that leave a choice: the open ones, and those on a loop.

        All sources count as one bus, and all that can close as closed. A switch on no loop is the only way to some bus.
        """
        switches, in_bays = switches_of(self._tables), {switch.id for switch in self.bays.values()}
        free = [row for row in switches if row.id not in in_bays and not row.fictitious]
        free = [row for row in free if all(bus in supply for bus in buses_of(row))]
        joins = {row.id: buses_of(row) for row in (*free, *(row for row in switches if not row.open))}
        for link in self._links:
            if link.id in switched:
                joins[link.id] = switched[link.id].buses
            elif all(end.connected for end in link.ends):
                joins[link.id] = link.ends[0].bus, link.ends[1].bus
        # Each element is a node between its buses, so that parallel ones form a loop.
        graph = nx.Graph((key, bus) for key, buses in joins.items() for bus in buses)
        graph.add_edges_from((0, bus) for bus in supply.references.values())
        on_no_loop = {node for bridge in nx.bridges(graph) for node in bridge}
        return [row for row in free if row.open or row.id not in on_no_loop]
