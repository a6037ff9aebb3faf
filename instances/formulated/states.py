"""A *state* is one network with voltages of its own: a period of a scenario, before or after an outage.

A problem is a list of them.
"""

from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from instances.arrays import Indices
from instances.physics.network import Network


@dataclass(frozen=True, slots=True)
class State:
    """States with the same `network` object have the same controls too, and share all that depends on those alone."""

    network: Network
    period: int = 0
    scenario: int = 0
    weight: float = 1.0  # the problem's costs include it already
    outage: int | None = None  # its position among those that the problem states


class States(tuple[State, ...]):
    """Their networks lie side by side in the *grid*, whose buses, branches and edges run state by state."""

    @cached_property
    def grid(self) -> Network:
        return Network.joined([state.network for state in self])

    @cached_property
    def networks(self) -> Counter[Network]:
        """The distinct ones, each with its number of states."""
        return Counter(state.network for state in self)

    @cached_property
    def starts(self) -> dict[str, Indices]:
        """Where each state's "buses", "branches" and "edges" begin in the grid, and last their number."""
        sizes = {own: (own.size, len(own.fr), len(own.edges)) for own in self.networks}
        starts = np.cumsum([(0, 0, 0), *(sizes[state.network] for state in self)], axis=0)
        return dict(zip(("buses", "branches", "edges"), starts.T, strict=True))

    def among(self, kind: str, first: int, stop: int | None = None) -> slice:
        """The grid's buses, branches or edges of one state, or of those from `first` up to `stop`."""
        return slice(self.starts[kind][first], self.starts[kind][first + 1 if stop is None else stop])

    def buses_from(self, firsts: Iterable[int]) -> Indices:
        """By bus of the grid, its number if each state's buses counted on from that state's entry in `firsts`."""
        starts = self.starts["buses"]
        return np.arange(starts[-1]) + np.repeat(np.fromiter(firsts, np.intp) - starts[:-1], np.diff(starts))

    def with_networks(self, new: dict[Network, Network]) -> "States":
        if all(new[own] is own for own in self.networks):
            return self
        return States(replace(state, network=new[state.network]) for state in self)
