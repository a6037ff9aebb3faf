"""Blames a relaxed solution's errors on the coordinates whose width allows them. Scores are powers, per unit."""

import numpy as np

from instances.arrays import Floats
from instances.formulated.box import Box
from relaxations.branch_flow.lifted import Lifted
from relaxations.conic.program import sum_by


def secant_gaps(box: Box, values: Floats) -> Floats:
    """By coordinate, how far the secant of its square lies above the square."""
    return np.maximum((values - box.lower) * (box.upper - values), 0.0)


def false_currents(lifted: Lifted, values: Floats) -> Floats:
    """By edge, the |I|² in excess of (P² + Q²) / |V|²."""
    ends, count = lifted.ends, len(lifted.edges)
    u = (ends.gain * values[ends.w])[:count]
    excess = u * values[ends.current[:count]] - values[ends.p[:count]] ** 2 - values[ends.q[:count]] ** 2
    return np.maximum(excess, 0.0) / np.maximum(u, 1e-2)


def flow_scores(lifted: Lifted, box: Box, values: Floats, errors: Floats) -> Floats:
    """Shares each edge's error among |V|², P and Q at the end whose loss cap is tighter."""
    ends, count, gaps = lifted.ends, len(lifted.edges), secant_gaps(box, values)
    above, below = values - box.lower, box.upper - values
    product = ends.gain * np.minimum(above[ends.w] * above[ends.current], below[ends.w] * below[ends.current])
    slack = np.array([gaps[ends.p], gaps[ends.q], np.maximum(product, 0.0)])
    total = slack.sum(axis=0)
    end = np.arange(count) + count * (total[count:] < total[:count])
    blamed = np.concatenate([ends.p[end], ends.q[end], ends.w[end]])
    return sum_by(blamed, (slack[:, end] * errors / (total[end] + 1e-30)).ravel(), len(values))


def voltage_scores(lifted: Lifted, box: Box, values: Floats, errors: Floats) -> Floats:
    """Shares each edge's error among e and f at its ends, and each bus's error in |V|² between its own."""
    space, edges, gaps = lifted.space, lifted.edges, secant_gaps(box, values)
    blamed = np.array([space.e[edges.fr], space.f[edges.fr], space.e[edges.to], space.f[edges.to]])
    shares = gaps[blamed] * errors / (gaps[blamed].sum(axis=0) + 1e-30)
    return sum_by(blamed.ravel(), shares.ravel(), len(values))


def add_angle_scores(lifted: Lifted, box: Box, values: Floats, scores: Floats) -> None:
    """An angle range wider than 180° has no cut, so an angle outside it is branched on. Fills in the angles.

    Where the solution winds round a loop against the plain limits, that loop takes all the blame.
    """
    angle = lifted.space.angle
    across = np.angle(lifted.products_at(values))
    outside = np.maximum(box.lower[angle] - across, across - box.upper[angle])
    wide = box.upper[angle] - box.lower[angle] > np.pi
    scores[angle] = np.where(wide, np.maximum(outside, 0.0) / np.abs(lifted.edges.z), 0.0)
    if lifted.winding and len(blamed := lifted.winding.blamed(box, values, across)):
        scores[:] = 0.0
        scores[blamed] = box.width[blamed]
    values[angle] = (box.lower[angle] + box.upper[angle]) / 2


def violation_scores(lifted: Lifted, box: Box, values: Floats, voltages: bool) -> Floats:
    """For a relaxation of which nothing is known: how far its solution is from the physics, in either direction."""
    space, edges, ends = lifted.space, lifted.edges, lifted.ends
    if voltages:
        voltage = values[space.e] + 1j * values[space.f]
        wrong_squares = np.abs(values[space.w] - np.abs(voltage) ** 2)
        wrong_products = np.abs(lifted.products_at(values) - voltage[edges.fr] * voltage[edges.to].conj())
        errors = (wrong_products + wrong_squares[edges.fr] + wrong_squares[edges.to]) / np.abs(edges.z)
        blamed = np.array([space.e[edges.fr], space.f[edges.fr], space.e[edges.to], space.f[edges.to]])
    else:
        u = ends.gain * values[ends.w]
        wrong = np.abs(u * values[ends.current] - values[ends.p] ** 2 - values[ends.q] ** 2)
        errors = wrong / np.maximum(u, 1e-2) * np.tile(np.abs(edges.z), 2) / 2
        blamed = np.array([ends.p, ends.q, ends.w])
    room = (secant_gaps(box, values) + 0.1 * box.width**2)[blamed]
    scores = sum_by(blamed.ravel(), (errors * room / (room.sum(axis=0) + 1e-300)).ravel(), len(values))
    add_angle_scores(lifted, box, values, scores)
    return scores
