"""pandapower's cost tables. A cost is a function of the element's own power, so a load's counts consumption."""

from collections import defaultdict
from numbers import Real
from typing import Any

from instances.model.instance import Cost
from instances.readers.pandapower_parts.elements import Element, elements

_COEFFICIENTS = {
    "p": ("cp2_eur_per_mw2", "cp1_eur_per_mw", "cp0_eur"),
    "q": ("cq2_eur_per_mvar2", "cq1_eur_per_mvar", "cq0_eur"),
}
CONSUMERS = ("load", "storage")


def read_costs(net: Any) -> dict[str, dict[str, Cost]]:
    """By element id, and by "p" or "q", as functions of production."""
    costs: dict[str, dict[str, Cost]] = defaultdict(dict)
    for table in ("poly_cost", "pwl_cost"):
        for row in elements(net, table):
            kind = str(row.get("et"))
            key, sign = f"{kind} {row.number('element'):.0f}", -1 if kind in CONSUMERS else 1
            for power, cost in (_polynomials if table == "poly_cost" else _segments)(row, sign).items():
                if costs[key].setdefault(power, cost) is not cost:
                    raise row.error(f"{key} has a cost already; keep one")
    return dict(costs)


def _polynomials(row: Element, sign: int) -> dict[str, Cost]:
    costs = {}
    for power, columns in _COEFFICIENTS.items():
        quadratic, linear, constant = (row.number(column, 0) for column in columns)
        if quadratic < 0:
            raise row.error(f"{columns[0]} is negative, so the cost is not convex; give 0 or more, also for a load")
        if quadratic or linear or constant:
            costs[power] = Cost(quadratic=quadratic, linear=sign * linear, constant=constant)
    return costs


def _segments(row: Element, sign: int) -> dict[str, Cost]:
    """Segments [from, to, slope]. The first one, extended, passes through zero."""
    power, segments = row.get("power_type"), row.get("points")
    try:
        triples = [(start, end, slope) for start, end, slope in segments]
    except (TypeError, ValueError):
        triples = []
    if power not in ("p", "q") or not triples or not all(isinstance(x, Real) for triple in triples for x in triple):
        raise row.error("give power_type 'p' or 'q', and points as [[from, to, slope], ...]")
    points = [(triples[0][0], triples[0][0] * triples[0][2])]
    for start, end, slope in triples:
        if start != points[-1][0] or end <= start:
            raise row.error("each segment must rise, and start where the last one ends; correct points")
        points.append((end, points[-1][1] + (end - start) * slope))
    return {power: Cost(points=sorted((sign * x, y) for x, y in points))}
