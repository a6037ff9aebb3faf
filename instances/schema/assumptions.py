"""What a verdict must say besides the cost: the load that is left out, and the assumptions that change the answer."""

from collections.abc import Iterable

from instances.schema.fields import Key, Number, Text
from instances.schema.record import Stated
from instances.schema.wording import listed

UNSERVED = "Unserved load"  # opens each note on it


class Assumption(str):
    """A note on something that the user did not state, and that can change the answer.

    A reader adds it to its notes like any other text. The instance then lists it in `assumptions` too.
    """

    __slots__ = ()


class Unserved(Stated):
    """Load that the user's file has in service, and that the problem leaves out."""

    buses: list[Key]  # by the ids of the user's file, since the instance no longer has them
    p_mw: Number  # their load as the network states it, or its peak over the network's own profiles
    cause: Text = "no path leads there from a source"

    def note(self) -> str:
        where = f"bus{'es' * (len(self.buses) > 1)} {listed(self.buses)}"
        return f"{UNSERVED}: {self.p_mw:.4g} MW at {where} is left out, since {self.cause}."


def marked_assumptions(notes: Iterable[object]) -> list[str]:
    return [str(note) for note in notes if isinstance(note, Assumption)]
