"""Small instances with outages."""

import sbb
from tests.scenarios.cases import line, triangle, unit


def lose(*branches):
    return [sbb.Outage(id=f"no {name}", branches=[name]) for name in branches]


def ring(outages, wind=None, rated=None, **fields):
    """The triangle in one period. Without `b`, all the wind's 6 MW would have to pass `a`, which is rated 4 MVA."""
    branches = [
        line("a", 1, 2, **{"rate_mva": 4} | (rated or {})),
        line("b", 2, 3),
        line("c", 1, 3),
        line("spur", 3, 4),
    ]
    usual = {
        "periods": 1,
        "branches": branches,
        "generators": [unit("grid", 1, 50, pmin_mw=-20), unit("wind", 2, 0, most=6, **wind or {})],
        "loads": [sbb.Load(id="town", bus=3, p_mw=7, q_mvar=0.5), sbb.Load(id="farm", bus=4, p_mw=1, q_mvar=0.1)],
    }
    return triangle([], **usual | fields, outages=outages)


def p_mw(solution, name):
    return next(row.p_mw for row in solution.generators if row.id == name)
