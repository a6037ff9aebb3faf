"""A link's ratings, from the operational limits that are selected at its terminals."""

import math
from dataclasses import dataclass
from typing import Any

from instances.readers.powsybl_parts.links import Link
from instances.readers.powsybl_parts.tables import NO_LIMIT, Row, Tables
from instances.readers.remarks import Remarks

PERMANENT = -1  # as an acceptable duration


@dataclass(frozen=True)
class Ratings:
    """Infinite where there is none."""

    currents: tuple[float, float] = (math.inf, math.inf)  # at each end, in MVA at 1 p.u.
    mva: float = math.inf  # at both ends
    emergency_factor: float = 1.0

    def at(self, side: int) -> float:
        return min(self.currents[side], self.mva)

    def __bool__(self) -> bool:
        return math.isfinite(min(*self.currents, self.mva))

    def fields(self, sides: tuple[int, ...] = (0, 1)) -> dict[str, Any]:
        """Those of a branch that has these of the link's ends."""
        at_from, at_to = (self.currents[side] if side in sides else math.inf for side in (0, 1))
        return {
            "rate_mva": self.mva,
            "current_rate_mva": at_from,
            "current_rate_to_mva": None if at_to == at_from else at_to,
            "emergency_factor": self.emergency_factor,
        }


class Limits:
    def __init__(self, tables: Tables, nameplate: bool) -> None:
        self._tables = tables
        self._nameplate = nameplate
        self._limits = tables.grouped("loading_limits", "element_id", "side", "type")

    def ratings(self, link: Link, remarks: Remarks) -> Ratings:
        currents, powers, factors = [math.inf, math.inf], [math.inf, math.inf], []
        for side, terminal in enumerate(link.terminals):
            for kind in ("CURRENT", "APPARENT_POWER", "ACTIVE_POWER") if terminal else ():
                limits = self._limits.get((*(terminal or ()), kind), [])
                permanent = next((own.value for own in limits if own.acceptable_duration == PERMANENT), math.inf)
                if not 0 < permanent < NO_LIMIT:
                    continue
                factors.append(_emergency_limit(limits, permanent) / permanent)
                if kind == "CURRENT":
                    currents[side] = permanent * math.sqrt(3) * self._tables.kv(link.ends[side].bus) / 1000
                else:
                    powers[side] = min(powers[side], permanent)
                if kind == "ACTIVE_POWER":
                    remarks.assume("A limit on active power is applied to apparent power, in", link.id, "ratings")
        if powers[0] != powers[1]:
            remarks.assume("The lowest limit on power holds at both ends of", link.id, "ratings")
        if factors:
            return Ratings((currents[0], currents[1]), min(powers), min(factors))
        if self._nameplate and any(link.nameplate_mva):
            remarks.assume("Without a limit, a transformer may carry 100% of its rated_s, in", link.id, "ratings")
            return Ratings((link.nameplate_mva[0] or math.inf, link.nameplate_mva[1] or math.inf))
        remarks.assume("Without a permanent limit the current is unlimited, in", link.id, "missing ratings")
        return Ratings()


def _emergency_limit(limits: list[Row], permanent: float) -> float:
    """The temporary limit that may last longest."""
    temporary = [own for own in limits if not own.fictitious and permanent <= own.value < NO_LIMIT]
    return float(max(temporary, key=lambda own: own.acceptable_duration).value) if temporary else permanent
