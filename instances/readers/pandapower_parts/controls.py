"""Which of a network's taps, shunts and switches can move, and their terms."""

import copy
from collections import defaultdict
from dataclasses import dataclass
from typing import Any

import networkx as nx
import pandas as pd

from instances.model.instance import Branch, Switch, TapChanger, TapPosition
from instances.readers.controls import Controls
from instances.readers.pandapower_parts.elements import Element, elements
from instances.readers.pandapower_parts.marks import TRANSFORMERS, moving
from instances.readers.pandapower_parts.pi_models import TERMINALS, WINDINGS, Pi, pi_models
from instances.readers.pandapower_parts.tap_changers import has_steps, lacks_changer_type, missing_tap_column
from instances.readers.pandapower_parts.topology import slack_buses
from instances.readers.remarks import Remarks
from instances.schema.limits import MAX_POSITIONS

SWITCHED_TABLES = {"l": "line", "t": "trafo"}
SWITCH_DROP = 1e-7  # per unit of voltage: a tenth of what the feasibility check can tell


def move_terms(element: Element) -> dict[str, Any]:
    """From columns that pandapower does not have, and that the user may add."""
    most = element.optional("max_moves")
    return {
        "max_moves": None if most is None else element.whole("max_moves"),
        "move_cost": element.number("move_cost", 0),
    }


def tap_range(trafo: Element) -> range:
    """The values of tap_pos. Position 0 of our tap changer is the first."""
    if trafo.optional("tap_min") is None or trafo.optional("tap_max") is None:
        return range(0)
    low, high = sorted((trafo.whole("tap_min"), trafo.whole("tap_max")))
    if high - low >= MAX_POSITIONS:
        raise trafo.error(f"tap_min and tap_max span more than the limit of {MAX_POSITIONS} positions; correct them")
    return range(low, high + 1)


@dataclass(frozen=True)
class MovableTap:
    trafo: Element
    models: list[Pi]  # of one link, by position

    def changer(self, by_position: list[Branch], group: str | None) -> TapChanger | None:
        """None for a branch that the positions do not change."""
        fields = [name for name in TapPosition.model_fields if len({getattr(own, name) for own in by_position}) > 1]
        if not fields:
            return None
        steps = tap_range(self.trafo)
        present = self.trafo.optional("tap_pos")
        return TapChanger(
            positions=[TapPosition(**{name: getattr(own, name) for name in fields}) for own in by_position],
            initial=steps.index(int(present)) if present in steps and present is not None else None,
            group=group,
            first_number=steps[0],
            **move_terms(self.trafo),
        )


def movable_taps(net: Any, controls: Controls, remarks: Remarks) -> dict[str, MovableTap]:
    """By the id of a link. Each position is converted as a transformer of its own."""
    live = [trafo for table in TRANSFORMERS for trafo in elements(net, table) if trafo.flag("in_service")]
    candidates = [trafo for trafo in live if _has_range(trafo) and has_steps(trafo)]
    trafos = moving(net, "taps", candidates, controls, remarks)
    for trafo in trafos:
        if column := missing_tap_column(trafo):
            raise trafo.error(
                f"its tap is to move, but has no effect without a {column}; give one, or set controllable to False"
            )
    if not trafos:
        return {}
    copies = copy.copy(net)
    for table in TERMINALS:
        rows = [_at(trafo, step) for trafo in trafos if trafo.table == table for step in tap_range(trafo)]
        copies[table] = pd.DataFrame(rows) if rows else net[table].iloc[:0]
    models = pi_models(copies, Remarks())
    taps = {}
    first = dict.fromkeys(TRANSFORMERS, 0)
    for trafo in trafos:
        _note_terms(trafo, remarks)
        rows_of_trafo = range(first[trafo.table], first[trafo.table] + len(tap_range(trafo)))
        first[trafo.table] = rows_of_trafo.stop
        for suffix in [f" {winding}" for winding in WINDINGS] if trafo.table == "trafo3w" else [""]:
            taps[trafo.id + suffix] = MovableTap(trafo, [models[f"{trafo.table} {k}{suffix}"] for k in rows_of_trafo])
    return taps


def _has_range(trafo: Element) -> bool:
    low, high = trafo.optional("tap_min"), trafo.optional("tap_max")
    return low is not None and high is not None and low != high


def _at(trafo: Element, step: int) -> dict[str, Any]:
    return (
        trafo.values | {"tap_pos": float(step)} | ({"tap_changer_type": "Ratio"} if lacks_changer_type(trafo) else {})
    )


def _note_terms(trafo: Element, remarks: Remarks) -> None:
    steps = tap_range(trafo)
    remarks.add(
        f"Taps move from tap_pos {steps[0]} to {steps[-1]}, which a result's `position` counts from 0, in", trafo.id
    )
    if lacks_changer_type(trafo) and trafo.get("autoTap") is None:
        remarks.assume("There is no tap_changer_type, so the tap is taken to change the ratio, in", trafo.id)
    if trafo.optional("tap_pos") not in steps:
        remarks.add("tap_pos is no position of its range, so the first move is free, in", trafo.id)
    if trafo.optional("tap2_pos") is not None:
        remarks.assume("The second tap changer stays at tap2_pos, in", trafo.id)


def tap_group(trafo: Element, ends: tuple[Any, Any]) -> str:
    """The same for transformers that move together: by the column tap_group, or as SimBench's parallel ones do."""
    if (stated := trafo.get("tap_group")) not in (None, ""):
        return f"group {stated}"
    if trafo.table == "trafo" and trafo.get("autoTap") in (True, "1"):
        steps = tap_range(trafo)
        return f"buses {ends[0]} to {ends[1]}, taps {steps[0]} to {steps[-1]}"
    return trafo.id


def switchable(net: Any) -> dict[str, Switch]:
    """By id: the lines and transformers that have a switch, and the bus switches that leave a choice.

    Where no line has a switch, every line may open or close, as in a MATPOWER case.
    """
    switches: dict[str, list[Element]] = defaultdict(list)
    on_loops = _bus_switches_on_loops(net)
    for switch in elements(net, "switch"):
        if table := SWITCHED_TABLES.get(switch.get("et")):
            switches[f"{table} {switch.number('element'):.0f}"].append(switch)
        elif switch.get("et") == "b" and (
            switch.number("z_ohm", 0) > 0 or not switch.flag("closed") or switch.id in on_loops
        ):
            switches[switch.id].append(switch)
    every_line = not any(key.startswith("line") for key in switches)
    found = {}
    for element in (*elements(net, "line"), *elements(net, "trafo"), *elements(net, "switch")):
        own = switches.get(element.id, [])
        in_service = element.flag("in_service", True)
        if (own and in_service) or (every_line and element.table == "line"):
            cost = max(part.number("switch_cost", 0) for part in (element, *own))
            found[element.id] = Switch(closed=in_service and all(part.flag("closed") for part in own), cost=cost)
    return found


def _bus_switches_on_loops(net: Any) -> set[str]:
    """With all switches closed and all slacks as one bus. Any other is the only way to some bus, so it cannot open."""
    graph = nx.Graph()  # each element is a node between its buses, so that parallel ones form a loop
    couplers = [switch for switch in elements(net, "switch") if switch.get("et") == "b"]
    for switch in couplers:
        graph.add_edges_from((switch.id, switch.whole(end)) for end in ("bus", "element"))
    for table, terminals in TERMINALS.items():
        for element in elements(net, table):
            if element.flag("in_service") or table == "line":
                graph.add_edges_from((element.id, element.whole(end)) for end in terminals)
    graph.add_edges_from(("slacks", bus) for bus in slack_buses(net))
    on_no_loop = {node for bridge in nx.bridges(graph) for node in bridge}
    return {switch.id for switch in couplers} - on_no_loop


def with_closed(net: Any, keys: set[str]) -> Any:
    """A copy of the network in which these elements are in service, and all of their switches are closed.

    The bus switches among them get an impedance, so that they are branches and do not join their buses.
    """
    closed = copy.copy(net)
    owners = [
        f"{SWITCHED_TABLES[switch.get('et')]} {switch.number('element'):.0f}"
        if switch.get("et") in SWITCHED_TABLES
        else switch.id
        for switch in elements(net, "switch")
    ]
    for table, column, ids in (
        ("switch", "closed", owners),
        ("line", "in_service", [f"line {k}" for k in net.line.index]),
    ):
        states = [bool(state) or key in keys for state, key in zip(net[table][column], ids, strict=True)]
        closed[table] = net[table].assign(**{column: pd.Series(states, index=net[table].index, dtype=bool)})
    mva = _total_mva(net)
    closed["switch"]["z_ohm"] = [
        switch.number("z_ohm", 0) or (_token_ohms(net, switch, mva) if switch.id in keys else 0.0)
        for switch in elements(net, "switch")
    ]
    return closed


def _total_mva(net: Any) -> float:
    """The most that the loads take, or that one table of units gives."""
    totals = [
        sum(max(abs(own.number("p_mw", 0)), abs(own.number("q_mvar", 0))) for own in elements(net, table))
        for table in ("load", "sgen", "gen")
    ]
    return max(totals) or float(net.sn_mva)


def _token_ohms(net: Any, switch: Element, mva: float) -> float:
    """An impedance so small that `mva` would drop only `SWITCH_DROP` across it."""
    return float(SWITCH_DROP * net.bus.vn_kv.at[switch.whole("bus")] ** 2 / mva)
