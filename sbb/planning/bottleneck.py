"""The one limit that most holds a site back."""

from collections import defaultdict
from dataclasses import dataclass

from instances.model.instance import Id
from instances.schema.wording import named
from sbb.analysis.records import BindingLimit
from sbb.output.phrases import period_name
from sbb.planning.questions import grid_links
from sbb.result import Hosting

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
    text: str  # the same, with the period where there are several


def bottleneck(answer: Hosting) -> Bottleneck | None:
    """Of an answer with one site: the binding limit whose doubling would gain most, by its local sensitivity.

    A voltage that is held is a premise and no bottleneck, although its two limits always bind.
    """
    instance = answer.to_instance()
    [site] = answer.sites
    links = {unit.id for unit in grid_links(instance)}
    held = {bus.id for bus in instance.buses if bus.vmin == bus.vmax}
    gains: dict[tuple[str, Id, str], dict[int, float]] = defaultdict(dict)
    for limit in answer.sensitivities.binding_limits if answer.sensitivities else []:
        is_site = (limit.element, limit.id) == ("generator", site.generator)
        if is_site and limit.limit == "pmax_mw" and limit.value > 0:
            gains["site", site.bus, "max_mw"][limit.period] = limit.saving * limit.value
        elif not is_site and not (limit.element == "bus" and limit.id in held):
            gains[limit.element, limit.id, limit.limit][limit.period] = _gain(limit, site.size_mw or 0.0, links)
    if not gains:
        return None
    element, key, field = worst = max(gains, key=lambda key: sum(gains[key].values()))
    period = max(gains[worst], key=gains[worst].__getitem__)
    kind = "export limit" if _is_export(element, key, field, links) else _WORDS.get(field, field)
    has_noun = element != "bus" and isinstance(key, str) and " " in key  # as "line 32" and "ext_grid 0" have
    place = kind if element == "site" else f"{kind} of {key if has_noun else named(element, key)}"
    text = place + f", in {period_name(instance, period)}" * (instance.periods > 1 and element != "site")
    return Bottleneck(element, key, field, period, kind, place, text)


def _gain(limit: BindingLimit, size_mw: float, links: set[Id]) -> float:
    """The grid's least output is often 0, which forbids exports. It then counts as if it were the site's size."""
    if limit.unit == "p.u.":
        return limit.saving * VOLTAGE_BAND
    is_export = _is_export(limit.element, limit.id, limit.limit, links)
    return limit.saving * max(abs(limit.value), size_mw * is_export)


def _is_export(element: str, key: Id, field: str, links: set[Id]) -> bool:
    return (element, field) == ("generator", "pmin_mw") and key in links
