"""The buses and branches, in per unit. Every limit is rounded outward, and is infinite where none is stated.

A branch is an ideal transformer `tap` at its from end, then a series impedance `z` with the admittance `charging` on
each side. All branches between two buses form an *edge*, which takes its direction, z and tap from one of them, its
*lead*. Any choice of leads is valid, so the proof makes it.
"""

from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from .balls import PI, Array, Ball, joined, rotation, up
from .forms import Box, Form, stacked
from .reading import Fields, Refusal, column, require


class Network:
    def __init__(self, instance: Fields, base: float, leads: Array | None) -> None:
        buses = instance.table("buses")
        branches = instance.table("branches")
        self.size = len(buses)
        self._positions = {bus.values["id"]: position for position, bus in enumerate(buses)}
        require(len(self._positions) == self.size, "two buses have the same id")
        self.vmin = np.maximum(column(buses, "vmin", 0.0), 0.0)
        self.vmax = column(buses, "vmax", np.inf)
        self.shunt = Ball.of(column(buses, "gs_mw", 0.0) + 1j * column(buses, "bs_mvar", 0.0)) / base

        self.fr = np.array([self.position(branch.values["from"]) for branch in branches], dtype=np.intp)
        self.to = np.array([self.position(branch.values["to"]) for branch in branches], dtype=np.intp)
        # These three differ in a `Circuit`.
        self.real: Network = self
        self.host = np.arange(self.size)
        self.carries = np.ones(len(branches), dtype=bool)
        rebase = Ball.of(base) / instance.number("base_mva")
        self.z = rebase * (column(branches, "r") + 1j * column(branches, "x"))
        self.charging = Ball.of(column(branches, "g", 0.0) + 1j * column(branches, "b", 0.0)) / (2 * rebase)
        self.ratio = column(branches, "tap", 1.0)
        self.shift_deg = column(branches, "shift_deg", 0.0)
        self.tap = rotation(radians(self.shift_deg)) * self.ratio
        require((self.fr != self.to) & (self.ratio > 0) & (self.z.mid != 0), "a branch has no valid ends, tap or z")

        # By terminal: every branch's from end, and then every to end.
        self.rate = up(np.tile(column(branches, "rate_mva", np.inf), 2) / base)
        at_from = column(branches, "current_rate_mva", np.inf)
        at_to = [row.number("current_rate_to_mva", own, np.inf) for row, own in zip(branches, at_from, strict=True)]
        self.current_rate = up(np.concatenate([at_from, at_to]) / base)

        least_deg = np.maximum(column(branches, "angmin_deg", -180.0), -180.0)
        most_deg = np.minimum(column(branches, "angmax_deg", 180.0), 180.0)
        # Otherwise even an open branch would seem to break them.
        is_possible = (least_deg <= most_deg).all() and (self.rate > 0).all() and (self.current_rate > 0).all()
        require(is_possible, "a branch has a negative rating, or no angle within its limits")
        self._form_edges(leads, least_deg, most_deg)
        self.island = components(self.size, self.fr, self.to)
        # Turning all voltages of an island changes nothing, so one of them may be taken as real and not negative.
        order = np.lexsort((np.array([not bus.flag("reference") for bus in buses]), self.island))
        self.references = order[np.unique(self.island[order], return_index=True)[1]]

    def position(self, bus: Any) -> int:
        if bus not in self._positions:
            raise Refusal(f"the instance has no bus {bus!r}")
        return self._positions[bus]

    def _form_edges(self, leads: Array | None, least_deg: Array, most_deg: Array) -> None:
        pair = np.minimum(self.fr, self.to) * self.size + np.maximum(self.fr, self.to)
        pairs, firsts, self.edge = np.unique(pair, return_index=True, return_inverse=True)  # the last is by branch
        leads = firsts if leads is None else leads
        fits = len(leads) == len(pairs) and (leads < len(pair)).all() and (pair[leads] == pairs).all()
        require(fits, "the proof is for a network with other branches")
        self.leads = leads
        self.flipped = self.fr != self.fr[leads][self.edge]  # by branch: it runs against its edge
        least = np.full(len(leads), -180.0)
        most = np.full(len(leads), 180.0)
        np.maximum.at(least, self.edge, np.where(self.flipped, -most_deg, least_deg))
        np.minimum.at(most, self.edge, np.where(self.flipped, -least_deg, most_deg))
        self.angles = Box(radians(least).lower, radians(most).upper)  # of V_fr / V_to, by edge

    @cached_property
    def admittance(self) -> Form:
        """Row i is the current that bus i sends into its branches and its shunt. The columns are the buses."""
        series = self.z.inverse()
        own = series + self.charging
        at_from = Form.of(self.fr, own / self.ratio / self.ratio) - Form.of(self.to, series / self.tap.conj())
        at_to = Form.of(self.to, own) - Form.of(self.fr, series / self.tap)
        buses = np.arange(self.size)
        currents = stacked([at_from, at_to, Form.of(buses, self.shunt)])
        return currents.summed(np.concatenate([self.fr, self.to, buses]), self.size).merged()


def components(size: int, fr: Array, to: Array) -> Array:
    links = sparse.coo_array((np.ones(len(fr)), (fr, to)), shape=(size, size))
    return connected_components(links, directed=False)[1].astype(np.intp)


def radians(degrees: Array) -> Ball:
    return PI * degrees / 180.0


def tiled(values: Ball, copies: int) -> Ball:
    return joined([values[:0], *[values] * copies])
