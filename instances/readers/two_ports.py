"""The π model with unequal shunts that other programs' branches have, and what stands for it among ours."""

import cmath
import math
from dataclasses import dataclass, replace

from instances.schema.limits import ROUNDING_ASYMMETRY

ROUNDING = 1e-13  # of a shunt, as a share of the series admittance that a change of base has mixed into it


@dataclass(frozen=True)
class Pi:
    """In per unit. An ideal transformer at the from end leads to the series impedance, with a shunt on each side."""

    z: complex
    shunt_from: complex = 0j
    shunt_to: complex = 0j
    tap: float = 1.0
    shift_deg: float = 0.0

    def is_even(self) -> bool:
        """Whether one branch of ours can state it, since those have equal shunts."""
        noise = ROUNDING_ASYMMETRY * abs(self.shunt_from) + min(ROUNDING / abs(self.z or 1), 1e-10)
        return abs(self.shunt_from - self.shunt_to) <= noise

    def surplus(self) -> complex:
        """The shunt at the from bus that is left over if the branch keeps `shunt_to` on both sides."""
        return (self.shunt_from - self.shunt_to) / self.tap**2

    def without_ratio(self) -> "Pi":
        """The same line with the ratio of its ends' nominal voltages taken into its shunts."""
        series = 1 / (self.z * self.tap)
        return Pi(
            1 / series, (1 / self.z + self.shunt_from) / self.tap**2 - series, 1 / self.z + self.shunt_to - series
        )

    def halves(self) -> tuple["Pi", "Pi"]:
        """Two even models in series that have exactly this one's currents at both ends.

        In chain parameters (A, B, C, D), an even model is one with A = D = 1 + z·y. The second half gets half of the
        impedance, and the shunt y = u / (z/2). Asking that what remains has A = D too gives a quadratic in u.
        """
        z, y_from, y_to = self.z, self.shunt_from, self.shunt_to
        skew = z * (y_to - y_from)
        constant = skew + (y_from + y_to + z * y_from * y_to) * z / 2
        u = 2 * constant / (4 - skew + cmath.sqrt((4 - skew) ** 2 + 8 * constant))
        z_first = z * (1 + 2 * u - z * y_to) / 2
        y_first = (z * y_to * (1 + u) - u * (3 + 2 * u)) / z_first
        return replace(self, z=z_first, shunt_from=y_first, shunt_to=y_first), Pi(z / 2, 2 * u / z, 2 * u / z)

    def seen_from(self, side: int) -> complex:
        """The admittance at one end, 0 for from and 1 for to, while the other end is open."""
        near, far = (self.shunt_to, self.shunt_from) if side else (self.shunt_from, self.shunt_to)
        return (near + far / (1 + self.z * far)) / (1 if side else self.tap**2)

    def bypassed(self) -> complex:
        """The admittance at a bus that both ends stand at."""
        inner = 1 / cmath.rect(self.tap, math.radians(self.shift_deg))
        return self.shunt_from * abs(inner) ** 2 + self.shunt_to + abs(inner - 1) ** 2 / self.z


def second_half(key: object) -> str:
    """The id of the branch that continues this one, where `Pi.halves` has made two of one. They fail together."""
    return f"{key} side 2"
