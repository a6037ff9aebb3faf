"""The rows of the units table that give tap changers, switched shunts, switches and DC lines."""

from collections.abc import Callable
from typing import Any

import numpy as np

from instances.model.instance import Commitment, DcLine, Generator, Shunt, Switch, TapChanger, TapPosition
from instances.readers.tables.draft import Draft, Target
from instances.readers.tables.headings import fold
from instances.readers.tables.shares import SMALL
from instances.readers.tables.table import Field, Record, given
from instances.schema.limits import MAX_POSITIONS


def _hours(*names: str) -> Field:
    spellings = (f"{name}{time}{unit}" for name in names for time in ("", "time") for unit in ("", "h", "hours"))
    return Field(" ".join(spellings), ("hours",), implied=True)


FIELDS = {
    "startup_cost": Field("startupcost startcost", ("money",), implied=True),
    "shutdown_cost": Field("shutdowncost stopcost", ("money",), implied=True),
    "min_up": _hours("minup", "minimumup"),
    "min_down": _hours("mindown", "minimumdown"),
    "initially_on": Field("initiallyon"),
    "branch": Field("branch line transformer trafo"),
    "to_bus": Field("tobus to tonode"),
    "steps": Field("steps maxstep", ("number",), implied=True),
    "step": Field("step stepsize", ("Mvar", "share"), usual=SMALL),
    "step_angle": Field("stepdeg stepdegrees step°", ("number",), implied=True),
    "position": Field("position initialposition", ("number",), implied=True),
    "max_moves": Field("maxmoves", ("number",), implied=True),
    "move_cost": Field("movecost", ("money",), implied=True),
    "group": Field("group"),
    "closed": Field("closed"),
    "switch_cost": Field("switchcost switchingcost", ("money",), implied=True),
    "fixed_loss": Field("loss losses fixedloss", ("MW",)),
    "loss_share": Field("loss losses lossshare", ("share",), usual=SMALL),
}


def commitment_fields(unit: Generator, record: Record) -> dict[str, Any]:
    """Any one of its columns lets a unit be switched off."""
    fields = given(
        startup_cost=record.number("startup_cost"),
        shutdown_cost=record.number("shutdown_cost"),
        min_up_hours=record.number("min_up", 0),
        min_down_hours=record.number("min_down", 0),
        initially_on=record.flag("initially_on"),
    )
    return {"commitment": (unit.commitment or Commitment()).model_copy(update=fields)} if fields else {}


def _branches(draft: Draft, record: Record) -> list[int]:
    """By their place in the draft. Parallel branches between two named buses all count."""
    field = "branch" if "branch" in record else "id"
    if "bus" in record and "to_bus" in record and "branch" not in record:
        record.text("id")  # only a label here
        ends = {draft[draft.require(record, end, "bus")].id for end in ("bus", "to_bus")}
        if found := [k for k, branch in enumerate(draft.branches) if {branch.from_bus, branch.to_bus} == ends]:
            return found
        raise record.error("no branch joins these two buses; correct one of them", "to_bus")
    if field not in record:
        raise record.error("the branch is missing; enter it in a column 'branch', or its ends in 'bus' and 'to bus'")
    record.text("id")
    if fold(record.text(field)) in ("all", "*"):
        return list(range(len(draft.branches)))
    return [draft.require(record, field, "branch").position]


def _move_terms(record: Record) -> dict[str, Any]:
    return given(
        initial=record.whole("position"), max_moves=record.whole("max_moves"), move_cost=record.number("move_cost", 0)
    )


def _set_tap_changer(draft: Draft, record: Record) -> str:
    targets = [Target("branch", position) for position in _branches(draft, record)]
    terms = _move_terms(record) | given(group=record.text("group") or None)
    for target in targets:
        branch = draft[target]
        changer = branch.tap_changer
        if changer is None or any(name in record for name in ("steps", "step", "step_angle")):
            changer = _new_changer(record, branch.tap, branch.shift_deg)
        draft.change(target, tap_changer=changer.model_copy(update=terms))
    count = len(draft[targets[0]].tap_changer.positions)
    return f"the tap of {' and '.join(map(draft.describe, targets[:5]))} moves over {count} positions"


def _new_changer(record: Record, tap: float, shift_deg: float) -> TapChanger:
    steps = record.whole("steps", 1)
    ratio = _step(record, "share", "step [%]") if "step" in record else 0.0
    angle = record.number("step_angle") or 0.0
    if steps is None or not (ratio or angle):
        raise record.error(
            "a new tap changer needs 'steps' to either side of the present ratio, and 'step [%]' or 'step [deg]'. "
            "For one that a pandapower network has, add --controls taps"
        )
    if 2 * steps + 1 > MAX_POSITIONS or steps * abs(ratio) >= 1:
        raise record.error(
            f"so many steps exceed {MAX_POSITIONS} positions, or reach a ratio of 0; give fewer", "steps"
        )
    positions = [
        TapPosition(tap=tap * (1 + k * ratio) if ratio else None, shift_deg=shift_deg + k * angle if angle else None)
        for k in range(-steps, steps + 1)
    ]
    return TapChanger(positions=positions, initial=steps)


def _step(record: Record, dimension: str, heading: str) -> float:
    value, stated = record.quantity("step")
    if stated != dimension:
        raise record.error(f"this step has the wrong unit; enter it in a column {heading!r}", "step")
    return value


def _set_shunt(draft: Draft, record: Record) -> str:
    fields = _move_terms(record) | given(steps=record.whole("steps", 1))
    if "step" in record:
        fields["bs_mvar"] = _step(record, "Mvar", "step [Mvar]")
    if target := _existing(draft, record, "shunt"):
        if draft[target].positions and fields.keys() & {"steps", "bs_mvar"}:
            if not fields.keys() >= {"steps", "bs_mvar"}:
                raise record.error("this shunt has a table of steps; to replace it, give 'steps' and 'step [Mvar]'")
            draft.change(target, positions=None)
        draft.change(target, **fields)
        return f"set {', '.join(fields) or 'nothing'} of {draft.describe(target)}"
    bus = draft[draft.require(record, "bus", "bus")].id
    if "bs_mvar" not in fields:
        raise record.error("a new shunt needs 'step [Mvar]': positive for a capacitor, and negative for a reactor")
    shunt = Shunt(id=record.text("id") or f"shunt at bus {bus}", bus=bus, **given(steps=1, initial=0) | fields)
    return (
        f"added {draft.describe(draft.add('shunt', shunt))}, with positions 0 to {shunt.steps}, now at {shunt.initial}"
    )


def _set_switch(draft: Draft, record: Record) -> str:
    targets = [Target("branch", position) for position in _branches(draft, record)]
    fields = given(closed=record.flag("closed"), cost=record.number("switch_cost"))
    for target in targets:
        draft.change(target, switch=(draft[target].switch or Switch()).model_copy(update=fields))
    return f"{draft.describe(targets[0]) if len(targets) == 1 else f'{len(targets)} branches'} may open or close"


def _set_dc_line(draft: Draft, record: Record) -> str:
    fields = given(
        pmin_mw=record.number("pmin"),
        pmax_mw=record.number("pmax"),
        loss_mw=record.number("fixed_loss"),
        loss_share=record.number("loss_share"),
        linear_cost=record.number("price"),
    )
    for limit in ("qmin", "qmax"):
        fields |= given(**{f"{limit}_{end}_mvar": record.number(limit) for end in ("from", "to")})
    if target := _existing(draft, record, "dcline"):
        draft.change(target, **fields)
        if fields.keys() & {"pmin_mw", "loss_share", "linear_cost"}:
            _require_one_direction(draft[target], record)
        return f"set {', '.join(fields) or 'nothing'} of DC line {draft[target].id}"
    if "pmax" not in record or "to_bus" not in record:
        raise record.error("a new DC line needs 'bus', 'to bus' and 'pmax [MW]'")
    sender, receiver = (draft[draft.require(record, end, "bus")].id for end in ("bus", "to_bus"))
    name = record.text("id") or f"dc {sender} to {receiver}"
    line = DcLine(id=name, from_bus=sender, to_bus=receiver, **given(pmin_mw=0.0) | fields)
    _require_one_direction(line, record)
    draft.add("dcline", line)
    return f"added DC line {name}, which sends {line.pmin_mw:g} to {line.pmax_mw:g} MW from bus {sender} to {receiver}"


def _require_one_direction(line: DcLine, record: Record) -> None:
    """Both terms are in proportion to the flow, so they change their sign with it."""
    terms = {"loss would be a gain": line.loss_share, "price would be earned": line.linear_cost}
    if (wrong := [text for text in terms if terms[text]]) and (line.pmin_mw is None or np.min(line.pmin_mw) < 0):
        raise record.error(
            f"while this line runs backwards, its {' and its '.join(wrong)}; "
            "give each direction a row of its own, with a pmin of 0"
        )


def _existing(draft: Draft, record: Record, kind: Any) -> Target | None:
    target = draft.find_in(record, "id", kind) if "id" in record else None
    if target is None:
        return None
    item = draft[target]
    ends = {"bus": item.bus} if kind == "shunt" else {"bus": item.from_bus, "to_bus": item.to_bus}
    for field, bus in ends.items():
        if field in record and draft[draft.require(record, field, "bus")].id != bus:
            raise record.error(f"{item.id} exists already, at bus {bus}; give a new one another id", "id")
    return target


TYPES: dict[str, Callable[[Draft, Record], str]] = {
    "tap changer": _set_tap_changer,
    "shunt": _set_shunt,
    "switch": _set_switch,
    "dc line": _set_dc_line,
}
"""Each applies a row, and returns a note on what it did."""
