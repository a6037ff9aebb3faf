"""What must work whichever parts a run uses."""

from dataclasses import replace

import pytest

import sbb
from sbb.runtime.driver import run_search
from tests.soundness.cases import solved

CASE = "D-curt-4"


def traced(options):
    """Follows the optimum down the trees. Without heuristics, no incumbent hides a wrong bound."""
    known = solved(CASE)
    options = replace(options, workers=1, node_limit=20)
    return run_search(known.formulation, options, traced=known.point, heuristics=False)


def require_whole_result(options, folder):
    """Solves with prices, a report and the trace."""
    result = sbb.solve(CASE, options)
    assert result.status == "optimal"
    assert result.objective == pytest.approx(solved(CASE).cost, rel=1e-4)
    assert result.bound <= solved(CASE).cost
    assert result.sensitivities.prices
    result.write_report(folder / "report.html")
    result.save(folder / "result.json")
    assert sbb.check(CASE, folder / "result.json").passed
    assert sbb.Result.load(folder / "result.json").rests_on == result.rests_on
    assert traced(options).final.bound <= solved(CASE).cost
    return result
