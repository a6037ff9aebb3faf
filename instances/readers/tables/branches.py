"""The rows of the units table that are about branches: which ones a row means, and their ratings."""

import math
from typing import Any

from instances.readers.tables.draft import Draft, Target
from instances.readers.tables.selection import Reach, Selection, Terms, matching, nothing_selected, reach_of, type_word
from instances.readers.tables.shares import CEILING
from instances.readers.tables.table import Field, Record
from instances.schema.setting import RATINGS

FIELDS = {
    "branch": Field("branch line transformer trafo"),
    "to_bus": Field("tobus to tonode"),
    "rating": Field(
        "rating smax maxloading current maxcurrent ratedcurrent imax maxi ampacity",
        ("MVA", "kA", "share"),
        usual=CEILING,
    ),
    "emergency": Field("emergency emergencyfactor emergencyrating", ("share",), implied=True, usual=CEILING),
}
TYPES = {"line": "line", "cable": "line", "transformer": "transformer", "trafo": "transformer"}


def select_branches(draft: Draft, record: Record) -> Selection:
    """Parallel branches between two named buses all count."""
    field = "branch" if "branch" in record else "id"
    record.text("id")  # beside a branch or its ends, it is only a label
    branches = draft.every("branch")
    if "bus" in record and "to_bus" in record and "branch" not in record:
        return Selection(record, joining(draft, record))
    kind = TYPES.get(type_word(record.text("type")))
    if field not in record and not kind:
        raise record.error("the branch is missing; enter it in a column 'branch', or its ends in 'bus' and 'to bus'")
    reach = reach_of(draft, record, field, "branch", types=TYPES) if field in record else Reach.TYPE
    if reach == Reach.NAMED:
        return Selection(record, [draft.require(record, field, "branch")])
    if reach == Reach.PATTERN:
        branches = matching(draft, record.text(field), branches)
    for wanted in filter(None, (kind, TYPES.get(type_word(record.text(field))))):
        branches = [target for target in branches if type_of(draft, target) == wanted]
        reach = min(reach, Reach.TYPE)
    if not branches:
        raise nothing_selected(draft, record, field if field in record else "type", kind or "branch", "branch")
    return Selection(record, branches, reach)


def joining(draft: Draft, record: Record) -> list[Target]:
    """The branches between the row's two buses."""
    ends = {draft[draft.require(record, end, "bus")].id for end in ("bus", "to_bus")}
    if found := [own for own in draft.every("branch") if {draft[own].from_bus, draft[own].to_bus} == ends]:
        return found
    raise record.error("no branch joins these two buses; correct one of them", "to_bus")


def type_of(draft: Draft, target: Target) -> str:
    """pandapower's ids say it. Elsewhere a transformer has a ratio or a shift, or joins two nominal voltages."""
    branch = draft[target]
    table = str(branch.id).partition(" ")[0]
    if table in ("line", "switch", "impedance"):
        return table
    has_ratio = branch.tap != 1 or branch.shift_deg or branch.tap_changer
    return "transformer" if table.startswith("trafo") or has_ratio or len(set(draft.kv(target))) > 1 else "line"


def is_rated(branch: Any) -> bool:
    return any(getattr(branch, name) not in (None, math.inf) for name in RATINGS)


def select_for_rating(draft: Draft, record: Record) -> Selection:
    record.read_as("pmax", "rating")  # both may be headed "rating", with the unit in each cell
    if "rating" not in record and "emergency" not in record:
        raise record.error("the rating is missing; enter it in a column 'rating [MVA]', 'rating [A]' or 'rating [%]'")
    return select_branches(draft, record)


def set_ratings(draft: Draft, target: Target, terms: Terms) -> None:
    if "rating" in terms:
        _set_rating(draft, target, terms)
    if (factor := emergency_factor(terms)) is not None:
        draft.change(target, emergency_factor=factor)
        terms.remark(f"after an outage, {{}} may carry {100 * factor:g}% of the rating")


def emergency_factor(record: Record) -> float | None:
    if (factor := record.number("emergency")) is not None and factor <= 0:
        raise record.error("this must be above 0; write 120% or 1.2 for a fifth above the rating", "emergency")
    return factor


def _set_rating(draft: Draft, target: Target, terms: Terms) -> None:
    was_rated = is_rated(draft[target])
    draft.change(target, **rating_fields(draft, target, terms))
    value, dimension = terms.quantity("rating")
    if dimension == "share":
        terms.remark(f"scaled the rating of {{}} to {100 * value:g}%")
    else:
        draft.stated[target].add("rating")
        terms.remark(f"rated {{}} at {value:g} {dimension}" + ", in place of the network's rating" * was_rated)


def rating_fields(draft: Draft, target: Target, record: Record) -> dict[str, float | None]:
    """In MVA or amperes the rating replaces the branch's limits, and as a share it scales them."""
    value, dimension = record.quantity("rating")
    if value <= 0:
        raise record.error("a rating must be above 0; to take a branch out, use a row of type switch", "rating")
    branch = draft[target]
    if dimension == "share":
        if not is_rated(branch):
            raise record.error("the network gives no rating to take a share of; give MVA or amperes", "rating")
        return {name: value * own for name in RATINGS if (own := getattr(branch, name)) is not None}
    if dimension == "MVA":
        return dict.fromkeys(RATINGS) | {"rate_mva": value}
    return dict.fromkeys(RATINGS) | {"current_rate_mva": value * _mva_per_ka(draft, target, record)}


def _mva_per_ka(draft: Draft, target: Target, record: Record) -> float:
    near, far = draft.kv(target)
    if not near or not far:
        raise record.error("the network states no nominal voltage to convert a current with; give MVA", "rating")
    if near != far:
        raise record.error(f"the ends are at {near:g} and {far:g} kV, so their currents differ; give MVA", "rating")
    return math.sqrt(3) * near
