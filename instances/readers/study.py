"""Turns a network into a study over several periods, from CSV files or a workbook."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from itertools import zip_longest
from typing import Any

from instances.errors import InputError
from instances.model.instance import Id, Instance
from instances.model.periods import parse_periods
from instances.readers.files import blaming
from instances.readers.origins import Origins
from instances.readers.tables import constraints as constraints_table
from instances.readers.tables import flexibility as flexibility_table
from instances.readers.tables import outages as outages_table
from instances.readers.tables import units as units_table
from instances.readers.tables.branches import is_rated
from instances.readers.tables.cells import MAX_TITLE_ROWS, Sheet, text_of
from instances.readers.tables.draft import Draft
from instances.readers.tables.headings import fold, parse_heading
from instances.readers.tables.numerals import Mark
from instances.readers.tables.profiles import apply_profiles, is_profile
from instances.readers.tables.scenarios import by_scenario, is_about_scenarios
from instances.readers.tables.sheets import Source, open_sheets
from instances.readers.tables.table import Table, field_of
from instances.readers.tables.time_columns import is_time
from instances.readers.tables.timeline import Timeline, read_timeline
from instances.schema.limits import MAX_ELEMENT_PERIODS, MAX_PERIODS

_IS_HEADING: dict[str, Callable[[str], bool]] = {
    "profiles": lambda text: is_profile(heading := parse_heading(text)) or is_about_scenarios(heading),
    "flexibility": lambda text: field_of(parse_heading(text), flexibility_table.FIELDS) is not None,
    "units": lambda text: field_of(parse_heading(text), units_table.FIELDS) is not None,
    "constraints": lambda text: field_of(parse_heading(text), constraints_table.FIELDS) is not None,
    "outages": lambda text: field_of(parse_heading(text), outages_table.FIELDS) is not None,
}
# How the name of a sheet starts.
_SHEET_NAMES = {"profile": "profiles", "flex": "flexibility", "unit": "units", "constraint": "constraints"}
_SHEET_NAMES |= {"outage": "outages", "contingenc": "outages"}
_SHEET_NAMES |= {"scenario": "profiles", "candidate": "units", "reinforcement": "units"}
_OF_UNITS = ("type", "ramp", "vmin", "vmax", "rating", "annual_cost")  # headings that tell a sheet of units
_REMARK_SHEETS = ("#", "note", "readme", "about", "info", "comment")
_SERIES = ("p_mw", "q_mvar", "pmin_mw", "pmax_mw", "qmin_mvar", "qmax_mvar", "quadratic", "linear", "constant", "price")


@dataclass(frozen=True)
class Study:
    """The user's tables, opened once. They can be applied to a network, or to each of its scenarios."""

    tables: dict[str, list[Table]]  # by role
    notes: list[str]
    period_hours: float | None

    @classmethod
    def open(
        cls,
        *,
        period_hours: float | None = None,
        decimal: Mark | None = None,
        encoding: str | None = None,
        **sources: "Source | None",
    ) -> "Study":
        """`sources` are paths or DataFrames, by role. One workbook may hold them all.

        `period_hours` (--period-hours) serves profiles without timestamps, and `decimal` (--decimal) settles
        numbers such as 1,234.
        """
        if period_hours is not None and not 0 < period_hours < math.inf:
            raise InputError(f"--period-hours is {period_hours:g}; give a positive number of hours")
        if decimal not in (None, ".", ","):
            raise InputError(f"--decimal is {decimal!r}; give '.' or ','")
        notes: list[str] = []
        return cls(_open_tables(dict.fromkeys(_IS_HEADING) | sources, decimal, encoding, notes), notes, period_hours)

    def scenarios(self) -> dict[Id, tuple[float | None, "Study"]]:
        """For each that the profiles name: its weight if they give one, and the study with only its rows."""
        parts = by_scenario(self.tables["profiles"])
        return {
            key: (own.weight, replace(self, tables=self.tables | {"profiles": own.tables}))
            for key, own in parts.items()
        }


def apply_study(
    instance: Instance, opened: Study, origins: Origins, weight: float = 1.0, kept: int | str | None = None
) -> Instance:
    """Returns the instance completed by the tables.

    An annual cost is shared out by the `weight` of all scenarios together, and by the periods that will be `kept`.
    Profiles that price curtailment or losses set the objective to curtailment at those prices. One of the two may
    then be missing, until `objective.settle` settles it.
    """
    tables = {role: [table.part(table.rows) for table in own] for role, own in opened.tables.items()}
    notes = [*instance.notes, *opened.notes]
    periods, labels, hours = instance.periods, instance.period_labels, opened.period_hours or instance.period_hours
    if tables["profiles"]:
        labels, hours = _horizon(instance, tables["profiles"], opened.period_hours)
        periods = len(tables["profiles"][0].rows)
    first, last = (1, periods) if kept is None else parse_periods(kept, periods)
    draft = Draft(instance, origins, days=weight * (last - first + 1) * hours / 24)
    units_table.apply_units(draft, tables["units"])
    if tables["profiles"]:
        draft.periods = periods
        apply_profiles(draft, tables["profiles"])
    draft.period_hours = hours
    draft.period_labels = labels
    flexibility_table.apply_flexibility(draft, tables["flexibility"])
    stated = constraints_table.read_constraints(draft, tables["constraints"], draft.constraints)
    lost = outages_table.read_outages(draft, tables["outages"], instance.outages)

    used = [table for role in ("units", "profiles", "flexibility", "constraints", "outages") for table in tables[role]]
    fields: dict[str, Any] = {
        name: getattr(draft, name) for name in ("buses", "generators", "loads", "storage", "shunts", "dc_lines")
    }
    # The draft names every branch, but without outages those with no control keep the id that the user gave, or none.
    pairs = zip_longest(draft.branches, instance.branches)  # candidates come last, and have a switch
    fields["branches"] = [
        new if lost or new.tap_changer or new.switch else new.model_copy(update={"id": old.id}) for new, old in pairs
    ]
    fields |= {"periods": draft.periods, "period_hours": hours, "period_labels": labels, "constraints": stated}
    fields["outages"] = lost
    fields["notes"] = list(dict.fromkeys(notes + [note for part in used for note in part.notes] + draft.notes))
    with blaming(" and ".join(dict.fromkeys(table.place for table in used)) or instance.name):
        study = Instance(**dict(instance) | fields)
    if all("rating" in draft.stated[branch] for branch in draft.every("branch") if not draft.is_new(branch)):
        study = study.without_assumptions("ratings")
    if not all(map(is_rated, instance.branches)) and all(map(is_rated, study.branches)):
        study = study.without_assumptions("missing ratings")
    if not draft.prices:
        return study
    objective = instance.objective.model_copy(update={"kind": "curtailment", **draft.prices})
    return study.model_copy(update={"objective": objective})


def _open_tables(
    sources: dict[str, Any], decimal: Mark | None, encoding: str | None, notes: list[str]
) -> dict[str, list[Table]]:
    """The tables by role. A role's own option outranks a sheet of another option's workbook."""
    tables: dict[str, list[Table]] = {role: [] for role in sources}
    opened: set[str] = set()
    for option, source in sources.items():
        if source is None:
            continue
        sheets = open_sheets(source, option, _IS_HEADING[option], encoding)
        roles = [_role(sheet) if len(sheets) > 1 else option for sheet in sheets]
        if option not in roles:
            raise InputError(f"{source}: no sheet holds the {option}; name one {option!r}")
        for sheet, role in zip(sheets, roles, strict=True):
            if role is None:
                notes.append(f"{sheet.place}: holds remarks and was not read.")
            elif role == option or (sources[role] is None and str(source) not in opened):
                tables[role].append(Table(sheet, _IS_HEADING[role], decimal))
            elif sources[role] is not None and str(sources[role]) != str(source):
                notes.append(f"{sheet.place}: not read, since --{role} gives another table.")
        opened.add(str(source))
    return tables


def _role(sheet: Sheet) -> str | None:
    """What a workbook's sheet holds, by its name or else by a telling heading."""
    name = fold(sheet.name)
    if name.startswith(_REMARK_SHEETS):
        return None
    if named := [role for start, role in _SHEET_NAMES.items() if name.startswith(start)]:
        return named[0]
    for row in sheet.rows[:MAX_TITLE_ROWS]:
        headings = [parse_heading(text_of(cell)) for cell in row.cells]
        if any(field_of(heading, constraints_table.FIELDS) == "constraint" for heading in headings):
            return "constraints"
        if any(field_of(heading, outages_table.FIELDS) == "outage" for heading in headings):
            return "outages"
        if any(field_of(heading, flexibility_table.FIELDS) in ("fee", "annual_fee", "block") for heading in headings):
            return "flexibility"
        if any(field_of(heading, units_table.FIELDS) in _OF_UNITS for heading in headings):
            return "units"
        if any(map(is_time, headings)) and sum(map(is_profile, headings)) > 1:
            return "profiles"
    raise InputError(
        f"{sheet.place}: cannot tell what this sheet holds; name it 'profiles', 'flexibility', 'units', "
        "'constraints' or 'outages', or start its name with # to skip it"
    )


def _horizon(instance: Instance, tables: list[Table], period_hours: float | None) -> tuple[list[str] | None, float]:
    timelines = [read_timeline(table, period_hours) for table in tables]
    first = tables[0]
    periods = len(first.rows)
    elements = len(instance.buses) + len(instance.branches) + len(instance.generators) + len(instance.loads)
    if periods > (most := min(MAX_PERIODS, MAX_ELEMENT_PERIODS // elements)):
        raise first.error(f"{periods:,} periods exceed this network's limit of {most:,}; shorten the horizon")
    if periods != instance.periods and _has_series(instance):
        raise first.error(
            f"there are {periods} periods, but {instance.name} has series for {instance.periods}; give as many rows"
        )
    timeline = Timeline(None, None)
    for table, own in zip(tables, timelines, strict=True):
        if not table.columns:
            raise table.error("there is no profile beside the time; add a column such as 'load [%]'")
        if len(table.rows) != periods or (own.labels and timeline.labels and own != timeline):
            raise table.error(f"the periods differ from those of {first.place}; give both the same time column")
        timeline = own if own.labels else timeline

    same = periods == instance.periods
    hours = timeline.hours or period_hours or (instance.period_hours if same or periods == 1 else None)
    if hours is None:
        raise first.error(
            "each row is a period, but nothing says how long one is; "
            "add a column 'time' or 'hour', or give --period-hours"
        )
    if period_hours and not math.isclose(hours, period_hours, rel_tol=1e-3):
        raise first.error(f"the periods last {hours:g} h, but --period-hours is {period_hours:g}; drop the option")
    origin = "the time column" if timeline.hours else "--period-hours" if period_hours else "the network"
    first.note(f"{periods} period{'s' * (periods > 1)} of {hours:g} h, a length taken from {origin}")
    return timeline.labels or (instance.period_labels if same else None), hours


def _has_series(instance: Instance) -> bool:
    parts: list[Any] = [*instance.generators, *instance.loads, *(load.flexibility for load in instance.loads)]
    parts += [cost for unit in instance.generators for cost in (unit.cost, unit.q_cost)]
    values = [getattr(part, name, None) for part in parts for name in _SERIES]
    prices = [instance.objective.curtailment_price, instance.objective.loss_price]
    values += [limit for store in instance.storage for limit in (store.charge_mw, store.discharge_mw)]
    return any(isinstance(value, list) for value in (*values, *prices, instance.objective.storage_loss_price))
