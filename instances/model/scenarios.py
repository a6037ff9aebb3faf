"""Weighted scenarios. Each states only what differs from the instance, and stands for an instance of its own."""

from collections.abc import Callable, Mapping
from typing import Any

from pydantic import BaseModel, Field, ValidationError, field_validator

from instances.deadline import end_if_abandoned
from instances.devices.catalog import KINDS
from instances.errors import InputError
from instances.model.outages import Outage, Whole, check_outage, cut_off_buses, load_at, require_known, without
from instances.model.validation import validate
from instances.schema.assumptions import Unserved
from instances.schema.fields import Key, Number, show
from instances.schema.limits import MAX_ELEMENT_PERIODS
from instances.schema.record import Stated, explain_fault
from instances.schema.requirements import inside, require_divisors
from instances.schema.setting import branch_ids
from instances.schema.wording import listed

Fields = dict[str, Any]

TABLES = ("generators", "loads", "storage")  # those whose rows may differ
FIXED = {
    "": ("bus", "commitment", "kind"),
    "flexibility": ("fee",),
    "block": ("fee", "starts", "required"),
}
"""By nested record, the fields that may not differ: what a thing is, and the terms of the decisions that are shared."""


class Scenario(Stated):
    """Each row of a table has an `id`, and the fields that differ. A mapping from ids to fields does as well."""

    id: Key
    weight: Number
    generators: list[Fields] = Field(default_factory=list)
    loads: list[Fields] = Field(default_factory=list)
    storage: list[Fields] = Field(default_factory=list)
    objective: Fields = Field(default_factory=dict)
    outage: Outage | None = None  # out for the whole scenario

    @field_validator(*TABLES, mode="before")
    @classmethod
    def _as_rows(cls, rows: Any) -> Any:
        is_by_id = isinstance(rows, Mapping) and all(isinstance(fields, Mapping) for fields in rows.values())
        return [{"id": key, **fields} for key, fields in rows.items()] if is_by_id else rows

    def differing(self, base: Any, variant: Any) -> "Scenario":
        """With the fields in which `variant` differs from `base`. Both are instances with the same devices."""
        changes: Fields = {"objective": _difference(base.objective.model_dump(), variant.objective.model_dump())}
        for table in TABLES:
            pairs = zip(base.table(table), variant.table(table), strict=True)
            changes[table] = [
                {"id": old.id} | _difference(in_full(old), in_full(new)) for old, new in pairs if old != new
            ]
        return self.model_copy(update=changes)


def in_full(record: Stated) -> Fields:
    """Its fields, as a scenario would state them. There a final energy of None means no limit, and not the default."""
    fields = record.model_dump()
    return fields | {"final_mwh": fields["initial_mwh"]} if fields.get("final_mwh", 0) is None else fields


def scenarios_of(instance: Whole) -> list[Whole]:
    """Each scenario as an instance without scenarios. One that has none is its own only scenario."""
    return [in_scenario(instance, scenario) for scenario in instance.scenarios] or [instance]


def weights_of(instance: Any) -> list[float]:
    return [scenario.weight for scenario in instance.scenarios] or [1.0]


def in_scenario(instance: Whole, scenario: Scenario) -> Whole:
    return _after_outage(before_outage(instance, scenario), scenario)


def all_unserved(instance: Any) -> list[Unserved]:
    """What the instance leaves out, what each scenario's outage cuts off, and what each of `outages` does at most."""
    parts = list(instance.unserved)
    for own in (own for own in instance.scenarios if own.outage):
        cut_off = in_scenario(instance, own).unserved[len(instance.unserved) :]
        parts += [part.model_copy(update={"scenario": own.id}) for part in cut_off]
    cases = scenarios_of(instance) if instance.outages else []
    for outage in instance.outages:
        cause = f"outage {outage.id} cuts it off"
        if lost := [part for case in cases for part in load_at(case, cut_off_buses(case, outage.branches), cause)]:
            parts.append(max(lost, key=lambda part: part.p_mw).model_copy(update={"outage": outage.id}))
    return parts


def in_each_scenario(instance: Whole, edit: Callable[[Whole], Whole]) -> Whole:
    """Applies an edit that knows no scenarios to the instance and to each of them. The result is not validated."""
    base = edit(instance.model_copy(update={"scenarios": []}))
    scenarios = [own.differing(base, edit(before_outage(instance, own))) for own in instance.scenarios]
    return base.model_copy(update={"scenarios": scenarios})


def checked_scenarios(instance: Any) -> list[Scenario]:
    """Raises `InputError` at the first fault. The values come back as a file would hold them."""
    elements = len(instance.buses) + len(instance.branches) + sum(map(len, instance.devices().values()))
    if elements * instance.periods * len(instance.scenarios) > MAX_ELEMENT_PERIODS:
        raise InputError(
            f"{elements:,} buses, branches and devices in {instance.periods:,} periods of {len(instance.scenarios):,} "
            f"scenarios exceed the limit of {MAX_ELEMENT_PERIODS:,} for their product; use fewer scenarios"
        )
    checked: dict[str, Scenario] = {}
    for scenario in instance.scenarios:
        end_if_abandoned()
        if str(scenario.id) in checked:
            raise InputError(f"scenarios: duplicate id {show(scenario.id)}; give each scenario its own id")
        with inside(f"scenario {show(scenario.id)}"):
            checked[str(scenario.id)] = _checked(instance, scenario)
    if scenarios := list(checked.values()):
        _require_fees_in_first(instance, scenarios)
    return scenarios


def fees_of(instance: Any) -> dict[str, list[float]]:
    """What the shared decisions cost, by the name of each device for which that is not 0."""
    fees = {f"load {show(own.id)}": [terms.fee] for own in instance.loads if (terms := own.flexibility or own.block)}
    for unit in (own for own in instance.generators if own.commitment):
        fees[f"generator {show(unit.id)}"] = [unit.commitment.startup_cost, unit.commitment.shutdown_cost]
    branches = zip(branch_ids(instance), instance.branches, strict=True)
    fees |= {f"branch {show(key)}": [own.switch.cost] for key, own in branches if own.switch}
    return {name: amounts for name, amounts in fees.items() if any(amounts)}


def _require_fees_in_first(instance: Any, scenarios: list[Scenario]) -> None:
    """A result's own `solution` is the first scenario's, and a reader of the format takes the fees from there."""
    if scenarios[0].outage is None:
        return
    paying = [fees_of(_after_outage(instance, own)).keys() for own in scenarios]
    if missing := sorted(set().union(*paying) - paying[0]):
        whole = (own for own, names in zip(scenarios, paying, strict=True) if names >= paying[0] | set(missing))
        better = next(whole, None)
        remedy = f"list scenario {show(better.id)} first" if better else "put a scenario without an outage first"
        raise InputError(
            f"scenario {show(scenarios[0].id)}: its outage removes {listed(missing)}, whose fee or cost all scenarios "
            f"share, but those are counted in the first scenario; {remedy}"
        )


def _checked(instance: Any, scenario: Scenario) -> Scenario:
    require_divisors(scenario, "weight")
    for table in TABLES:
        ids = [row.get("id") for row in getattr(scenario, table)]
        if any(key is None or isinstance(key, bool | list | dict) for key in ids):
            raise InputError(f"{table}: a row has no id; give the id of the device that it changes")
        require_known(ids, [own.id for own in instance.table(table)], KINDS[table].record.noun())
    if scenario.outage:
        with inside("outage"):
            check_outage(instance, scenario.outage)
    changed = before_outage(instance, scenario)
    validate(changed, changed.devices(), changed.constraints)
    if scenario.outage:
        with inside("after its outage"):
            left = _after_outage(changed, scenario)
            validate(left, left.devices(), left.constraints)
    with inside("objective"):
        changes: Fields = {"objective": _restated(scenario.objective, instance.objective, changed.objective)}
    for table in TABLES:
        pairs = {old.id: (old, new) for old, new in zip(instance.table(table), changed.table(table), strict=True)}
        changes[table] = []
        for row in getattr(scenario, table):
            old, new = pairs[row["id"]]
            with inside(f"{old.noun()} {show(old.id)}"):
                changes[table].append(_restated(row, old, new))
    return scenario.model_copy(update=changes)


def _restated(stated: Fields, old: BaseModel, new: BaseModel, path: str = "") -> Fields:
    """The stated fields with their validated values. Those that may not differ do not, so they are left out."""
    restated, values = {}, new.model_dump(mode="json")
    for name, value in stated.items():
        before, after = getattr(old, name), getattr(new, name)
        is_added_or_removed = name in FIXED and (before is None) != (after is None)
        if is_added_or_removed or (name in FIXED.get(path, ()) and before != after):
            raise InputError(f"{name} may not differ between scenarios; state it on the instance itself")
        if path == "block" and name == "p_mw" and len(before) != len(after):
            raise InputError(f"p_mw has {len(after)} values, but the instance's block has {len(before)}; give as many")
        if isinstance(before, BaseModel) and isinstance(after, BaseModel) and name not in FIXED.get(path, ()):
            with inside(name):
                restated[name] = _restated(_fields_of(value), before, after, name)
        elif name not in FIXED.get(path, ()):
            restated[name] = values[name]
    return restated


def before_outage(instance: Whole, scenario: Scenario) -> Whole:
    """As `in_scenario`, but with nothing out."""
    with inside("objective"):
        changes: Fields = {"scenarios": [], "objective": _changed(instance.objective, scenario.objective)}
    for table in TABLES:
        rows = {row["id"]: row for row in getattr(scenario, table)}
        changes[table] = list(instance.table(table))
        for position, own in enumerate(changes[table]):
            if own.id in rows:
                with inside(f"{own.noun()} {show(own.id)}"):
                    changes[table][position] = _changed(own, rows[own.id])
    return instance.model_copy(update=changes)


def _after_outage(instance: Whole, scenario: Scenario) -> Whole:
    cause = f"the outage in scenario {scenario.id} cuts it off"
    return without(instance, scenario.outage, cause) if scenario.outage else instance


def _changed(record: Stated, changes: Fields) -> Any:
    if not changes:
        return record
    if changes.get("final_mwh", 0) is None:  # as in a file, where null means no limit
        changes = changes | {"final_mwh": 0.0}
    fields = _merged(record.model_dump(), changes)
    try:
        return record.model_validate(fields)
    except ValidationError as error:
        raise InputError(explain_fault(type(record), error, fields)) from None


def _fields_of(value: Any) -> Any:
    """From Python, a nested record may be given as an object, such as a `Cost`. It then replaces the instance's."""
    return value.model_dump() if isinstance(value, BaseModel) else value


def _merged(old: Fields, new: Fields) -> Fields:
    merged = dict(old)
    for name, value in new.items():
        value = _fields_of(value)
        is_nested = isinstance(value, dict) and isinstance(old.get(name), dict)
        merged[name] = _merged(old[name], value) if is_nested else value
    return merged


def _difference(old: Fields, new: Fields) -> Fields:
    return {
        name: _difference(old[name], value) if isinstance(value, dict) and isinstance(old[name], dict) else value
        for name, value in new.items()
        if value != old[name]
    }
