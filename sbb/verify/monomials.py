"""The families of rows on the products of e and f, which NFR and LR use."""

from typing import Any

import numpy as np

from .balls import Ball
from .forms import ONE, Box, Form, pairs_within, stacked
from .layout import Block, Hints, Layout, modest_lengths, ones
from .reading import require


def _in_monomials(layout: Layout) -> tuple[Form, Form]:
    """|V|² by bus, and V_fr·conj(V_to) by edge."""
    squares, mixed = np.split(layout.monomials[0], [2 * layout.space.buses])
    ee, ff, fe, ef = map(Form.of, mixed.reshape(4, -1))
    e, f = squares.reshape(2, -1)
    return Form.of(e) + Form.of(f), ee + ff + (fe - ef) * 1j


def product_links(layout: Layout, hints: Hints) -> Block:
    w, products = _in_monomials(layout)
    difference = layout.space.edge_products - products
    return Block("zero", [stacked([Form.of(layout.space.w) - w, difference.real, difference.imag])])


def expansions(layout: Layout, hints: Hints) -> Block:
    """Each of w, p_fr, q_fr, p_to, q_to and current, less its definition in the monomials."""
    space = layout.space
    w, products = _in_monomials(layout)
    inner = products * space.tap.inverse()  # U·conj(V_to)
    near = w[space.fr] * space.end_gain[: space.edges]
    far = w[space.to]
    s_fr = (near - inner) * space.z.conj().inverse()
    s_to = (far - inner.conj()) * space.z.conj().inverse()
    current = (near + far - inner.real * 2.0) * space.z.squared_modulus().inverse()
    own = np.concatenate([space.w, space.p_fr, space.q_fr, space.p_to, space.q_to, space.current])
    return Block("zero", [Form.of(own) - stacked([w, s_fr.real, s_fr.imag, s_to.real, s_to.imag, current])])


def moments(layout: Layout, hints: Hints) -> Block:
    """(1, v)·(1, v)ᵀ is semidefinite, for each of some lists v of coordinates. The rows are as in `cliques`."""
    size = layout.space.size
    lists = hints.indices("coordinates", None, None)
    orders = np.full(len(lists), lists.shape[1] + 1)
    require(lists < size, "it names a coordinate that does not exist")
    count = int(modest_lengths(orders**2).sum())
    entries = np.pad(lists, ((0, 0), (1, 0)), constant_values=ONE).ravel()
    _, i, j = pairs_within(orders)
    rows = np.flatnonzero(i >= j)  # the others are imaginary parts, and zero
    high = np.maximum(entries[i[rows]], entries[j[rows]])
    low = np.minimum(entries[i[rows]], entries[j[rows]])
    known, first, second = layout.monomials
    keys = np.maximum(first, second) * size + np.minimum(first, second)
    is_new = (low != ONE) & ~np.isin(high * size + low, keys)
    known = np.append(known, layout.add_products(high[is_new], low[is_new]))
    keys = np.append(keys, (high * size + low)[is_new])
    order = np.argsort(keys)
    column = np.where(
        low == ONE, high, known[order[np.searchsorted(keys[order], high * size + low).clip(max=len(keys) - 1)]]
    )
    return Block("semidefinite", [Form(rows, column, Ball.of(np.ones(len(rows))), count)], sizes=orders)


def envelopes(layout: Layout, hints: Hints) -> Block:
    """±(a − a₀)·(b − b₀) ≥ 0 for a monomial a·b, at a corner (a₀, b₀) of the box."""
    chosen = hints.indices("products")
    column, a, b = (own[chosen] for own in layout.monomials)
    at_upper = hints.indices("at_upper", 2, len(chosen)) > 0
    sign = np.where(at_upper[0] == at_upper[1], 1.0, -1.0)

    def coefficients(box: Box) -> list[Any]:
        a_at = np.where(at_upper[0], box.upper[a], box.lower[a])
        b_at = np.where(at_upper[1], box.upper[b], box.lower[b])
        return [sign, -sign * b_at, -sign * a_at, Ball.of(sign * a_at) * b_at]

    return Block("nonnegative", [*map(Form.of, (column, a, b)), ones(len(chosen))], coefficients)
