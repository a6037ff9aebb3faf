"""What a verdict must say besides the cost: the load that is left out, and the assumptions that change the answer."""

from collections.abc import Iterable
from typing import Annotated, Any, Literal, Self, get_args

from pydantic import Field, PlainSerializer, ValidatorFunctionWrapHandler, WrapValidator

from instances.schema.fields import Key, Number, Text, show
from instances.schema.record import Stated
from instances.schema.wording import listed

UNSERVED = "Unserved load"  # opens each note on it

# "yielding" is how wind, solar, storage and loads may move. "ratings" were assumed, and "missing ratings" left open.
Topic = Literal["costs", "yielding", "voltage limits", "ratings", "missing ratings"]


class Assumption(str):
    """A note on something that the user did not state, and that can change the answer.

    A reader adds it to its notes like any other text. The instance then lists it in `assumptions` too. Whatever later
    settles its topic, such as a table or a planner's question, withdraws it.
    """

    topic: Topic | None

    def __new__(cls, text: str, topic: Topic | None = None) -> Self:
        assumption = super().__new__(cls, text)
        assumption.topic = topic
        return assumption


def topic_of(note: str) -> Topic | None:
    return note.topic if isinstance(note, Assumption) else None


def _read(value: Any, as_text: ValidatorFunctionWrapHandler) -> str:
    if not isinstance(value, dict):
        return Assumption(as_text(value), topic_of(value))
    if value.keys() != {"text", "topic"} or value["topic"] not in get_args(Topic):
        raise ValueError(f"must be text, or have a text and one of these topics: {listed(map(show, get_args(Topic)))}")
    return Assumption(as_text(value["text"]), value["topic"])


def _written(note: str) -> Any:
    return {"text": str(note), "topic": topic} if (topic := topic_of(note)) else str(note)


Assumed = Annotated[Text, WrapValidator(_read), PlainSerializer(_written)]  # an assumption as a field of a file


class Unserved(Stated):
    """Load that the user's file has in service, and that the problem leaves out."""

    buses: list[Key]  # by the ids of the user's file, since the instance no longer has them
    p_mw: Number  # their load as the network states it, or its peak over the network's own profiles
    cause: Text = "no path leads there from a source"
    outage: Key | None = Field(default=None, exclude_if=lambda key: key is None)  # it is left out only after this one
    scenario: Key | None = Field(default=None, exclude_if=lambda key: key is None)  # or only in this one

    def note(self) -> str:
        where = f"bus{'es' * (len(self.buses) > 1)} {listed(self.buses)}"
        return f"{UNSERVED}: {self.p_mw:.4g} MW at {where} is left out, since {self.cause}."


def marked_assumptions(notes: Iterable[object]) -> list[str]:
    return [note for note in notes if isinstance(note, Assumption)]
