"""Rebuilds a network from pandapower's JSON as plain tables.

pandapower's own loader imports the modules and builds the classes that a file names. This one only reads data.
"""

import json
import warnings
from collections.abc import Iterator, Mapping
from contextlib import suppress
from typing import Any

import pandapower
import pandas as pd

from instances.errors import InputError
from instances.readers.pandapower_parts.characteristics import StoredCurve
from instances.readers.pandapower_parts.elements import empty_network
from instances.readers.pandapower_parts.geodata import from_old_table

_SETTINGS = ("name", "f_hz", "sn_mva", "sn_kva", "version", "format_version")
_OBJECT_TABLES = ("controller", "characteristic")  # they hold objects, which convert_format must not see as plain data


def net_from_document(document: dict[str, Any]) -> Any:
    if document.get("_class") != "pandapowerNet":
        raise InputError("is no pandapower network; save one with pandapower.to_json")
    entries = _embedded(document.get("_object"), "the network")
    if "bus" not in entries or not {"sn_mva", "sn_kva"} & entries.keys():
        raise InputError("has no bus table or no sn_mva; save the whole network with pandapower.to_json")
    net = empty_network()
    net.update({key: _setting(entries[key]) for key in _SETTINGS if key in entries})
    net["format_version"] = _setting(entries.get("format_version", net["version"]))
    objects: dict[str, pd.DataFrame] = {}
    for key, entry in entries.items():
        if key.startswith(("res_", "_")) or key.endswith("geodata"):
            continue
        if isinstance(entry, dict) and entry.get("_class") in ("DataFrame", "GeoDataFrame"):
            (objects if key in _OBJECT_TABLES else net)[key] = _table(key, entry)
        elif isinstance(net.get(key), pd.DataFrame) and entry:
            raise InputError(f"{key} is not stored as a table; save the network again with pandapower.to_json")
    places = _take_geodata(net, entries)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            pandapower.convert_format(net)
    except Exception as error:  # it assumes well-formed tables, and fails in many ways on others
        raise InputError(
            f"pandapower {pandapower.__version__} cannot open this format ({error}); "
            "upgrade pandapower, or open the file in it and save it again"
        ) from None
    net.update(objects)
    net.bus["geo"] = pd.Series([places.get(index) for index in net.bus.index], net.bus.index, dtype=object)
    if "object" in objects.get("characteristic", ()):
        net["characteristic"]["object"] = [StoredCurve(stored) for stored in net["characteristic"]["object"]]
    if isinstance(entries.get("user_pf_options"), dict):
        net["user_pf_options"] = entries["user_pf_options"]
    if isinstance(entries.get("profiles"), dict):
        net["profiles"] = _StoredTables(entries["profiles"])
    return net


def _take_geodata(net: Any, entries: dict[str, Any]) -> dict[Any, Any]:
    """The buses' own, by index. All of it leaves the tables, since convert_format fails on what is damaged."""
    places = net.bus["geo"].to_dict() if "geo" in net.bus else {}
    if isinstance(old := entries.get("bus_geodata"), dict) and old.get("_class") == "DataFrame":
        with suppress(InputError):
            places = from_old_table(_table("bus_geodata", old)) or places
    for table in net.values():
        if isinstance(table, pd.DataFrame) and "geo" in table:
            table["geo"] = None
    return dict(places)


class _StoredTables(Mapping[str, pd.DataFrame]):
    """SimBench's profiles. A year of them is large, so a table is decoded only when it is asked for."""

    def __init__(self, entries: dict[str, Any]) -> None:
        self._entries = {name: entry for name, entry in entries.items() if isinstance(entry, dict)}

    def __getitem__(self, name: str) -> pd.DataFrame:
        entry = self._entries[name]
        frame = _table(f"profiles[{name!r}]", entry)
        types = entry.get("dtype")
        if isinstance(types, dict) and str(types.get("time")).startswith("datetime") and "time" in frame:
            is_numeric = pd.api.types.is_numeric_dtype(frame["time"])
            frame["time"] = pd.to_datetime(frame["time"], unit="ms" if is_numeric else None, errors="coerce")
        return frame

    def __iter__(self) -> Iterator[str]:
        return iter(self._entries)

    def __len__(self) -> int:
        return len(self._entries)


def _embedded(value: object, what: str) -> dict[str, Any]:
    try:
        content = json.loads(value) if isinstance(value, str) else value
    except (ValueError, RecursionError):
        content = None
    if not isinstance(content, dict):
        raise InputError(f"{what} is damaged or encrypted; save the network again with pandapower.to_json")
    return content


def _setting(value: Any) -> Any:
    """numpy's scalars come wrapped, some of them as text."""
    if isinstance(value, dict) and value.get("_module") == "numpy":
        return pd.to_numeric(str(value.get("_object")), errors="coerce")
    return value


def _table(key: str, entry: dict[str, Any]) -> pd.DataFrame:
    content = _embedded(entry.get("_object"), f"table {key}")
    try:
        if entry.get("orient") == "columns":
            frame = pd.DataFrame(content, dtype=object)
            frame.index = pd.Index([int(label) if label.isdigit() else label for label in frame.index])
        else:
            frame = pd.DataFrame(content["data"], index=content["index"], columns=content["columns"], dtype=object)
        frame = frame.infer_objects()
        types = entry.get("dtype")
        for column, dtype in types.items() if isinstance(types, dict) else ():
            if column in frame and (frame.empty or frame[column].isna().all()) and str(dtype).startswith("float"):
                frame[column] = float("nan")
    except (KeyError, TypeError, ValueError, AttributeError, OverflowError):
        raise InputError(f"table {key} is damaged; save the network again with pandapower.to_json") from None
    return frame
