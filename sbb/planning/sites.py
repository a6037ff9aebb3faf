"""The buses that a question of hosting names."""

import re
from collections.abc import Iterable

from instances.errors import InputError
from instances.model.instance import Bus, Id, Instance
from instances.schema.fields import show
from instances.schema.wording import listed, suggestion

Sites = Iterable[Id] | Id

_INSIDE = re.compile(r"(trafo3w|trafo|line|impedance|xward) \d+ .*(star|middle|source)")  # of a pandapower element


def find_buses(instance: Instance, at: Sites, with_references: bool = True) -> dict[Id, Bus]:
    """By the id that the user means: a bus's own, one merged into it, or else that of the bus with this name.

    "all" means every bus of the user's, unless one has that id or name.
    """
    words = at.split(",") if isinstance(at, str) else list(at) if isinstance(at, Iterable) else [at]
    known = {str(key): (key, bus) for bus in instance.buses for key in (bus.id, *bus.merged)}
    found: dict[Id, Bus] = {}
    for word in filter(None, (str(word).strip() for word in words)):
        matches = [known[word]] if word in known else [(bus.id, bus) for bus in instance.buses if bus.name == word]
        if len(matches) > 1:
            raise InputError(f"--at: buses {listed(key for key, _ in matches)} all have the name {word!r}; give an id")
        if not matches and word.lower() in ("all", "*"):
            own = (pair for text, pair in known.items() if not _INSIDE.fullmatch(text))
            matches = [(key, bus) for key, bus in own if with_references or not bus.reference]
        elif not matches:
            nearest = suggestion(word, [*known, *(bus.name for bus in instance.buses if bus.name)])
            remedy = f"did you mean {nearest}?" if nearest else f"it has {listed(known)}"
            raise InputError(f"--at: {instance.name} has no bus {show(word)}; {remedy}")
        for key, bus in matches:
            if key in found:
                raise InputError(f"--at names bus {key} twice; name it once")
            found[key] = bus
    if not found:
        raise InputError("--at names no bus; give one or more, such as --at 18,33")
    return found
