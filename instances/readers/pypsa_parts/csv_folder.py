"""Fills a PyPSA network from a folder of CSV files, as PyPSA writes them and as people edit them.

PyPSA's own importer takes a file with semicolons for one column, "no" for true, and 007 for the name 7, all without
a word. So the cells are read as those of any other table of ours, and then handed to PyPSA.
"""

import math
import re
from collections import Counter
from collections.abc import Callable, Collection
from pathlib import Path
from typing import Any

import pandas as pd

from instances.errors import InputError
from instances.readers.pypsa_parts.attributes import KNOWN, piecewise
from instances.readers.pypsa_parts.components import output_attributes
from instances.readers.tables.cells import MAX_TITLE_ROWS, Row, text_of
from instances.readers.tables.numerals import evident_marks, parse_numeral
from instances.readers.tables.sheets import open_sheets
from instances.schema.wording import listed, unknown

WEIGHTINGS = ("objective", "stores", "generators")
_WITHOUT_EFFECT = ("network", "sub_networks", "shapes")
_REFUSED = {
    "investment_periods": "sbb cannot state investment periods; give the snapshots of one",
    "scenarios": "PyPSA keeps scenarios only in netCDF; write the network by network.export_to_netcdf",
}
_FLAGS = {"true": True, "yes": True, "1": True, "1.0": True, "false": False, "no": False, "0": False, "0.0": False}
# Points cannot group thousands in a file that commas separate, so there all of these are plain.
_FLOAT = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)(e[-+]?\d+)?", re.IGNORECASE | re.ASCII)
_SPECIAL = re.compile(r"[-+]?(inf|infinity|nan)", re.IGNORECASE)


def _attribute(heading: str) -> str:
    return re.sub(r"[ -]+", "_", heading.lower())


class _File:
    """Its rows of values, under the first row that has the most known headings."""

    def __init__(self, path: Path, is_heading: Callable[[str], bool], encoding: str | None, notes: list[str]) -> None:
        sheet = open_sheets(path, "network", is_heading, encoding)[0]
        self.name = path.name
        scores = [sum(is_heading(text_of(cell)) for cell in row.cells) for row in sheet.rows[:MAX_TITLE_ROWS]]
        start = scores.index(max(scores))
        header, *self.rows = sheet.rows[start:]
        self.headings = list(map(text_of, header.cells))
        notes += [f"{self.name}: {note}" for note in sheet.notes]
        notes += [
            f"row {row.number} of {self.name} is above the headings, and was not read" for row in sheet.rows[:start]
        ]
        if repeated := [text for text, count in Counter(self.headings).items() if count > 1 and text]:
            raise self.error(f"two columns are headed {repeated[0]!r}; keep one", header)
        for row in self.rows:
            cells = enumerate(row.cells[1:], 1)
            if strays := [cell for k, cell in cells if cell != "" and not "".join(self.headings[k : k + 1])]:
                raise self.error(f"{text_of(strays[0])!r} is under no heading; add one, or delete it", row)
        self._has_commas = sheet.delimiter == ","
        marks = evident_marks(text_of(cell) for row in self.rows for cell in row.cells[1:])
        self._mark = marks.pop() if len(marks) == 1 else None

    def error(self, text: str, row: Row | None = None, column: int | None = None) -> InputError:
        place = [self.name] + ([f"row {row.number}"] if row else [])
        place += [] if column is None else [f"column {self.headings[column]!r}"]
        return InputError(f"{', '.join(place)}: {text}")

    def texts(self, column: int) -> list[str]:
        return [text_of(row.cells[column]) if column < len(row.cells) else "" for row in self.rows]

    def columns(self, first: int = 1) -> dict[int, str]:
        return {k: heading for k, heading in enumerate(self.headings) if k >= first and heading}

    def numbers(self, column: int, default: Any = math.nan) -> list[float]:
        return self._values(column, self._number, default)

    def flags(self, column: int, default: Any) -> list[bool]:
        return self._values(column, _flag, default)

    def _values(self, column: int, parse: Callable[[str], Any], default: Any) -> list[Any]:
        values = []
        for row, text in zip(self.rows, self.texts(column), strict=True):
            try:
                values.append(parse(text) if text else default)
            except ValueError as error:
                raise self.error(
                    str(error).replace("give --decimal . or --decimal ,", "add a decimal"), row, column
                ) from None
        return values

    def _number(self, text: str) -> float:
        if _SPECIAL.fullmatch(text) or (self._has_commas and self._mark != "," and _FLOAT.fullmatch(text)):
            return float(text)
        value, unit = parse_numeral(text, self._mark)
        if unit:
            raise ValueError(f"{text!r} has a unit; give a plain number, in PyPSA's unit")
        return value


def _flag(text: str) -> bool:
    if text.lower() not in _FLAGS:
        raise ValueError(f"{text!r} is neither True nor False; give one of them")
    return _FLAGS[text.lower()]


def read_folder(folder: Path, network: Any, encoding: str | None, notes: list[str]) -> None:
    entries = sorted(entry for entry in folder.iterdir() if not entry.name.startswith((".", "~$")))
    paths = {entry.stem.lower(): entry for entry in entries if entry.suffix.lower() == ".csv"}
    skipped = [
        entry.name for entry in entries if entry not in paths.values() and entry.name not in ("meta.json", "crs.json")
    ]
    for stem, path in paths.items():
        if stem in _REFUSED:
            raise InputError(f"{path.name}: {_REFUSED[stem]}")
        if stem.endswith("-pw") and "capital_cost" not in stem:
            raise piecewise(path.name)

    def opened(path: Path, headings: Collection[str], spelled: Callable[[str], str] = _attribute) -> _File:
        return _File(path, lambda text: spelled(text) in headings, encoding, notes)

    keys: list[list[str]] = []
    if "snapshots" in paths:
        keys = _set_snapshots(network, opened(paths.pop("snapshots"), ("snapshot", "name", "weightings", *WEIGHTINGS)))
    for kind in ["Bus", *sorted(network.all_components - {"Bus"})]:
        table = network.components[kind]
        if table.list_name in _WITHOUT_EFFECT or table.list_name not in paths:
            continue
        _add_components(network, kind, opened(paths.pop(table.list_name), {kind.lower(), *table.defaults.index}))
        for stem in [stem for stem in paths if stem.startswith(f"{table.list_name}-")]:
            attribute, path = stem.partition("-")[2], paths.pop(stem)
            if attribute in output_attributes(network, kind) or stem.endswith(("-pw", "_opt")):
                continue
            if attribute.rstrip("0123456789") in KNOWN:
                _set_series(network, kind, attribute, opened(path, set(table.static.index), str), keys)
            else:
                skipped.append(path.name)
    tables = tuple(f"{network.components[kind].list_name}-" for kind in network.all_components)
    for stem, path in paths.items():
        if stem.startswith(tables):
            raise InputError(f"{path.name}: there is no {stem.partition('-')[0]}.csv for its series; add that file")
        skipped += [path.name] * (stem not in _WITHOUT_EFFECT)
    if skipped:
        notes.append(f"PyPSA does not define these files, so they were not read: {listed(skipped)}")


def _set_snapshots(network: Any, file: _File) -> list[list[str]]:
    """Gives the columns by which a series may name its rows."""
    columns = {_attribute(heading): k for k, heading in file.columns().items()}
    if columns.keys() & {"period", "timestep"}:
        raise file.error(_REFUSED["investment_periods"])
    if strays := sorted(columns.keys() - {"snapshot", "weightings", *WEIGHTINGS}):
        raise file.error(unknown("column", strays[0], ("snapshot", *WEIGHTINGS)))
    if _attribute(file.headings[0]) in ("weightings", *WEIGHTINGS):
        raise file.error("the first column must name the snapshots; add one, headed snapshot")
    labels = file.texts(columns.get("snapshot", 0))
    if not labels or "" in labels or len(set(labels)) < len(labels):
        raise file.error("a snapshot has no name, or occurs twice; give each row its own")
    index = pd.Index(labels)
    if all(re.fullmatch(r"\d{1,9}", label) for label in labels):
        index = index.astype(int)
    elif not (times := pd.to_datetime(index, format="ISO8601", errors="coerce", utc=True)).hasnans:
        index = times.tz_localize(None)
    network.set_snapshots(index)
    for name in WEIGHTINGS:
        if (column := columns.get(name, columns.get("weightings"))) is not None:
            network.snapshot_weightings[name] = file.numbers(column)
    return [file.texts(0), labels]


def _add_components(network: Any, kind: str, file: _File) -> None:
    defaults = network.components[kind].defaults
    headings = [_attribute(heading) for heading in file.headings]
    named = headings.index("name") if "name" in headings else 0
    if headings[named] != "name" and headings[named] in defaults.index:
        raise file.error("no column names the components; add one, headed name")
    names = file.texts(named)
    for row, name in zip(file.rows, names, strict=True):
        if not name:
            raise file.error("the name is missing; give one", row)
    if repeated := [name for name, count in Counter(names).items() if count > 1]:
        raise file.error(f"{repeated[0]!r} occurs twice; give each its own name")
    columns: dict[str, list[Any]] = {}
    for k, heading in file.columns(0).items():
        plain = headings[k].rstrip("0123456789")
        attribute = headings[k] if plain in KNOWN or headings[k] in defaults.index else heading
        if k == named or attribute in output_attributes(network, kind):
            continue
        if attribute in columns:
            raise file.error(f"two columns give {attribute}; keep one")
        # A further port is like the first.
        like = next((own for own in (attribute, plain, f"{plain}1") if own in defaults.index), None)
        dtype, default = defaults.loc[like, ["type", "default"]] if like else (None, math.nan)
        if dtype == "boolean" or attribute == "maintainable":
            columns[attribute] = file.flags(k, default is True)
        elif dtype == "string" or (like is None and plain not in KNOWN and kind != "Carrier"):
            columns[attribute] = [text or (default if like else "") for text in file.texts(k)]
        else:
            columns[attribute] = file.numbers(k, default)
            if dtype == "int" and not all(float(value).is_integer() for value in columns[attribute]):
                raise file.error("a value is no whole number; correct it", column=k)
    if names:  # a type of the user's may take the place of a standard one
        network.add(kind, names, overwrite=True, **{key: pd.Series(own, names) for key, own in columns.items()})


def _set_series(network: Any, kind: str, attribute: str, file: _File, keys: list[list[str]]) -> None:
    """As in PyPSA, the rows go by their order. The first column only names them."""
    names = network.components[kind].static.index
    if len(file.rows) != len(network.snapshots):
        raise file.error(
            f"has {len(file.rows)} rows, but there are {len(network.snapshots)} snapshots; give one for each"
        )
    has_keys = file.headings[0] not in names
    if has_keys and any(file.texts(0) != own and sorted(file.texts(0)) == sorted(own) for own in keys):
        raise file.error("its rows are in another order than those of snapshots.csv; sort them alike")
    columns = file.columns(int(has_keys))
    if not columns:
        raise file.error(f"no column is headed by the name of a {kind}; put the names in the first row")
    for heading in columns.values():
        if heading not in names:
            raise file.error(unknown(kind, heading, names))
    frame = pd.DataFrame({heading: file.numbers(k) for k, heading in columns.items()}, index=network.snapshots)
    network.components[kind].dynamic[attribute] = frame.rename_axis(columns="name")
