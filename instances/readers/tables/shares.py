"""Refuses shares that look like a mix-up of % and pu, which would state another problem without any error."""

from typing import NamedTuple

from instances.readers.tables.headings import Unit

_PERCENT = Unit("share", 100)
_TINY = 0.02


class Usual(NamedTuple):
    """The range in which a share is believed, where 1 is 100%."""

    above: float  # up to this, a number under a heading in % is more likely a factor
    up_to: float  # beyond this, a factor is more likely a percentage
    may_be_tiny: bool = True  # whether 2% or less is believed, however it is written


LOAD = Usual(0.03, 10)  # the peak of a profile, against the network's value
AVAILABLE = Usual(0.02, 2)  # the peak of a profile, against a unit's rated power
PART = Usual(0.01, 1.5)  # of a whole, such as the energy in a battery
MOVE = Usual(0.015, 3)  # from a load's baseline
CEILING = Usual(0.03, 5)  # of a load, against its baseline
NEAR_ONE = Usual(0.2, 2, may_be_tiny=False)  # an efficiency, a power factor or a voltage
SMALL = Usual(0.001, 0.3)  # a loss, or a tap's step


def mix_up(written: float, own: Unit | None, heading: Unit | None, usual: Usual) -> str | None:
    """The cause and the remedy, if the number is doubtful. `own` is the unit that its cell states."""
    unit = own or heading or Unit("share")
    share = abs(written) / unit.divisor
    cause = "so % and pu seem to be mixed up"
    if not usual.may_be_tiny and 0 < share <= _TINY and (own is not None or unit != _PERCENT):
        return f"this is only {100 * share:g}%, {cause}; write {10_000 * share:g}% if that is meant"
    if own is not None:
        return None
    if unit == _PERCENT and 0 < share <= usual.above:
        otherwise = f"write {written:g}% in the cell" if usual.may_be_tiny or share > _TINY else "correct the number"
        return (
            f"{written:g} under this heading means only {written:g}%, {cause}; "
            f"if 1 means 100%, head the column [pu], and otherwise {otherwise}"
        )
    if unit != _PERCENT and share > usual.up_to:
        otherwise = f"write {100 * written:g}% in the cell" if usual.may_be_tiny else "give it in per unit"
        return (
            f"{written:g} under this heading means {100 * written:g}%, {cause}; "
            f"if 100 means 100%, head the column [%], and otherwise {otherwise}"
        )
    return None
