"""Voltage angles as plain numbers.

In our model an angle difference lies within ±180°, so a full turn changes nothing. MATPOWER limits the plain difference
of two angles. The two agree on a point unless its differences add up to a full turn round a loop of limited branches.
"""

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import breadth_first_order

from instances.arrays import Complexes, Floats, Mask
from instances.model import Instance
from instances.network import Network
from instances.wording import listed

TURN = 2 * np.pi


def unwrapped_angles(network: Network, voltage: Complexes) -> Floats:
    """By period and bus, in radians. Whole turns are added where a limited branch would otherwise seem to span one."""
    va = np.angle(voltage)
    fr = network.edges.fr[network.edges.angle_limited]
    to = network.edges.to[network.edges.angle_limited]
    if not (np.abs(va[:, fr] - va[:, to]) > np.pi).any():
        return va
    links = sparse.csr_array((np.ones(len(fr)), (fr, to)), shape=(network.size, network.size))
    reached = np.zeros(network.size, dtype=bool)
    for root in (*network.references, *fr):  # references first, so that they stay at zero
        if reached[root]:
            continue
        order, parent = breadth_first_order(links, root, directed=False)
        reached[order] = True
        for bus in order[1:]:
            va[:, bus] -= TURN * np.round((va[:, bus] - va[:, parent[bus]]) / TURN)
    return va


def winding_note(instance: Instance, voltage: Complexes, closed: Mask) -> str | None:
    """Says so if the voltages, by period and bus, keep an angle limit only because angles wrap."""
    network = Network.of(instance).with_closed(closed)
    va = unwrapped_angles(network, voltage)
    across = va[:, network.fr] - va[:, network.to]
    beyond = ((across > np.pi) & (network.angmax < np.pi)) | ((across < -np.pi) & (network.angmin > -np.pi))
    if not beyond.any():
        return None
    branches = [instance.branches[k] for k in np.flatnonzero(beyond.any(axis=0))]
    names = listed(f"{branch.from_bus}-{branch.to_bus}" for branch in branches)
    return (
        "The voltage angles wind a full turn round a loop, which drives a circulating flow. Each angle limit holds "
        "only with differences taken within ±180°. MATPOWER does not wrap angles, and would reject this point: "
        f"it would see {np.degrees(np.abs(across[beyond]).max()):.0f}° across branch {names}. "
        "The bound holds for its model too. Tighter angle limits on that loop rule such points out."
    )
