"""The rows that a certificate may use. Each family holds at every feasible point of the box that it is built on.

A family is a function of the `Layout` under construction and of the proof's hints, which choose its members. To add
one, write such a function with the reason why it holds, list it in FAMILIES, and give the solver's `Rows` its name.
"""

import numpy as np

from . import polar
from .balls import Ball, choose, up
from .caps import (
    angle_cuts,
    current_caps,
    injection_caps,
    loss_caps,
    perspective_cones,
    square_cones,
    square_secants,
    voltage_secants,
)
from .couplings import Couplings
from .forms import Form, interleaved, pairs_within, stacked
from .layout import Block, Family, Hints, Layout, in_use, modest_lengths, ones
from .monomials import envelopes, expansions, moments, product_links
from .reading import Refusal, require
from .shared_buses import cross_products, shared_bus_caps

LARGEST_CLIQUE = 300


def _couplings(layout: Layout) -> Couplings:
    if layout.couplings is None:
        raise Refusal("it uses the rows of controls, but there are none")
    return layout.couplings


def brackets(layout: Layout, hints: Hints) -> Block:
    hosts, terms = _couplings(layout).brackets
    return Block("nonnegative", terms, lambda box: [np.ones(len(hosts)), box.lower[hosts], box.upper[hosts]])


def equations(layout: Layout, hints: Hints) -> Block:
    """A row of the devices equals some number between its sides."""
    rows = hints.indices("rows")
    return Block("zero", [layout.space.rows[rows] - Form.constant(layout.space.sides.part(rows).ball())])


def floors(layout: Layout, hints: Hints) -> Block:
    rows = hints.indices("rows")
    return Block("nonnegative", [layout.space.rows[rows] - Form.constant(layout.space.sides.lower[rows])])


def ceilings(layout: Layout, hints: Hints) -> Block:
    rows = hints.indices("rows")
    return Block("nonnegative", [Form.constant(layout.space.sides.upper[rows]) - layout.space.rows[rows]])


def current_limits(layout: Layout, hints: Hints) -> Block:
    terminals = hints.indices("terminals")
    rate = layout.space.current_rate[terminals]
    return Block("nonnegative", [Form.constant(up(rate * rate)) - layout.space.terminals[1][terminals]])


def ratings(layout: Layout, hints: Hints) -> Block:
    terminals = hints.indices("terminals")
    power = layout.space.terminals[0][terminals]
    rows = [
        in_use(layout, layout.space.terminal_bus[terminals]) * layout.space.rate[terminals],
        power.real,
        power.imag,
    ]
    return Block("second-order", [interleaved(rows)], sizes=3)


def edge_cones(layout: Layout, hints: Hints) -> Block:
    """|U|²·|I|² ≥ p² + q², as ‖(|U|² − |I|², 2p, 2q)‖ ≤ |U|² + |I|²."""
    space = layout.space
    edges = hints.indices("edges")
    square = Form.of(space.end_w[edges], space.end_gain[edges])
    current = Form.of(space.end_current[edges])
    rows = [square + current, square - current, Form.of(space.end_p[edges], 2.0), Form.of(space.end_q[edges], 2.0)]
    return Block("second-order", [interleaved(rows)], sizes=4)


def voltage_cones(layout: Layout, hints: Hints) -> Block:
    """w ≥ e² + f², as ‖(w − 1, 2e, 2f)‖ ≤ w + 1."""
    space = layout.space
    w = Form.of(space.w)
    rows = [w + ones(space.buses), w - ones(space.buses), Form.of(space.e, 2.0), Form.of(space.f, 2.0)]
    return Block("second-order", [interleaved(rows)], sizes=4)


def cliques(layout: Layout, hints: Hints) -> Block:
    """y·yᴴ is semidefinite for any vector y. Each entry of y here is a weighted sum of two voltages.

    Row i·k + j of a matrix S of order k is Re S[i, j] if i ≥ j, and Im S[j, i] otherwise.
    """
    orders = hints.indices("orders")
    require((orders > 0) & (orders <= LARGEST_CLIQUE), f"a clique is empty, or has more than {LARGEST_CLIQUE} buses")
    modest_lengths(orders**2)
    buses = hints.indices("buses", 2, orders.sum())
    weights = hints.reals("weights", 2, orders.sum())
    _, i, j = pairs_within(orders)
    rows = np.arange(len(i))
    parts = [
        (layout.products(buses[a, i], buses[b, j]) * (Ball.of(weights[a, i]) * weights[b, j])).conj()
        for a in (0, 1)
        for b in (0, 1)
    ]
    transposed = stacked(parts).summed(np.tile(rows, 4), len(rows))
    weight = choose((i >= j)[transposed.row], transposed.weight.real, transposed.weight.imag)
    return Block("semidefinite", [Form(transposed.row, transposed.column, weight, len(rows))], sizes=orders)


FAMILIES: dict[str, Family] = {
    "equations": equations,
    "floors": floors,
    "ceilings": ceilings,
    "balances": lambda layout, _: Block("zero", [layout.space.balances]),
    "island balances": lambda layout, hints: Block("zero", [layout.space.island_balances[hints.indices("rows")]]),
    "losses and drops": lambda layout, _: Block("zero", [stacked([layout.space.losses, layout.space.drops])]),
    "current limits": current_limits,
    "ratings": ratings,
    "brackets": brackets,
    "partitions": lambda layout, _: Block("zero", [_couplings(layout).stacked("partitions")]),
    "probes": lambda layout, _: Block("zero", [_couplings(layout).stacked("probes")]),
    "tapped current limits": lambda layout, _: Block("nonnegative", [_couplings(layout).stacked("current_limits")]),
    "active feeds": lambda layout, _: Block("nonnegative", [_couplings(layout).feeds(reactive=False)]),
    "reactive feeds": lambda layout, _: Block("nonnegative", [_couplings(layout).feeds(reactive=True)]),
    "edge cones": edge_cones,
    "voltage cones": voltage_cones,
    "cliques": cliques,
    "loss caps": loss_caps,
    "injection caps": injection_caps,
    "cross products": cross_products,
    "shared bus caps": shared_bus_caps,
    "square cones": square_cones,
    "perspective cones": perspective_cones,
    "square secants": square_secants,
    "current caps": current_caps,
    "angle limits": lambda layout, hints: angle_cuts(layout, hints, kinds=2),
    "angle cuts": angle_cuts,
    "voltage secants": voltage_secants,
    "product links": product_links,
    "envelopes": envelopes,
    "expansions": expansions,
    "moments": moments,
    "magnitude cones": polar.magnitude_cones,
    "magnitude secants": polar.magnitude_secants,
    "magnitude products": polar.magnitude_products,
    "cosine cones": polar.cosine_cones,
    "trigonometric planes": polar.trigonometric_planes,
    "polar products": polar.polar_products,
    "loop sums": polar.loop_sums,
}
