"""Phrases that messages and notes about an instance share."""

from collections.abc import Collection, Iterable, Mapping, Sequence
from difflib import get_close_matches
from typing import Any

from pydantic import ValidationError

from instances.errors import InputError
from instances.schema.fields import show

MAX_LISTED = 5

_EXPECTED = {
    "list_type": "a list",
    "tuple_type": "a list",
    "model_type": "an object with named fields",
    "dict_type": "an object with named fields",
}


def listed(items: Iterable[object]) -> str:
    """The first few items, and how many more there are."""
    texts = [str(item) for item in items]
    rest = len(texts) - MAX_LISTED
    return ", ".join(texts[:MAX_LISTED]) + (f" and {rest:,} more" if rest > 0 else "")


def named(noun: str, key: object) -> str:
    """Such as "bus 7", but "load7" for an id that says what it is."""
    return str(key) if str(key).startswith(noun) else f"{noun} {key}"


def suggestion(word: str, choices: Iterable[str]) -> str | None:
    """The choice that `word` most likely misspells or abbreviates."""
    by_lower_case = {choice.lower(): choice for choice in choices}
    word = word[:100].strip().lower()
    without_unit = [choice for choice in by_lower_case if word in (choice, choice.split("_")[0])]
    matches = without_unit or get_close_matches(word, by_lower_case, n=1)
    return by_lower_case[matches[0]] if matches else None


def row_name(table: str, noun: str, position: int, key: object) -> str:
    """Names a row by its id, or else by its position, counted from 1."""
    if type(key) in (int, str):
        return f"{noun} {show(key)}"
    return f"{table}, row {position + 1}"


def explain(
    error: ValidationError,
    data: Mapping[str, Any],
    fields: Mapping[str, Sequence[str]],
    nouns: Mapping[str, str] | None = None,
) -> str:
    """Says where in `data` pydantic's first complaint lies, and what to do.

    `fields` gives the keys allowed under each path, such as "loads.block", and under "" those allowed at the top.
    `nouns` gives what a row of each table is called.
    """
    problems = error.errors(include_url=False)
    # A misspelt key is also a missing one, and the spelling is the cause.
    problem = next((problem for problem in problems if problem["type"] == "extra_forbidden"), problems[0])
    kind, steps = problem["type"], list(problem["loc"])
    if kind == "extra_forbidden":
        key = str(steps.pop())
        allowed = fields.get(".".join(step for step in steps if isinstance(step, str)), [])
        nearest = suggestion(key, allowed)
        remedy = f"did you mean {nearest!r}?" if nearest else f"remove it or use one of {', '.join(allowed)}"
        return ": ".join([*_place(steps, data, nouns or {}), f"unknown field {show(key)}; {remedy}"])
    if kind == "missing" and isinstance(steps[-1], int):
        steps.pop()
        complaint = "has too few numbers"
    elif kind == "missing":
        complaint = "is missing; add it"
    elif kind == "too_long":
        complaint = f"must have {problem['ctx']['max_length']} numbers, not {problem['ctx']['actual_length']}"
    elif kind == "value_error":
        complaint = str(problem["ctx"]["error"])
    elif kind == "literal_error":
        complaint = f"must be {problem['ctx']['expected']}, not {show(problem['input'])}"
    elif kind in _EXPECTED:
        complaint = f"must be {_EXPECTED[kind]}, not {show(problem['input'])}"
    else:
        complaint = f"is not valid: {problem['msg']}"
    return f"{': '.join(_place(steps, data, nouns or {}))} {complaint}".strip()


def _place(steps: Sequence[int | str], data: Mapping[str, Any], nouns: Mapping[str, str]) -> list[str]:
    names: list[str] = []
    for step in steps:
        if isinstance(step, str) or not names:
            names.append(str(step))
        elif len(names) == 1 and names[0] in nouns:
            rows = data.get(names[0])
            row = rows[step] if isinstance(rows, Sequence) else None
            names[0] = row_name(names[0], nouns[names[0]], step, row.get("id") if isinstance(row, Mapping) else None)
        else:
            names[-1] += f", entry {step + 1}"
    return names


def unknown(noun: str, given: object, choices: Iterable[object], among: str | None = None) -> str:
    """Such as "unknown field 'p'; did you mean 'p_mw'?"."""
    texts = [str(choice) for choice in choices]
    nearest = suggestion(str(given), texts)
    remedy = f"did you mean {nearest!r}?" if nearest else f"use one of {listed(texts)}" if texts else "there are none"
    return f"unknown {noun} {show(given)}{f' among the {among}' if among else ''}; {remedy}"


def known_id(key: Any, ids: Collection[Any], table: str) -> Any:
    """The id as the table has it. Ids differ even as text, so 7 and "7" mean the same one."""
    matches = [key] if key in ids else [own for own in ids if str(own) == str(key)]
    if not matches:
        raise InputError(unknown("id", key, ids, among=table))
    return matches[0]
