"""The network in per unit, and its physics.

A branch is an ideal transformer `tap` at the from end, then a series impedance `z` with the admittance
`charging` on each side. All branches between two buses form one *edge*, led by the one of least impedance.

Reference buses with a stated angle are *held*: those of one island keep the differences between their angles.
"""

from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np
from scipy import sparse

from instances.arrays import Complexes, Floats, Indices, Mask
from instances.physics.angles import TURN, Differences
from instances.physics.graphs import Forest, components
from instances.schema.setting import Setting

BUS_FIELDS = ("vmin", "vmax", "shunt", "wants_reference", "va_deg")
TIE_IMPEDANCE = 0.1j  # any would be valid; this one makes a tie's coordinates about as large as a line's


class Holds(NamedTuple):
    """The angle at `reference` less that at `bus` is `degrees`, for each held bus but the first of its island."""

    reference: Indices
    bus: Indices
    degrees: Floats


@dataclass(frozen=True, eq=False)
class Edges:
    fr: Indices
    to: Indices
    z: Complexes
    tap: Complexes
    angmin: Floats  # of V_fr / V_to, within ±π
    angmax: Floats
    lead: Indices
    of_branch: Indices
    flipped: Mask  # by branch: it runs against its edge
    angle_limited: Mask

    def __len__(self) -> int:
        return len(self.fr)


@dataclass(frozen=True, eq=False)
class Network:
    """Absent limits are infinite, except that angle limits are then ±π and vmin is 0."""

    vmin: Floats
    vmax: Floats
    shunt: Complexes
    wants_reference: Mask
    va_deg: Floats  # NaN unless the bus is held
    fr: Indices
    to: Indices
    z: Complexes
    charging: Complexes
    tap: Complexes
    rate: Floats
    current_rate_fr: Floats
    current_rate_to: Floats
    angmin: Floats
    angmax: Floats
    plain_min: Floats  # on the plain difference of the angles, in which a full turn counts
    plain_max: Floats
    closed: Mask  # an open branch carries nothing
    rank: Floats  # of parallel branches the least leads their edge: |z| as stated, whatever the tap position

    @classmethod
    def of(cls, instance: Setting, base: float | None = None) -> Self:
        """On a base in MVA, by default the instance's own. Every switch is closed, and no tap position is applied."""
        base = base or instance.base_mva
        rebase = base / instance.base_mva  # impedances grow with the base, and admittances shrink
        buses = instance.buses
        branches = instance.branches
        position = bus_positions(instance)

        def limits(values: list[float | None], missing: float) -> Floats:
            return np.array([missing if value is None else value for value in values], dtype=float)

        current_rate = limits([b.current_rate_mva for b in branches], np.inf)
        current_rate_to = limits([b.current_rate_to_mva for b in branches], np.nan)
        z = np.array([complex(b.r, b.x) for b in branches], dtype=complex) * rebase
        angmin = np.radians(limits([b.angmin_deg for b in branches], -np.inf))
        angmax = np.radians(limits([b.angmax_deg for b in branches], np.inf))
        # A radial network has no loop to wind round, and no island with two angles to hold.
        is_plain = instance.plain_angles and not instance.radial
        return cls(
            vmin=np.maximum(limits([b.vmin for b in buses], 0.0), 0.0),
            vmax=limits([b.vmax for b in buses], np.inf),
            shunt=np.array([complex(b.gs_mw, b.bs_mvar) for b in buses]) / base,
            wants_reference=np.array([b.reference for b in buses], dtype=bool),
            va_deg=limits([None if instance.radial else b.va_deg for b in buses], np.nan),
            fr=np.array([position[b.from_bus] for b in branches], dtype=np.intp),
            to=np.array([position[b.to_bus] for b in branches], dtype=np.intp),
            z=z,
            charging=np.array([complex(b.g, b.b) / 2 for b in branches], dtype=complex) / rebase,
            tap=np.array([b.tap * np.exp(1j * np.radians(b.shift_deg)) for b in branches], dtype=complex),
            rate=limits([b.rate_mva for b in branches], np.inf) / base,
            current_rate_fr=current_rate / base,
            current_rate_to=np.where(np.isnan(current_rate_to), current_rate, current_rate_to) / base,
            angmin=np.maximum(angmin, -np.pi),
            angmax=np.minimum(angmax, np.pi),
            plain_min=np.where(is_plain, angmin, -np.inf),
            plain_max=np.where(is_plain, angmax, np.inf),
            closed=np.ones(len(branches), dtype=bool),
            rank=np.abs(z),
        )

    @property
    def size(self) -> int:
        return len(self.vmin)

    @staticmethod
    def joined(networks: Sequence["Network"]) -> "Network":
        """Side by side and unconnected, with the buses and branches of each after those of the one before."""
        first = networks[0]
        if len(networks) == 1:
            return first
        whole = {field.name: np.concatenate([getattr(own, field.name) for own in networks]) for field in fields(first)}
        offset = np.repeat(np.cumsum([0, *(own.size for own in networks[:-1])]), [len(own.fr) for own in networks])
        return type(first)(**whole | {"fr": whole["fr"] + offset, "to": whole["to"] + offset})

    def part(self, buses: Indices, branches: Indices) -> "Network":
        """Some buses, in ascending order, and some of the branches between them."""
        kept = {
            own.name: getattr(self, own.name)[buses if own.name in BUS_FIELDS else branches] for own in fields(self)
        }
        return type(self)(**kept | {end: np.searchsorted(buses, kept[end]) for end in ("fr", "to")})

    def rerated(self, factor: Floats) -> "Network":
        """With each branch's ratings multiplied."""
        ratings = ("rate", "current_rate_fr", "current_rate_to")
        return replace(self, **{name: getattr(self, name) * factor for name in ratings})

    def widened(self, amount: float) -> "Network":
        """With every limit moved outward, in per unit or radians."""
        return replace(
            self,
            vmin=np.maximum(self.vmin - amount, 0.0),
            vmax=self.vmax + amount,
            rate=self.rate + amount,
            current_rate_fr=self.current_rate_fr + amount,
            current_rate_to=self.current_rate_to + amount,
            angmin=np.maximum(self.angmin - amount, -np.pi),
            angmax=np.minimum(self.angmax + amount, np.pi),
            plain_min=self.plain_min - amount,
            plain_max=self.plain_max + amount,
        )

    def with_closed(self, closed: Mask) -> "Network":
        """An open branch has no limit on its angle. It keeps its ratings, which it cannot exceed."""
        angmin = np.where(closed, self.angmin, -np.pi)
        angmax = np.where(closed, self.angmax, np.pi)
        return replace(self, closed=closed, angmin=angmin, angmax=angmax)

    @cached_property
    def island(self) -> Indices:
        return components(self.size, self.fr[self.closed], self.to[self.closed])

    @cached_property
    def references(self) -> Indices:
        """For each island, the bus whose angle is zero: its first held bus, or reference bus, or else bus."""
        order = np.lexsort((~self.wants_reference, np.isnan(self.va_deg), self.island))
        return order[np.unique(self.island[order], return_index=True)[1]]

    @cached_property
    def holds(self) -> Holds:
        bus = np.flatnonzero(~np.isnan(self.va_deg))
        if not len(bus):  # which saves finding the islands
            return Holds(bus, bus, np.zeros(0))
        bus = np.setdiff1d(bus, self.references)
        reference = self.references[self.island[bus]]
        return Holds(reference, bus, self.va_deg[reference] - self.va_deg[bus])

    @cached_property
    def tied(self) -> Self:
        """With a *tie* for each hold, after the branches. That is how relaxations see the holds.

        A tie carries nothing, so it changes no balance. Its angle limits are both the held difference, so it admits
        just the voltages that keep the hold. Its phase shift is that difference too, which keeps its coordinates small.
        """
        fr, to, degrees = self.holds
        if not len(fr):
            return self
        angle = np.radians(degrees - 360 * np.round(degrees / 360))
        unlimited = ("rate", "current_rate_fr", "current_rate_to", "plain_max", "rank")
        ties: dict[str, Any] = {
            **dict.fromkeys(unlimited, np.inf),
            "fr": fr,
            "to": to,
            "z": TIE_IMPEDANCE,
            "charging": 0j,
            "tap": np.exp(1j * angle),
            "angmin": angle,
            "angmax": angle,
            "plain_min": -np.inf,
            "closed": False,
        }
        longer = {name: np.append(getattr(self, name), np.broadcast_to(own, len(fr))) for name, own in ties.items()}
        return replace(self, **longer)

    @cached_property
    def plainly_limited(self) -> Indices:
        """The closed branches with a limit on the plain difference of their angles."""
        return np.flatnonzero(self.closed & (np.isfinite(self.plain_min) | np.isfinite(self.plain_max)))

    @cached_property
    def plain_limits(self) -> Differences:
        """Those of the `plainly_limited` branches, and then the holds."""
        branches, held = self.plainly_limited, np.radians(self.holds.degrees)
        ends = np.append(self.fr[branches], self.holds.reference), np.append(self.to[branches], self.holds.bus)
        sides = np.append(self.plain_min[branches], held), np.append(self.plain_max[branches], held)
        return Differences(self.size, *ends, *sides)

    def winding(self, va: Floats) -> Indices:
        """The branches of a loop round which these angles wind against the plain limits; none if there is none."""
        branches = self.plainly_limited
        loop = self.plain_limits.turns(va)[1] if len(branches) else branches
        return branches[loop[loop < len(branches)]]

    def plain_angles(self, voltage: Complexes) -> Floats:
        """By period and bus, as results report them: held buses have their angles, and other references have 0.

        `voltage` is `rotated`. Whole turns are added where a limited branch would otherwise seem to span one.
        """
        va = np.angle(voltage)
        fr, to = self.edges.fr[self.edges.angle_limited], self.edges.to[self.edges.angle_limited]
        if (spanned := np.round((va[:, fr] - va[:, to]) / TURN)).any():
            va -= TURN * Forest(self.size, fr, to, self.references).sums(spanned)
        if len(self.plainly_limited) or len(self.holds.bus):
            turns = np.array([self.plain_limits.turns(own)[0] for own in va])
            va += TURN * (turns - turns[:, self.references[self.island]])
        return va + np.radians(np.nan_to_num(self.va_deg[self.references]))[self.island]

    def rotated(self, voltage: Complexes) -> Complexes:
        """With each island turned so that its reference angle is zero. Leading axes of `voltage` are kept."""
        return voltage * np.exp(-1j * np.angle(voltage[..., self.references]))[..., self.island]

    @cached_property
    def edges(self) -> Edges:
        pair = np.minimum(self.fr, self.to) * self.size + np.maximum(self.fr, self.to)
        order = np.lexsort((self.rank, pair))
        pairs, first = np.unique(pair[order], return_index=True)
        lead, of_branch = order[first], np.searchsorted(pairs, pair)
        flipped = self.fr != self.fr[lead][of_branch]
        angmin, angmax = np.full(len(lead), -np.pi), np.full(len(lead), np.pi)
        np.maximum.at(angmin, of_branch, np.where(flipped, -self.angmax, self.angmin))
        np.minimum.at(angmax, of_branch, np.where(flipped, -self.angmin, self.angmax))
        limited = (angmin > -np.pi) | (angmax < np.pi)
        limited[of_branch[self.plainly_limited]] = True
        of_leads = self.fr[lead], self.to[lead], self.z[lead], self.tap[lead]
        return Edges(*of_leads, angmin, angmax, lead, of_branch, flipped, limited)

    @property
    def is_radial(self) -> bool:
        return len(self.edges) == self.size - len(self.references)

    @cached_property
    def branch_admittances(self) -> tuple[Complexes, Complexes, Complexes, Complexes]:
        """(y_ff, y_ft, y_tf, y_tt), with I_fr = y_ff·V_fr + y_ft·V_to and I_to = y_tf·V_fr + y_tt·V_to."""
        y = self.closed / self.z
        own = y + self.closed * self.charging
        return own / np.abs(self.tap) ** 2, -y / self.tap.conj(), -y / self.tap, own

    @cached_property
    def admittance(self) -> sparse.csr_array:
        buses = np.arange(self.size)
        rows = np.concatenate([self.fr, self.fr, self.to, self.to, buses])
        columns = np.concatenate([self.fr, self.to, self.fr, self.to, buses])
        values = np.concatenate([*self.branch_admittances, self.shunt])
        return sparse.csr_array((values, (rows, columns)), shape=(self.size, self.size))

    def currents(self, voltage: Complexes) -> tuple[Complexes, Complexes]:
        """The current into each branch at its from and to ends. Leading axes of `voltage` are kept."""
        inner = self.closed * voltage[..., self.fr] / self.tap
        far = self.closed * voltage[..., self.to]
        series = (inner - far) / self.z
        return (series + self.charging * inner) / self.tap.conj(), self.charging * far - series

    def flows(self, voltage: Complexes) -> tuple[Complexes, Complexes]:
        """The power into each branch at its from and to ends."""
        current_fr, current_to = self.currents(voltage)
        return voltage[..., self.fr] * current_fr.conj(), voltage[..., self.to] * current_to.conj()

    def withdrawals(self, voltage: Complexes) -> Complexes:
        """The power that branches and shunts take from each bus."""
        taken = np.abs(voltage) ** 2 * self.shunt.conj()
        for bus, flow in zip((self.fr, self.to), self.flows(voltage), strict=True):
            np.add.at(taken.T, bus, flow.T)
        return taken

    def excesses(self, voltage: Complexes) -> dict[str, Floats]:
        """By how much each limit is exceeded, negative where it is kept: by bus for `voltage`, else by branch.

        Only a network with holds has `held angle`, by bus, and only one with plain limits has `winding`.
        """
        vm, angle = np.abs(voltage), np.angle(voltage[..., self.fr] * voltage[..., self.to].conj())
        current_fr, current_to = map(np.abs, self.currents(voltage))
        excesses = {
            "voltage": np.maximum(self.vmin - vm, vm - self.vmax),
            "rating": np.maximum(vm[..., self.fr] * current_fr, vm[..., self.to] * current_to) - self.rate,
            "current": np.maximum(current_fr - self.current_rate_fr, current_to - self.current_rate_to),
            "angle": np.maximum(self.angmin - angle, angle - self.angmax),
        }
        reference, bus, degrees = self.holds
        if len(bus):
            turned = voltage[..., reference] * (voltage[..., bus] * np.exp(1j * np.radians(degrees))).conj()
            excesses["held angle"] = np.zeros(vm.shape)
            excesses["held angle"][..., bus] = np.abs(np.angle(turned))
        if len(self.plainly_limited):
            excesses["winding"] = np.zeros(angle.shape)
            for index in np.ndindex(voltage.shape[:-1]):
                excesses["winding"][index][self.winding(np.angle(voltage[index]))] = TURN
        return excesses


def bus_positions(instance: Setting) -> dict[int | str, int]:
    return {bus.id: position for position, bus in enumerate(instance.buses)}
