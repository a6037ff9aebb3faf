"""Which outages a run states, and what it says of them."""

import json
import math

import pytest

import sbb
from instances.errors import InputError
from instances.formulation import Formulation
from sbb.analysis.relief import apply_relief
from sbb.runtime.driver import run_search
from sbb.security.subsets import Attempt, Subsets
from tests.outages.cases import lose, p_mw, ring
from tests.reference import check_result
from tests.scenarios.cases import line, proved, unit

ALONE = sbb.Options(workers=1)


def weak(outages):
    """Without `c`, the loads draw 8 MW through `b`, which is rated 7 MVA."""
    return ring(outages).changed(branches={"b": {"rate_mva": 7}})


def test_only_the_outage_that_binds_is_stated_and_security_is_priced(tmp_path):
    instance = ring(lose("a", "b", "spur"))
    result, free = proved(instance, tmp_path), sbb.solve(ring([]), ALONE)
    security = result.security
    assert (security.stated, security.binding) == (["no b"], ["no b"])
    assert result.objective == pytest.approx(run_search(Formulation(instance), ALONE).final.objective, rel=1e-4)
    assert security.cost_at_least - 1e-6 <= result.objective - free.objective <= security.cost_at_most + 1e-6
    assert security.cost_at_most - security.cost_at_least < 1e-3 * result.objective
    summary = " ".join(str(result).split())
    assert "These bind: no b (rate_mva of branch a). Security costs" in summary
    assert "1 MW after no spur" in summary


def test_the_search_states_what_its_own_incumbents_fail(monkeypatch):
    monkeypatch.setattr(Subsets, "local_optimum", lambda *_: Attempt(None, []))
    objectives = []
    result = sbb.solve(ring(lose("a", "b")), ALONE, callback=lambda event: objectives.append(event.objective))
    assert (result.status, p_mw(result.solution, "wind")) == ("optimal", pytest.approx([4], abs=2e-3))
    assert min(objectives) >= result.objective - 1e-6  # no dispatch that fails an outage is ever reported


def test_an_outage_that_no_dispatch_survives_is_named_with_a_relief():
    instance = weak(lose("a", "c", "spur"))
    result = sbb.solve(instance, ALONE)
    [outage] = result.security.unsurvivable
    assert (result.status, outage.id, outage.proved, outage.together_with) == ("infeasible", "no c", True, [])
    assert "No dispatch survives outage no c." in str(result)
    assert [(own.id, own.field, own.outages) for own in outage.relief.changes] == [("b", "emergency_factor", ["no c"])]
    reliefs = result.infeasibility.reliefs
    assert {"network_limits", "load_shedding"} <= {relief.kind for relief in reliefs}
    for relief in reliefs:
        assert sbb.solve(apply_relief(instance, relief), sbb.Options(workers=1, gap=0.1)).solution


def test_it_is_skipped_only_on_request_and_the_check_says_so(tmp_path):
    instance = weak(lose("a", "c", "spur"))
    result = sbb.solve(instance, sbb.Options(workers=1, skip_unsurvivable=True))
    assert (result.status, [own.id for own in result.to_instance().outages]) == ("optimal", ["no a", "no spur"])
    assert "with 1 outage skipped" in str(result)
    result.save(tmp_path / "result.json")
    assert check_result.faults(result.instance_data, json.loads((tmp_path / "result.json").read_text())) == []
    assert sbb.check(instance, result).faults == ["the run skipped outage no c, so the solution does not survive it"]


def test_of_two_outages_in_conflict_the_dearer_is_skipped():
    """Without `b` the wind must stay under 4 MW, and without `c` it must give more."""
    instance = ring(lose("b", "c"))
    assert sbb.solve(instance, ALONE).status == "infeasible"
    result = sbb.solve(instance, sbb.Options(workers=1, skip_unsurvivable=True))
    [outage] = result.security.unsurvivable
    assert (outage.id, outage.together_with, result.status) == ("no b", ["no c"], "optimal")
    assert result.objective == pytest.approx(sbb.solve(ring(lose("c")), ALONE).objective, rel=1e-4)


def test_a_start_is_judged_after_the_outages_that_it_lacks():
    free = sbb.solve(ring([]), ALONE)
    assert sbb.solve(ring(lose("a")), ALONE, start=free).start.feasible
    fault = sbb.solve(ring(lose("b")), ALONE, start=free).start.worst_violation
    assert fault.what == "rating of branch 1-2 after outage no b"


def test_a_checkpoint_resumes_with_its_outages_and_its_proof(tmp_path):
    instance, files = ring(lose("a", "b", "spur")), {"checkpoint": tmp_path / "saved"}
    first = sbb.solve(instance, sbb.Options(workers=1, gap=0.5, proof=tmp_path / "proof", **files))
    result = proved(instance, tmp_path, **files)
    assert (result.status, result.security.stated, result.root) == ("optimal", ["no b"], None)
    assert result.bound >= first.bound
    with pytest.raises(InputError, match="belongs to another instance"):
        sbb.solve(ring(lose("a", "b")), sbb.Options(workers=1, **files))


def test_workers_take_the_states_after_outages(tmp_path):
    units = [unit("grid", 1, 0, pmin_mw=-20, grid=True), unit("wind", 2, 0, most=6, pq=[(-0.3, -1, 0)])]
    objective = sbb.Objective(kind="curtailment", curtailment_price=100, loss_price=10)
    result = proved(ring(lose("b"), generators=units, objective=objective), tmp_path, workers=2, gap=1e-3)
    assert result.status == "optimal"


def test_a_limit_leaves_no_dispatch_that_was_not_screened():
    branches = [line("a", 1, 2, rate_mva=4), line("b", 2, 3), line("c", 1, 3), line("spur", 3, 4)]
    instance = ring(lose("a", "b"), branches=branches)
    result = sbb.solve(instance, sbb.Options(solve_limit=1, gap=1e-9))
    assert (result.status, result.stopped_by) == ("feasible", "solve_limit")
    assert sbb.check(instance, result).passed
    assert -math.inf < result.bound < result.objective
