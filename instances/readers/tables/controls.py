"""The rows of the units table that give tap changers, switched shunts, switches and DC lines."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from instances.model.instance import Commitment, DcLine, Generator, Shunt, Switch, TapChanger, TapPosition
from instances.readers.tables.branches import select_branches
from instances.readers.tables.draft import Draft, Kind, Target
from instances.readers.tables.selection import Reach, Selection, Terms, narrowed, nothing_selected, reach_of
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
_STEPS = ("steps", "step", "step_angle")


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


def _move_terms(record: Record) -> dict[str, Any]:
    return given(
        initial=record.whole("position"), max_moves=record.whole("max_moves"), move_cost=record.number("move_cost", 0)
    )


def _select_tap_changers(draft: Draft, record: Record) -> Selection:
    """Without steps of its own, a row for many branches means those that have a tap changer."""
    row = select_branches(draft, record)
    if row.reach == Reach.NAMED or any(name in record for name in _STEPS):
        return row
    return Selection(record, [own for own in row.targets if draft[own].tap_changer] or row.targets, row.reach)


def _set_tap_changer(draft: Draft, target: Target, record: Terms) -> None:
    branch = draft[target]
    changer = branch.tap_changer
    if changer is None or any(name in record for name in _STEPS):
        changer = _new_changer(record, branch.tap, branch.shift_deg)
    terms = _move_terms(record) | given(group=record.text("group") or None)
    draft.change(target, tap_changer=changer.model_copy(update=terms))
    record.remark(f"the tap of {{}} moves over {len(changer.positions)} positions")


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
    return TapChanger(positions=positions, initial=steps, first_number=-steps)


def _step(record: Record, dimension: str, heading: str) -> float:
    value, stated = record.quantity("step")
    if stated != dimension:
        raise record.error(f"this step has the wrong unit; enter it in a column {heading!r}", "step")
    return value


def _select_shunts(draft: Draft, record: Record) -> Selection:
    if row := _existing(draft, record, "shunt"):
        return row
    bus = draft[draft.require(record, "bus", "bus")].id
    if "step" not in record:
        raise record.error("a new shunt needs 'step [Mvar]': positive for a capacitor, and negative for a reactor")
    shunt = Shunt(id=record.text("id") or f"shunt at bus {bus}", bus=bus, bs_mvar=0.0, steps=1, initial=0)
    return Selection(record, [draft.add("shunt", shunt)])


def _set_shunt(draft: Draft, target: Target, record: Terms) -> None:
    fields = _move_terms(record) | given(steps=record.whole("steps", 1))
    if "step" in record:
        fields["bs_mvar"] = _step(record, "Mvar", "step [Mvar]")
    if draft[target].positions and fields.keys() & {"steps", "bs_mvar"}:
        if not fields.keys() >= {"steps", "bs_mvar"}:
            raise record.error("this shunt has a table of steps; to replace it, give 'steps' and 'step [Mvar]'")
        draft.change(target, positions=None)
    draft.change(target, **fields)
    if draft.is_new(target):
        record.remark(f"added {{}}, with positions 0 to {draft[target].steps}, now at {draft[target].initial}")
    else:
        record.remark(f"set {', '.join(fields) or 'nothing'} of {{}}")


def _set_switch(draft: Draft, target: Target, record: Terms) -> None:
    fields = given(closed=record.flag("closed"), cost=record.number("switch_cost"))
    draft.change(target, switch=(draft[target].switch or Switch()).model_copy(update=fields))
    record.remark("{} may open or close")


def _select_dc_lines(draft: Draft, record: Record) -> Selection:
    if row := _existing(draft, record, "dcline"):
        return row
    if "pmax" not in record or "to_bus" not in record:
        raise record.error("a new DC line needs 'bus', 'to bus' and 'pmax [MW]'")
    sender, receiver = (draft[draft.require(record, end, "bus")].id for end in ("bus", "to_bus"))
    name = record.text("id") or f"dc {sender} to {receiver}"
    line = DcLine(id=name, from_bus=sender, to_bus=receiver, pmin_mw=0.0, pmax_mw=0.0)
    return Selection(record, [draft.add("dcline", line)])


def _set_dc_line(draft: Draft, target: Target, record: Terms) -> None:
    fields = given(
        pmin_mw=record.number("pmin"),
        pmax_mw=record.number("pmax"),
        loss_mw=record.number("fixed_loss"),
        loss_share=record.number("loss_share"),
        linear_cost=record.number("price"),
    )
    for limit in ("qmin", "qmax"):
        fields |= given(**{f"{limit}_{end}_mvar": record.number(limit) for end in ("from", "to")})
    draft.change(target, **fields)
    line = draft[target]
    if fields.keys() & {"pmin_mw", "loss_share", "linear_cost"}:
        _require_one_direction(line, record)
    if draft.is_new(target):
        sends = f"{line.pmin_mw:g} to {line.pmax_mw:g} MW from bus {line.from_bus} to {line.to_bus}"
        record.note(f"added DC line {line.id}, which sends {sends}")
    else:
        record.remark(f"set {', '.join(fields) or 'nothing'} of {{}}")


def _require_one_direction(line: DcLine, record: Record) -> None:
    """Both terms are in proportion to the flow, so they change their sign with it."""
    terms = {"loss would be a gain": line.loss_share, "price would be earned": line.linear_cost}
    if (wrong := [text for text in terms if terms[text]]) and (line.pmin_mw is None or np.min(line.pmin_mw) < 0):
        raise record.error(
            f"while this line runs backwards, its {' and its '.join(wrong)}; "
            "give each direction a row of its own, with a pmin of 0"
        )


def _existing(draft: Draft, record: Record, kind: Kind) -> Selection | None:
    if (reach := reach_of(draft, record, "id", kind)) != Reach.NAMED:
        if not (row := narrowed(draft, record, "id", reach, draft.every(kind))).targets:
            raise nothing_selected(draft, record, "id", "switched shunt" if kind == "shunt" else "DC line", kind)
        return row
    target = draft.find_in(record, "id", kind) if "id" in record else None
    if target is None:
        return None
    item = draft[target]
    ends = {"bus": item.bus} if kind == "shunt" else {"bus": item.from_bus, "to_bus": item.to_bus}
    for field, bus in ends.items():
        if field in record and draft[draft.require(record, field, "bus")].id != bus:
            raise record.error(f"{item.id} exists already, at bus {bus}; give a new one another id", "id")
    return Selection(record, [target])


class Control(NamedTuple):
    select: Callable[[Draft, Record], Selection]  # what a row means; it adds what is new
    apply: Callable[[Draft, Target, Terms], None]


TYPES = {
    "tap changer": Control(_select_tap_changers, _set_tap_changer),
    "shunt": Control(_select_shunts, _set_shunt),
    "switch": Control(select_branches, _set_switch),
    "dc line": Control(_select_dc_lines, _set_dc_line),
}
