"""The steps by which a period is moved towards the network's own operating point, until it has a feasible one."""

from typing import NamedTuple


class Easing(NamedTuple):
    swing: float  # 1 for the period as it was drawn, and 0 for the network's own loads and units
    scale: float = 1.0  # of all loads

    def eased(self, drawn: float, own: float) -> float:
        return own + self.swing * (drawn - own)

    def level(self, drawn: float) -> float:
        """A load, as a share of its peak."""
        return self.scale * self.eased(drawn, 1.0)


# The last ones are for a network that cannot carry its own loads.
EASINGS = (*map(Easing, (1.0, 0.75, 0.5, 0.25, 0.0)), *(Easing(1.0, scale) for scale in (0.75, 0.5, 0.25, 0.1)))
