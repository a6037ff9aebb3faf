"""Reads pandapower networks, with the meaning that pandapower gives each column.

pandapower is optional and slow to import, so the modules that need it are loaded on first use.
"""

import re
import warnings
from importlib import import_module
from typing import TYPE_CHECKING, Any

from instances.errors import InputError
from instances.model import Id, Instance
from instances.readers.controls import NO_CONTROLS, Controls
from instances.readers.simbench.days import Days
from instances.wording import suggestion

if TYPE_CHECKING:
    from instances.readers.tables.draft import Technology

SIMBENCH_CODE = re.compile(r"\d-(?:[EHML]+V)+-\w+-[\w.]*-\d-(?:no_)?sw|\d-complete_data-\w+-all-\d-(?:no_)?sw")

# The words of the column `type`, such as "PV", "WP", "Wind_MV" and "wind onshore".
_TYPE_WORDS: "dict[Technology, re.Pattern[str]]" = {
    "solar": re.compile(r"(?<![a-z])(?:pv(?![a-z])|solar|photovolt)"),
    "wind": re.compile(r"(?<![a-z])(?:(?:wp|wt|wpp|wtg|wea|wka)(?![a-z])|wind(?!ing))"),
}


def is_pandapower(source: object) -> bool:
    return any(kind.__name__ == "pandapowerNet" for kind in type(source).__mro__)


def from_pandapower(
    net: Any,
    *,
    name: str | None = None,
    multi_period: bool = False,
    days: Days | None = None,
    controls: Controls = NO_CONTROLS,
) -> Instance:
    """Converts a pandapowerNet, which is left unchanged, to one period, or to `days` of its own profiles.

    Pass `multi_period=True` when profiles follow: controllable storage then keeps its energy balance, which
    pandapower's own single-period OPF leaves out.
    """
    _require("pandapower", "a pandapower network")
    if days is not None:
        from instances.readers.simbench.conversion import convert_days

        return convert_days(net, name, days, controls)
    from instances.readers.pandapower_parts.conversion import convert

    instance = convert(net, name, multi_period, controls=controls)
    if len(net.get("profiles", ())):
        instance.notes.insert(0, "The network's own profiles are not used; to use them, pick a day with --day.")
    return instance


def unit_types(net: Any) -> "dict[Id, Technology]":
    """The wind and solar units among sgen and gen, by id."""
    return {
        f"{table} {index}": technology
        for table in ("sgen", "gen")
        for index, kind in net[table].get("type", {}).items()
        for technology, words in _TYPE_WORDS.items()
        if words.search(str(kind).lower())
    }


def load_net(document: dict[str, Any]) -> Any:
    """The network in a file written by `pandapower.to_json`, whose top level has "_class": "pandapowerNet"."""
    _require("pandapower", "a pandapower network")
    from instances.readers.pandapower_parts.document import net_from_document

    return net_from_document(document)


def simbench_net(code: str) -> Any:
    """One of the networks that the simbench package carries."""
    simbench = _require("simbench", "a network by its SimBench code")
    if code not in (codes := simbench.collect_all_simbench_codes()):
        raise InputError(f"no such file or SimBench code; did you mean {suggestion(code, codes) or codes[0]}?")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # about its own use of pandas
        return simbench.get_simbench_net(code)


def _require(package: str, what: str) -> Any:
    try:
        return import_module(package)
    except ImportError:
        raise InputError(f"reading {what} needs {package}: pip install 'sbb-opf[{package}]'") from None
