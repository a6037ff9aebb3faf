"""Reads pandapower networks, with the meaning that pandapower gives each column.

pandapower is optional and slow to import, so the modules that need it are loaded on first use.
"""

import re
import warnings
from typing import Any, Literal

from instances.errors import InputError
from instances.model.instance import Instance
from instances.readers.controls import DEFAULT_CONTROLS, Controls
from instances.readers.extras import require_extra
from instances.readers.origins import Origins
from instances.readers.simbench.days import Days
from instances.readers.voltage_limits import NAMEPLATE_VM, untouched_buses
from instances.schema.wording import suggestion

SIMBENCH_CODE = re.compile(r"\d-(?:[EHML]+V)+-\w+-[\w.]*-\d-(?:no_)?sw|\d-complete_data-\w+-all-\d-(?:no_)?sw")

Limits = Literal["nameplate", "stated"]


def is_pandapower(source: object) -> bool:
    return any(kind.__name__ == "pandapowerNet" for kind in type(source).__mro__)


def from_pandapower(
    net: Any,
    *,
    name: str | None = None,
    multi_period: bool = False,
    days: Days | None = None,
    controls: Controls = DEFAULT_CONTROLS,
    limits: Limits = "nameplate",
    default_costs: bool = True,
) -> Instance:
    """Converts a pandapowerNet, which is left unchanged, to one period, or to `days` of its own profiles.

    Pass `multi_period=True` when profiles follow: controllable storage then keeps its energy balance, which
    pandapower's own single-period OPF leaves out. `completed` follows, once the user's tables are applied.
    """
    nameplate = limits == "nameplate"
    if days is not None:
        from instances.readers.simbench.conversion import convert_days

        return convert_days(net, name, days, controls, nameplate)
    from instances.readers.pandapower_parts.conversion import convert

    instance = convert(
        net, name, multi_period=multi_period, default_costs=default_costs, controls=controls, nameplate=nameplate
    )
    if len(net.get("profiles", ())):
        instance.assume("The network's own profiles are not used; to use them, pick a day with --day.")
    return instance


def completed(study: Instance, network: Instance, net: Any) -> Instance:
    """The last step of reading. `study` is `network`, the conversion of `net`, with the user's tables applied."""
    from instances.readers.pandapower_parts.capability import with_capability_curves

    untouched = untouched_buses(network, study)
    if not any(bus.vmin == NAMEPLATE_VM[0] or bus.vmax == NAMEPLATE_VM[1] for bus in untouched):
        study = study.without_assumptions("voltage limits")
    return with_capability_curves(study, net)


def net_origins(net: Any) -> Origins:
    from instances.readers.pandapower_parts.origins import origins_of

    return origins_of(net)


def load_net(document: dict[str, Any]) -> Any:
    """The network in a file written by `pandapower.to_json`, whose top level has "_class": "pandapowerNet"."""
    from instances.readers.pandapower_parts.document import net_from_document

    return net_from_document(document)


def simbench_net(code: str) -> Any:
    """One of the networks that the simbench package carries."""
    simbench = require_extra("simbench", "a network by its SimBench code")
    if code not in (codes := simbench.collect_all_simbench_codes()):
        raise InputError(f"no such file or SimBench code; did you mean {suggestion(code, codes) or codes[0]}?")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # about its own use of pandas
        return simbench.get_simbench_net(code)
