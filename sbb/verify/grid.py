"""The networks of some states, side by side and unconnected."""

from collections.abc import Sequence
from functools import cached_property
from operator import attrgetter
from typing import Any

import numpy as np

from .balls import Array, Ball, joined
from .forms import Box, Form, stacked
from .network import Network


class Grid:
    """Its fields mean what those of a `Network` do. Buses, branches and edges are numbered state by state."""

    def __init__(self, networks: Sequence[Network]) -> None:
        self._networks = networks
        sizes = [(own.size, len(own.fr), len(own.leads), len(own.real.references)) for own in networks]
        # By state, and then for the end: its first bus, branch, edge and real island.
        starts = np.cumsum([(0,) * 4, *sizes], axis=0).T
        self.first_bus, self.first_branch, self.first_edge, first_island = starts
        self.size, self.islands = int(self.first_bus[-1]), int(first_island[-1])
        self.vmin, self.vmax, self.ratio, self.shift_deg = map(self._each, ("vmin", "vmax", "ratio", "shift_deg"))
        self.carries, self.flipped = (self._each(name).astype(bool) for name in ("carries", "flipped"))
        self.z, self.tap, self.charging, self.shunt = map(self._balls, ("z", "tap", "charging", "shunt"))
        self.fr, self.to, self.host, self.references = (
            self._numbered(name, self.first_bus) for name in ("fr", "to", "host", "references")
        )
        self.leads = self._numbered("leads", self.first_branch)
        self.edge = self._numbered("edge", self.first_edge)
        self.angles = Box(self._each("angles.lower"), self._each("angles.upper"))
        self.plain_deg = Box(self._each("plain_deg.lower"), self._each("plain_deg.upper"))
        self.rate, self.current_rate = (
            np.hstack([np.zeros((2, 0)), *(getattr(own, name).reshape(2, -1) for own in networks)]).ravel()
            for name in ("rate", "current_rate")
        )
        self.real = np.flatnonzero(self.host == np.arange(self.size))  # the buses that are no copies
        self.island = self._numbered("real.island", first_island)  # by real bus
        self.holds = [
            (first + one, first + other, degrees)
            for own, first in zip(networks, self.first_bus.tolist(), strict=False)
            for one, other, degrees in own.real.holds
        ]

    def _each(self, name: str) -> Any:
        return np.concatenate([np.zeros(0), *map(attrgetter(name), self._networks)])

    def _balls(self, name: str) -> Ball:
        return joined([np.zeros(0, dtype=complex), *map(attrgetter(name), self._networks)])

    def _numbered(self, name: str, firsts: Array) -> Array:
        parts = (attrgetter(name)(own) + first for own, first in zip(self._networks, firsts, strict=False))
        return np.concatenate([np.zeros(0, dtype=np.intp), *parts])

    @cached_property
    def admittance(self) -> Form:
        parts = zip((own.admittance for own in self._networks), self.first_bus, strict=False)
        return stacked([Form(y.row, y.column + first, y.weight, y.count) for y, first in parts])
