"""The multi-period benchmark of ExaModelsPower.jl, with its local optima beside our points and bounds.

    python -m benchmarks.ramp_days --max-buses 500

A day is a typical PGLib case over 25 hours, whose loads follow one curve, and whose units have ramp limits.
A published cost of "none" means that all five of their solvers failed. Such a day is solved with a proof, which is
replayed if it shows that the day is infeasible.
"""

import json
import sys
from pathlib import Path
from typing import Any

import sbb
from benchmarks import published
from benchmarks.sets import Case
from instances.readers.json_format import to_document

LOAD_PERCENT = (64, 60, 58, 56, 56, 58, 64, 76, 87, 95, 99, 100, 99, 100, 100, 97, 96, 96, 93, 92, 92, 93, 87, 72, 64)
RAMP_SHARE = 0.25  # of a unit's Pmax − Pmin, from one hour to the next
UNDERCUT = 2e-6  # their solvers relax every limit a little, so a cost can lie this share under that of a feasible point

COSTS = published.published("ramp-days")["cost"]
UNSOLVED = ["case162_ieee_dtc", "case179_goc", "case200_activ", "case588_sdet", "case1888_rte", "case1951_rte"]
UNSOLVED += ["case2000_goc", "case2736sp_k", "case2737sop_k", "case2742_goc", "case2746wop_k", "case2746wp_k"]
UNSOLVED += ["case2853_sdet"]


def ramp_day(network: str | Path) -> dict[str, Any]:
    """As an instance file's document."""
    document = to_document(sbb.read(network)) | {"periods": len(LOAD_PERCENT), "period_hours": 1}
    for load in document["loads"]:
        for key in ("p_mw", "q_mvar"):
            load[key] = [load[key] * percent / 100 for percent in LOAD_PERCENT]
    for unit in document["generators"]:
        unit["ramp_mw_per_hour"] = RAMP_SHARE * (unit["pmax_mw"] - unit["pmin_mw"])
    return document


def ramp_case(name: str, folder: Path) -> Case:
    path = folder / f"{name}.json"
    path.write_text(json.dumps(ramp_day(published.pglib_file(name))))
    buses = published.buses(name)
    gap, time_limit = (1e-3, 60) if buses <= 500 else (5e-3, 120 if buses <= 1354 else 400)
    return Case(name, str(path), gap, time_limit, COSTS[name] * (1 + UNDERCUT) if name in COSTS else None)


def main(words: list[str] | None = None) -> int:
    names = sorted([*COSTS, *UNSOLVED], key=published.buses)
    return published.main(published.Benchmark(__doc__, names, ramp_case, COSTS), words)


if __name__ == "__main__":
    sys.exit(main())
