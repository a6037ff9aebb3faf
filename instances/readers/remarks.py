"""The notes that a reader gathers about the elements of a network."""

from instances.schema.assumptions import Assumption, Topic
from instances.schema.wording import listed


class Remarks:
    """Notes that hold for several elements: each text once, followed by the ids that it applies to."""

    def __init__(self) -> None:
        self._ids: dict[str, dict[str, None]] = {}  # the inner dict is an ordered set
        self._assumed: dict[str, Topic | None] = {}

    def add(self, text: str, key: str) -> None:
        self._ids.setdefault(text, {})[key] = None

    def assume(self, text: str, key: str, topic: Topic | None = None) -> None:
        """For something that the user did not state and that can change the answer. It stands in the verdict."""
        self.add(text, key)
        self._assumed[text] = topic

    def write(self, notes: list[str]) -> None:
        for text, ids in self._ids.items():
            note = f"{text}: {listed(ids)}."
            notes.append(Assumption(note, self._assumed[text]) if text in self._assumed else note)
