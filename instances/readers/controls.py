"""Which of a network's controls the user makes decisions, and what follows from that for any format."""

from collections.abc import Iterable
from typing import Any

from instances.devices.constraint import Name, with_known
from instances.errors import InputError
from instances.model.instance import Commitment, Instance, Switch
from instances.schema.fields import show
from instances.schema.setting import branch_ids, tap_groups, with_branch_ids
from instances.schema.wording import listed, suggestion

NAMES = ("taps", "shunts", "switches", "commitment")
MARKED = "marked"  # the taps and shunts that the file marks as moving
NONE = "none"

Controls = frozenset[str]
NO_CONTROLS: Controls = frozenset()
DEFAULT_CONTROLS: Controls = frozenset({MARKED})

_WHERE_FROM = {
    "taps": "no tap changer has a range of positions. Give one in a row of type 'tap changer' in the units table",
    "shunts": "no shunt has steps. Give them in a row of type 'shunt' in the units table",
    "switches": "no branch can be switched",
    "commitment": "no unit could gain by being off. Give one a 'startup cost' in the units table",
}


def parse_controls(controls: str | Iterable[str] | None) -> Controls:
    """From names, or from one text with commas between them."""
    if controls is None:
        return DEFAULT_CONTROLS
    known = (MARKED, NONE, *NAMES)
    if not isinstance(controls, Iterable):
        raise InputError(f"controls is {show(controls)}; give some of {', '.join(known)}")
    words = controls.replace(",", " ").split() if isinstance(controls, str) else list(controls)
    if isinstance(controls, str) and not words:
        raise InputError(f"--controls is empty; give some of {','.join(known)}, or leave it out")
    chosen = [str(word).strip().lower() for word in words]
    for word in chosen:
        if word not in known:
            guess = f"did you mean {nearest!r}? C" if (nearest := suggestion(word, known)) else "c"
            raise InputError(f"--controls has no {show(word)}; {guess}hoose from {', '.join(known)}")
    if NONE in chosen and len(set(chosen)) > 1:
        raise InputError("--controls none contradicts the other names beside it; give either")
    return frozenset(chosen)


def with_default_controls(instance: Instance, controls: Controls) -> Instance:
    """For an instance file, whose own controls are decisions unless none is asked for. Where it has no switch or no
    commitment, asking for them gives one to every branch or plant."""
    present = _present(instance)
    if NONE in controls and (present or any(branch.switch for branch in instance.branches)):
        return _held(instance)
    changes: dict[str, Any] = {}
    notes = []
    if "switches" in controls - present:
        changes["branches"] = [own.model_copy(update={"switch": own.switch or Switch()}) for own in instance.branches]
        notes.append("Every branch is closed at present, and may be opened at no cost.")
    if "commitment" in controls - present:
        plants = [unit.id for unit in instance.generators if not unit.grid]
        update = {"commitment": Commitment()}
        changes["generators"] = [unit if unit.grid else unit.model_copy(update=update) for unit in instance.generators]
        notes += [f"These units may be switched off and on freely: {listed(plants)}."] * bool(plants)
    changes["notes"] = instance.notes + notes
    return Instance(**dict(instance) | changes) if notes else instance


def _held(instance: Instance) -> Instance:
    """With taps, shunts and switches in their present states, and with every unit on."""
    names = branch_ids(instance)
    branches = with_branch_ids(instance)
    known: dict[Name, float] = {("generators", unit.id, "on"): 1 for unit in instance.generators}
    known |= {("shunts", shunt.id, "position"): shunt.initial or 0 for shunt in instance.shunts}
    known |= {
        ("branches", name, "closed"): own.switch.closed for name, own in zip(names, branches, strict=True) if own.switch
    }
    for group in tap_groups(instance):
        changer = branches[group[0]].tap_changer
        if changer and changer.initial is not None:  # or else each branch keeps its own ratio
            for member in group:
                branches[member] = branches[member].at_position(changer.initial)
                known["branches", names[member], "position"] = changer.initial
    buses = {bus.id: bus for bus in instance.buses}
    for shunt in instance.shunts:
        bus, power = buses[shunt.bus], complex(shunt.admittances()[shunt.initial or 0])
        buses[bus.id] = bus.model_copy(update={"gs_mw": bus.gs_mw + power.real, "bs_mvar": bus.bs_mvar + power.imag})
    closed = [branch for branch in branches if branch.switch is None or branch.switch.closed]
    left = {branch.id for branch in closed}  # losing an open branch changes nothing
    outages = [own.model_copy(update={"branches": [k for k in own.branches if k in left]}) for own in instance.outages]
    changes: dict[str, Any] = {
        "outages": [own for own in outages if own.branches or own.generators],
        "buses": list(buses.values()),
        "branches": [branch.model_copy(update={"tap_changer": None, "switch": None}) for branch in closed],
        "generators": [unit.model_copy(update={"commitment": None}) for unit in instance.generators],
        "shunts": [],
        "constraints": with_known(instance.constraints, known, instance.periods),
        "notes": [*instance.notes, "With --controls none, the file's controls stay as they are, and every unit is on."],
    }
    return Instance(**dict(instance) | changes)


def settle_controls(instance: Instance, controls: Controls, radial: bool) -> Instance:
    """The last step of reading, since the tables may add controls too."""
    present = _present(instance)
    idle = [name for name in NAMES if name in controls - present]
    notes = [f"--controls {name} has no effect: {_WHERE_FROM[name]}." for name in idle]
    if radial and not any(branch.switch for branch in instance.branches):
        notes.append("--radial decides nothing, since no branch can be switched; --controls switches allows that.")
    if not notes and not radial:
        return instance
    changes: dict[str, Any] = {"radial": radial or instance.radial, "notes": notes + instance.notes}
    try:
        return Instance(**dict(instance) | changes)
    except InputError as error:
        remedy = "" if "switches" in controls else ", as --controls switches does"
        raise InputError(str(error).replace("radial is true", "--radial is given") + remedy) from None


def _present(instance: Instance) -> set[str]:
    found = {
        "taps": any(branch.tap_changer for branch in instance.branches),
        "shunts": bool(instance.shunts),
        "switches": any(branch.switch and not branch.switch.candidate for branch in instance.branches),
        "commitment": any(unit.commitment for unit in instance.generators),
    }
    return {name for name in found if found[name]}
