"""The rows of the units table that offer reinforcement: lines and transformers that may be built, and new buses.

A candidate is a branch with a switch that is open at present. Closing it is building it.
"""

import math
from collections import Counter, defaultdict
from typing import Any

from instances.model.instance import Branch, Bus, Constraint, Switch, TapPosition, Term
from instances.readers.tables import branches
from instances.readers.tables.draft import Draft, Target
from instances.readers.tables.headings import fold
from instances.readers.tables.shares import NEAR_ONE, SMALL, Usual
from instances.readers.tables.table import Field, Record, given
from instances.schema.setting import RATINGS
from instances.schema.wording import listed

_IMPEDANCE = Usual(0.0, math.inf)  # any size is usual, since it goes with the network's base


def _plain(spellings: str) -> Field:
    """A number whose unit is part of the heading's spelling."""
    return Field(spellings, ("number",), implied=True)


def _in_ohms(symbol: str, per: tuple[str, ...] = ("",)) -> Field:
    return _plain(" ".join(f"{symbol}{ohm}{end}" for ohm in ("ohm", "ohms", "ω") for end in per))


FIELDS = {
    "annual_cost": Field("annualcost yearlycost annuity", ("money",), implied=True),
    "like": Field("like copyof"),
    "replaces": Field("replaces replace"),
    "r": Field("r resistance", ("share",), usual=_IMPEDANCE),
    "x": Field("x reactance", ("share",), usual=_IMPEDANCE),
    "b": Field("b susceptance", ("share",), usual=_IMPEDANCE),
    "r_ohm": _in_ohms("r"),
    "x_ohm": _in_ohms("x"),
    "r_ohm_per_km": _in_ohms("r", ("/km", "perkm")),
    "x_ohm_per_km": _in_ohms("x", ("/km", "perkm")),
    "c_nf_per_km": _plain("cnf/km cnfperkm"),
    "length_km": _plain("lengthkm km"),
    "frequency_hz": _plain("frequencyhz fhz"),
    "uk": Field("uk vk shortcircuitvoltage", ("share",), usual=Usual(0.005, 0.5)),
    "ur": Field("ur ukr vkr", ("share",), usual=SMALL._replace(above=0.0002)),
    "ratio": Field("ratio", ("share",), implied=True, usual=NEAR_ONE),
    "shift_deg": _plain("shiftdeg shiftdegree shiftdegrees shift°"),
}
TYPES = {f"{word}{name}": kind for word in ("new", "candidate") for name, kind in branches.TYPES.items()}
TYPES |= {"candidate": "branch", "reinforcement": "branch"}
USUAL_HZ = 50.0

_EXAMPLE = "'r [ohm]' and 'x [ohm]', 'r [pu]' and 'x [pu]', a transformer's 'uk [%]', or a branch to copy in 'like'"


def add_bus(draft: Draft, record: Record) -> Target:
    """By default it has the voltage limits that most buses have."""
    if "id" not in record:
        record.read_as("bus", "id")
    if not (name := record.text("id")):
        raise record.error("a new bus needs a name; enter it in a column 'id'")
    if draft.find_in(record, "id", "bus"):
        raise record.error(f"the network has a bus {name!r} already; give the new one another name", "id")
    free = [bus for bus in draft.buses if bus.vmin is None or bus.vmin != bus.vmax] or draft.buses
    [((vmin, vmax), _)] = Counter((bus.vmin, bus.vmax) for bus in free).most_common(1)
    stated = given(vmin=record.number("vmin", 0), vmax=record.number("vmax", 0))
    bus = Bus(id=name, vmin=stated.get("vmin", vmin), vmax=stated.get("vmax", vmax))
    record.finish("a new bus")
    record.note(f"added bus {name}" + ", with the voltage limits that most buses have" * (len(stated) < 2))
    return draft.add("bus", bus)


def add_candidates(draft: Draft, rows: list[Record], new_buses: dict[Target, Record]) -> None:
    replacements: dict[Target, list[Target]] = defaultdict(list)
    _spread_nominal_voltages(draft, rows)
    for record in rows:
        old = draft.require(record, "replaces", "branch") if "replaces" in record else None
        candidate = _add_candidate(draft, record, old)
        if old:
            replacements[old].append(candidate)
    for old, candidates in replacements.items():
        _allow_one_of(draft, old, candidates)
    for bus, record in new_buses.items():
        key = draft[bus].id
        if not (ways := [own.id for own in draft.branches if key in (own.from_bus, own.to_bus)]):
            raise record.error(f"no candidate leads to the new bus {key}; add a row of type 'new line' that does")
        built = f"{ways[0]} is built" if len(ways) == 1 else f"at least one of {listed(ways)} is built"
        record.assume(f"the new bus {key} must be connected, so {built}")


def _kind(record: Record) -> str:
    word = fold(record.text("type"))
    return (TYPES | branches.TYPES).get(word, "branch")


def _spread_nominal_voltages(draft: Draft, rows: list[Record]) -> None:
    """A new bus has that of the bus at a line's other end."""
    lines = [
        row for row in rows if "bus" in row and "to_bus" in row and _kind(row) != "transformer" and "uk" not in row
    ]
    ends = [[_end(draft, row, end) for end in ("bus", "to_bus")] for row in lines]
    for _ in ends:
        for near, far in (*ends, *map(reversed, ends)):
            if draft.is_new(far) and (kv := draft.nominal_kv.get(draft[near].id)):
                draft.nominal_kv.setdefault(draft[far].id, kv)


def _add_candidate(draft: Draft, record: Record, old: Target | None) -> Target:
    record.read_as("branch", "like")
    record.read_as("pmax", "rating")  # both may be headed "rating", with the unit in each cell
    if (annual := record.number("annual_cost", 0)) is None:
        raise record.error("a candidate needs its cost for one year; enter it in a column 'annual cost'")
    model = draft.require(record, "like", "branch") if "like" in record else None
    ends = _ends(draft, record, old or model)
    beside = next((own for own in draft.every("branch") if _joins(draft[own], ends) and not draft.is_new(own)), None)
    if old and not _joins(draft[old], ends):
        beside = None
    elif old or (model and _joins(draft[model], ends)):
        beside = old or model
    name = record.text("id") or f"new {_kind(record)} {ends[0]} to {ends[1]}"
    if any(fold(own.id) == fold(name) for own in draft.branches):
        raise record.error(f"there is a branch {name!r} already; give this one a name of its own in 'id'", "id")

    fields: dict[str, Any] = {"id": name, "from_bus": ends[0], "to_bus": ends[1]}
    if model:
        copied = ("r", "x", "b", "g", "tap", "shift_deg", "emergency_factor", *RATINGS)
        fields |= {field: getattr(draft[model], field) for field in copied}
    if beside:  # with another ratio or shift, current would circle between the two
        shared = ("from_bus", "to_bus", "tap", "shift_deg", "angmin_deg", "angmax_deg")
        fields |= {field: getattr(draft[beside], field) for field in shared}
    elif (
        model and (levels := _levels(draft, ends)) != (copied_levels := draft.kv(model)) and all(levels + copied_levels)
    ):
        raise record.error(
            f"this joins {levels[0]:g} to {levels[1]:g} kV, but {draft.describe(model)} joins {copied_levels[0]:g} to "
            f"{copied_levels[1]:g} kV; copy another branch, or swap 'bus' and 'to bus'",
            "like",
        )
    turns = given(tap=record.number("ratio", 0), shift_deg=record.number("shift_deg"))
    fields |= turns | _impedance(draft, record, ends)
    if "x" not in fields or "r" not in fields:
        raise record.error(f"the impedance is missing or incomplete; give {_EXAMPLE}")
    if _kind(record) == "transformer" and "shift_deg" not in fields and any(own.shift_deg for own in draft.branches):
        record.assume(f"{name} has no phase shift, unless 'shift [deg]' gives one")
    switch = Switch(closed=False, cost=draft.over_study(annual), candidate=True)
    target = draft.add("branch", Branch(**fields, switch=switch))
    if beside and draft[beside].tap_changer and not turns:
        _share_tap_changer(draft, target, beside, is_copy=model == beside and draft[target].x == draft[beside].x)
    _rate(draft, target, record)
    record.finish("a candidate")
    record.note(f"{name} may be built between bus {ends[0]} and bus {ends[1]}, for {switch.cost:.6g} over the study")
    return target


def _ends(draft: Draft, record: Record, other: Target | None) -> tuple[Any, Any]:
    """Without buses of its own, a candidate runs beside the branch that it copies or replaces."""
    if other and "bus" not in record and "to_bus" not in record:
        return draft[other].from_bus, draft[other].to_bus
    near, far = (draft[_end(draft, record, end)].id for end in ("bus", "to_bus"))
    if near == far:
        raise record.error("both ends are the same bus, or buses that closed switches join; correct one", "to_bus")
    if _kind(record) == "line" and all(levels := _levels(draft, (near, far))) and levels[0] != levels[1]:
        raise record.error(f"a line cannot join {levels[0]:g} kV to {levels[1]:g} kV; correct one end", "to_bus")
    return near, far


def _end(draft: Draft, record: Record, end: str) -> Target:
    if end not in record:
        raise record.error("a candidate needs its ends; enter them in 'bus' and 'to bus', or a branch in 'like'")
    if bus := draft.find_in(record, end, "bus"):
        return bus
    choices = draft.choices(text := record.text(end), "bus")
    raise record.error(f"the network has no bus {text!r}; {choices}. A row of type 'new bus' adds one", end)


def _joins(branch: Branch, ends: tuple[Any, Any]) -> bool:
    return {branch.from_bus, branch.to_bus} == set(ends)


def _levels(draft: Draft, ends: tuple[Any, Any]) -> list[Any]:
    return [draft.nominal_kv.get(end) for end in ends]


def _impedance(draft: Draft, record: Record, ends: tuple[Any, Any]) -> dict[str, float]:
    """Those of r, x and b that the row gives, in per unit of the network's base."""
    found: dict[str, float] = {}

    def put(field: str, value: float, column: str) -> None:
        if field in found:
            raise record.error(f"another column gives {field} already; keep one of the two", column)
        found[field] = value

    for field in ("r", "x", "b"):
        if field in record:
            put(field, record.quantity(field, 0 if field == "r" else -math.inf).value, field)
    for field, column in ((own, f"{own}_ohm{per}") for own in ("r", "x") for per in ("", "_per_km")):
        if column in record:
            put(field, _along(record, column) / _base_ohms(draft, record, ends, column), column)
    if "c_nf_per_km" in record:
        if (hertz := record.number("frequency_hz", 0)) is None:
            record.note(f"the capacitance is converted at {USUAL_HZ:g} Hz, unless 'frequency [Hz]' gives another")
        siemens = 2e-9 * math.pi * (hertz or USUAL_HZ) * _along(record, "c_nf_per_km")
        put("b", siemens * _base_ohms(draft, record, ends, "c_nf_per_km"), "c_nf_per_km")
    if (uk := record.number("uk", 0)) is not None:
        size, dimension = record.quantity("rating") if "rating" in record else (0.0, None)
        if dimension != "MVA" or size <= 0:
            raise record.error("this is a share of the transformer's own size; give that in 'rating [MVA]'", "uk")
        if (ur := record.number("ur", 0)) is None:
            record.assume("a candidate transformer has no copper losses, unless 'ur [%]' gives them")
        elif ur > uk:
            raise record.error("this is the resistive part of uk, so it cannot be larger; correct one of them", "ur")
        put("r", (ur or 0) * draft.base_mva / size, "uk")
        put("x", math.sqrt(uk**2 - (ur or 0) ** 2) * draft.base_mva / size, "uk")
    return found


def _along(record: Record, column: str) -> float:
    """The value for the whole line."""
    value = record.quantity(column, 0).value
    if not column.endswith("per_km"):
        return value
    if not (length := record.number("length_km", 0)):
        raise record.error("this is for each km; enter the line's length, above 0, in a column 'length [km]'", column)
    return value * length


def _base_ohms(draft: Draft, record: Record, ends: tuple[Any, Any], column: str) -> float:
    near, far = _levels(draft, ends)
    if not near or near != far:
        raise record.error("the network gives the ends no common nominal voltage; use 'r [pu]' and 'x [pu]'", column)
    return float(near**2 / draft.base_mva)


def _rate(draft: Draft, target: Target, record: Record) -> None:
    if "rating" in record:
        draft.change(target, **branches.rating_fields(draft, target, record))
    if (factor := branches.emergency_factor(record)) is not None:
        draft.change(target, emergency_factor=factor)
    if not branches.is_rated(draft[target]) and any(map(branches.is_rated, draft.branches)):
        record.assume(f"{draft[target].id} has no rating, unless 'rating [MVA]' or 'rating [A]' gives one")


def _share_tap_changer(draft: Draft, target: Target, beside: Target, is_copy: bool) -> None:
    """Parallel transformers move together."""
    changer = draft[beside].tap_changer
    if changer.group is None:
        changer = changer.model_copy(update={"group": draft[beside].id})
        draft.change(beside, tap_changer=changer)
    turns = [TapPosition(tap=own.tap, shift_deg=own.shift_deg) for own in changer.positions]
    draft.change(target, tap_changer=changer if is_copy else changer.model_copy(update={"positions": turns}))


def _allow_one_of(draft: Draft, old: Target, candidates: list[Target]) -> None:
    """A branch without a switch of its own is taken out only if something is built in its place."""
    may_stay_open = draft[old].switch is not None
    draft.change(old, switch=draft[old].switch or Switch())
    terms = [Term(table="branches", id=draft[own].id, field="closed", weight=1) for own in (old, *candidates)]
    name = f"{draft.describe(old)} or its replacement"
    draft.constraints.append(Constraint(id=name, terms=terms, min=None if may_stay_open else 1, max=1))
