"""The buses and branches, in per unit. Every limit is rounded outward, and is infinite where none is stated.

A branch is an ideal transformer `tap` at its from end, then a series impedance `z` with the admittance `charging` on
each side. All branches between two buses form an *edge*, which takes its direction, z and tap from one of them, its
*lead*. Any choice of leads is valid, so the proof makes it.

A reference bus with a `va_deg` is *held*: the angles of an island's held buses differ as those values do.
"""

from fractions import Fraction
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from .balls import PI, Array, Ball, choose, down, rotation, up
from .forms import Box, Form, stacked
from .reading import Fields, Refusal, column, require

TIE_REACTANCE = 0.1  # per unit; any would be valid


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
        # These three differ in a `Circuit`, and some in a `TiedNetwork`.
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
        self._is_lopsided = (least_deg == -180) != (most_deg == 180)  # it admits just one of −180° and 180°
        # In a radial network no island has a loop or two reference buses, so the next two rules would say nothing.
        is_meshed = not instance.flag("radial")
        self.plain_deg = Box.everything(len(branches))  # limits on differences in which a full turn counts
        if is_meshed and instance.flag("plain_angles"):
            self.plain_deg = Box(column(branches, "angmin_deg", -np.inf), column(branches, "angmax_deg", np.inf))
        is_reference = np.array([bus.flag("reference") for bus in buses])
        is_held = np.array([is_meshed and bus.has("va_deg") for bus in buses])
        require(is_reference[is_held], "a bus has a va_deg, but is no reference bus")
        self.island = components(self.size, self.fr, self.to)
        # Turning all voltages of an island changes nothing, so one of them may be taken as real and not negative.
        order = np.lexsort((~is_reference, ~is_held, self.island))
        self.references = order[np.unique(self.island[order], return_index=True)[1]]
        self.holds: list[tuple[int, int, Fraction]] = []  # two buses, and the first's angle less the second's
        for bus in np.setdiff1d(np.flatnonzero(is_held), self.references).tolist():
            first = int(self.references[self.island[bus]])
            self.holds.append(
                (first, bus, Fraction(buses[first].number("va_deg")) - Fraction(buses[bus].number("va_deg")))
            )
        self._tie_reactance = TIE_REACTANCE * instance.number("base_mva") / base

    def ties(self) -> list[dict[str, Any]]:
        """For each hold, the fields of a *tie*: a branch that carries nothing, and so changes no balance.

        Its angle limits hold the exact difference, less whole turns, so every feasible point keeps them. Switches
        never part an island, unless it is radial. The impedance and the shift only scale the tie's coordinates.
        """
        ties = []
        for first, bus, degrees in self.holds:
            # A half turn is both of those, but the tie states one, which could leave its edge no angle.
            is_parallel = np.isin(self.fr, (first, bus)) & np.isin(self.to, (first, bus))
            is_clear = degrees % 360 != 180 or not self._is_lopsided[is_parallel].any()
            require(is_clear, "a branch's ends are held 180 degrees apart, and it admits only one of 180 and -180")
            angle = float(degrees - 360 * round(degrees / 360))
            limits = {"angmin_deg": float(down(angle)), "angmax_deg": float(up(angle))}
            ties.append({"from": first, "to": bus, "r": 0.0, "x": self._tie_reactance, "shift_deg": angle} | limits)
        return ties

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
        series = choose(self.carries, self.z.inverse(), 0.0)
        own = series + choose(self.carries, self.charging, 0.0)
        at_from = Form.of(self.fr, own / self.ratio / self.ratio) - Form.of(self.to, series / self.tap.conj())
        at_to = Form.of(self.to, own) - Form.of(self.fr, series / self.tap)
        buses = np.arange(self.size)
        currents = stacked([at_from, at_to, Form.of(buses, self.shunt)])
        return currents.summed(np.concatenate([self.fr, self.to, buses]), self.size).merged()


class TiedNetwork(Network):
    """A network without controls, followed by its ties."""

    def __init__(self, real: Network, instance: Fields, base: float, leads: Array) -> None:
        buses = [bus.values | {"id": k} for k, bus in enumerate(instance.table("buses"))]
        ends = zip(instance.table("branches"), real.fr.tolist(), real.to.tolist(), strict=True)
        branches = [branch.values | {"from": fr, "to": to} for branch, fr, to in ends] + real.ties()
        super().__init__(Fields("instance", instance.values | {"buses": buses, "branches": branches}), base, leads)
        self.vmax = real.vmax  # with the limits that the instance only implies
        self.carries[len(real.fr) :] = False


def components(size: int, fr: Array, to: Array) -> Array:
    links = sparse.coo_array((np.ones(len(fr)), (fr, to)), shape=(size, size))
    return connected_components(links, directed=False)[1].astype(np.intp)


def radians(degrees: Array) -> Ball:
    return PI * degrees / 180.0
