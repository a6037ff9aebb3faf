"""Switches. `instances.formulated.controls.topology` defines the nodes, the links and the root.

Each period has its own copy of every variable and row, so that a period alone knows which networks are allowed. Rows
between periods keep the copies equal. With z = 1 for a closed switch:

- The root sends a fictitious supply of 1 / nodes to every other node, through closed links only. So all are connected.
- In a radial network a binary for each side of a link says that this side feeds the other. A link is closed exactly if
  one side feeds it, and each node but the root is fed once. That alone would admit a loop beside an island.
"""

import numpy as np

from instances.arrays import Indices
from instances.formulated.controls.topology import NO_LINK, ROOT, Switching, Topology
from instances.formulated.linear_model import LinearModel, Rows, Variables
from instances.formulated.tags import Owner
from instances.schema.setting import branch_ids


def add_switches(model: LinearModel) -> None:
    setting = model.setting
    switches = {index: branch.switch for index, branch in enumerate(setting.branches) if branch.switch}
    if not switches:
        return
    topology = Topology.of(model.network, np.array(list(switches)), setting.radial)
    names = branch_ids(setting)
    owners = [Owner("switch", names[index]) for index in switches]
    closed = np.zeros((model.periods, len(switches)), dtype=np.intp)
    leaders = np.zeros(len(switches), dtype=np.intp)
    for k, switch in enumerate(switches.values()):
        cost = switch.cost / model.periods * model.share_of_fees(owners[k])
        model.constants += cost * switch.closed
        limits = float(not topology.may_open[k]), float(topology.may_close[k])
        state = Variables("closed", *limits, binary=True, linear=-cost if switch.closed else cost, decided_once=True)
        [tag] = model.add_variables(owners[k], state)
        closed[:, k], leaders[k] = tag.index, model.first_of(tag).index[0]
        if limits[0] < limits[1]:
            _hold(model, owners[k], "same state", closed[:, k], decided_once=True)

    feeds = np.zeros((model.periods, 2 * topology.radial, topology.links), dtype=np.intp)
    supply = np.zeros((model.periods, topology.links), dtype=np.intp)
    by_link: list[list[int]] = [[] for _ in range(topology.links)]
    for k in np.flatnonzero(topology.link != NO_LINK).tolist():
        by_link[topology.link[k]].append(k)
    for link, members in enumerate(by_link):
        owner = owners[members[0]]
        supply[:, link] = model.add_variables(owner, Variables("supply", -1.0, 1.0))[0].index
        forward = backward = closed[:, members]
        if topology.radial:
            feeds[:, :, link] = _add_directions(model, owner, closed[:, members], topology.graph.ends[:, link])
            forward, backward = feeds[:, 0, link], feeds[:, 1, link]
        model.add_rows(
            owner,
            Rows("supply forward", [(forward, 1.0), (supply[:, link], -1.0)], lower=0.0),
            Rows("supply backward", [(backward, 1.0), (supply[:, link], 1.0)], lower=0.0),
        )

    share = 1 / topology.graph.size
    first_buses = np.unique(topology.node, return_index=True)[1]
    for node in range(ROOT + 1, topology.graph.size):
        owner = Owner("bus", setting.buses[first_buses[node]].id)
        sides, links = np.array(topology.graph.leaving[node]).T
        model.add_rows(owner, Rows("supplied", [(supply[:, links], 2.0 * sides - 1)], share, share))
        if topology.radial:
            model.add_rows(owner, Rows("fed once", [(feeds[:, 1 - sides, links], 1.0)], 1.0, 1.0))
    present = np.array([switch.closed for switch in switches.values()])
    model.switching = Switching(topology, present, closed, feeds, supply, leaders)


def _add_directions(model: LinearModel, owner: Owner, closed: Indices, nodes: Indices) -> Indices:
    """By period and side, the binaries of a link between two nodes. `closed` is by period and parallel branch."""
    sides = [
        Variables(rule, 0.0, float(child != ROOT), binary=True)
        for rule, child in zip(("feeds forward", "feeds backward"), nodes[::-1], strict=True)
    ]
    feeds = np.column_stack([tag.index for tag in model.add_variables(owner, *sides)])
    if ROOT not in nodes:
        _hold(model, owner, "same direction", feeds[:, 0])
    if closed.shape[1] == 1:
        model.add_rows(owner, Rows("fed if closed", [(feeds, 1.0), (closed, -1.0)], 0.0, 0.0))
        return feeds
    model.add_rows(
        owner,
        Rows("one direction", [(feeds, 1.0)], upper=1.0),
        Rows("closed if fed", [(feeds, 1.0), (closed, -1.0)], upper=0.0),
        *(Rows("fed if closed", [(feeds, 1.0), (parallel, -1.0)], lower=0.0) for parallel in closed.T),
    )
    return feeds


def _hold(model: LinearModel, owner: Owner, rule: str, copies: Indices, decided_once: bool = False) -> None:
    if model.periods > 1:
        change = [(copies[1:], 1.0), (copies[:-1], -1.0)]
        model.add_rows(owner, Rows(rule, change, 0.0, 0.0, np.arange(1, model.periods), decided_once))
