"""The one limit that most holds a site, or an exchange with the grid, back."""

from collections import defaultdict
from dataclasses import dataclass

from instances.model.instance import Id
from instances.schema.wording import named
from sbb.analysis.records import BindingLimit
from sbb.output.phrases import period_name
from sbb.output.record import Site
from sbb.output.states import Restraint, restraints
from sbb.planning.questions import grid_links
from sbb.result import Result

VOLTAGE_BAND = 0.1  # per unit; to widen a voltage limit by this is about as much as to double a rating

_WORDS = {"vmax": "highest voltage", "vmin": "lowest voltage", "rate_mva": "rating"}
_WORDS |= {"max_mw": "the most for one site", "current_rate_mva": "rating", "current_rate_to_mva": "rating"}


@dataclass(frozen=True)
class Bottleneck:
    element: str  # "bus", "branch", a kind of device, or "site" for the cap on its size
    id: Id
    field: str  # of the instance, such as `vmax` or `rate_mva`
    period: int  # in which it costs most, counted from 0
    kind: str  # such as "rating"
    place: str  # such as "rating of line 32"
    text: str  # the same, with the scenario and the outage, and with the period where there are several
    scenario: Id | None = None  # in which it costs most
    outage: Id | None = None  # after which it does


def bottleneck(result: Result, site: Site | None = None) -> Bottleneck | None:
    """The binding limit whose doubling would gain most, by its local sensitivity. `site` is the only new unit, if any.

    A voltage that is held is a premise and no bottleneck, although its two limits always bind.
    """
    instance = result.to_instance()
    links = {unit.id for unit in grid_links(instance)}
    held = {bus.id for bus in instance.buses if bus.vmin == bus.vmax}
    gains: dict[tuple[str, Id, str], dict[Restraint, float]] = defaultdict(dict)
    for own in restraints(result):
        limit = own.limit
        if site and (limit.element, limit.id) == ("generator", site.generator):
            if limit.limit == "pmax_mw" and limit.value > 0:
                gains["site", site.bus, "max_mw"][own] = own.saving * limit.value
        elif not (limit.element == "bus" and limit.id in held):
            size_mw = (site.size_mw or 0.0) if site else abs(result.objective or 0.0)
            gains[limit.element, limit.id, limit.limit][own] = own.saving * _doubling(limit, size_mw, links)
    if not gains:
        return None
    element, key, field = worst = max(gains, key=lambda key: sum(gains[key].values()))
    dearest = max(gains[worst], key=gains[worst].__getitem__)
    period = dearest.limit.period
    if element == "site":
        return Bottleneck(element, key, field, period, _WORDS[field], _WORDS[field], _WORDS[field])
    kind = "export limit" if _is_export(element, key, field, links) else _WORDS.get(field, field)
    has_noun = element != "bus" and isinstance(key, str) and " " in key  # as "line 32" and "ext_grid 0" have
    place = f"{kind} of {key if has_noun else named(element, key)}"
    text = place + dearest.state() + f", in {period_name(instance, period)}" * (instance.periods > 1)
    return Bottleneck(element, key, field, period, kind, place, text, dearest.scenario, dearest.outage)


def _doubling(limit: BindingLimit, size_mw: float, links: set[Id]) -> float:
    """The grid's least output is often 0, which forbids exports. It then counts as if it were the answer's size."""
    if limit.unit == "p.u.":
        return VOLTAGE_BAND
    return max(abs(limit.value), size_mw * _is_export(limit.element, limit.id, limit.limit, links))


def _is_export(element: str, key: Id, field: str, links: set[Id]) -> bool:
    return (element, field) == ("generator", "pmin_mw") and key in links
