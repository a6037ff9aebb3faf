"""A limit that is missed by less than the check's tolerance must not turn a poor point into a proved optimum."""

import json
from functools import cache

import pytest

import sbb
from instances.formulation import Formulation
from instances.readers.json_format import from_document, to_document
from sbb.search.near_miss import NearMiss, NearMissWatch
from sbb.search.toolkit import Job, Toolkit

OPTIMUM = 843.51  # of D-curt-4, whose base is 10 MVA


def with_unit(document, miss_mw):
    """Adds a unit that is fixed at 0, and yet must produce less."""
    limits = dict.fromkeys(("pmin_mw", "pmax_mw", "qmin_mvar", "qmax_mvar"), 0.0)
    unit = {"id": "stuck", "bus": document["buses"][0]["id"], "pq": [[1, 0, -miss_mw]]} | limits
    return from_document(document | {"generators": [*document["generators"], unit]})


def feeder(miss_mw):
    return with_unit(to_document(sbb.read("D-curt-4")), miss_mw)


@cache
def poor_start():
    """Feasible, but found with the wrong prices."""
    document = to_document(feeder(0.0))
    document["objective"] |= {"curtailment_price": 0.0}
    return sbb.solve(from_document(document), sbb.Options(workers=1, gap=1e-2)).solution


def require_optimum(instance, result):
    assert result.status == "optimal"
    assert result.objective == pytest.approx(OPTIMUM, rel=2e-4)
    assert result.bound <= OPTIMUM + 0.005
    assert sbb.check(instance, result).passed
    assert "widened all limits" in " ".join(str(result).split())


@pytest.mark.parametrize(("miss", "split"), [(1e-11, "periods"), (1e-9, "none"), (3e-7, "periods")])
def test_a_root_that_is_barely_empty_is_still_searched(miss, split):
    instance = feeder(10 * miss)
    require_optimum(instance, sbb.solve(instance, sbb.Options(workers=1, split=split), start=poor_start()))


def test_the_incumbent_exposes_a_near_miss_that_nothing_else_saw(monkeypatch):
    monkeypatch.setattr(NearMissWatch, "examine", lambda *_: None)
    instance = feeder(1e-9)
    require_optimum(instance, sbb.solve(instance, sbb.Options(workers=1, split="none"), start=poor_start()))


def test_without_a_remedy_the_bound_is_withdrawn(monkeypatch):
    monkeypatch.setattr("sbb.search.near_miss.WIDENINGS", ())
    result = sbb.solve(feeder(1e-9), sbb.Options(workers=1, split="none"), start=poor_start())
    assert (result.status, result.stopped_by) == ("feasible", "numerics")
    assert result.bound < OPTIMUM


def test_a_miss_beyond_the_tolerance_is_infeasible():
    assert sbb.solve(feeder(1e-4), sbb.Options(workers=1)).status == "infeasible"


def with_barely_impossible_choice(miss):
    """The band asks for a hair more energy than the load has. Moving it to the cheap period saves 9."""
    band = sbb.Flexibility(fee=1.0, pmin_mw=[2.0 + miss, 0.0], pmax_mw=[3.0, 1.0])
    limits = {"pmin_mw": 0, "pmax_mw": 5, "qmin_mvar": -1, "qmax_mvar": 1}
    return sbb.Instance(
        name="band",
        base_mva=1,
        periods=2,
        buses=[sbb.Bus(id=1, vmin=0.9, vmax=1.1)],
        branches=[],
        generators=[sbb.Generator(id="g", bus=1, cost=sbb.Cost(linear=[10, 20]), **limits)],
        loads=[sbb.Load(id="d", bus=1, p_mw=1.0, q_mvar=0.0, flexibility=band)],
    )


@pytest.mark.parametrize("split", ["periods", "none"])
@pytest.mark.parametrize("miss", [1e-10, 2e-8])
def test_a_choice_that_is_barely_impossible_is_still_tried(miss, split):
    result = sbb.solve(with_barely_impossible_choice(miss), sbb.Options(workers=1, split=split))
    assert result.status == "optimal"
    assert result.objective == pytest.approx(21.0, rel=1e-4)


def test_a_binary_that_tightening_has_lifted_off_zero_counts_as_a_choice():
    parts = Toolkit(Job(Formulation(with_barely_impossible_choice(2e-8)), sbb.Options())).tree(None)
    lifted = parts.space.whole().narrowed(parts.space.x[parts.problem.binary], 0.3, 1.0)
    with pytest.raises(NearMiss):
        parts.watch_network.around(parts.propagate)(lifted)


def test_a_widened_search_resumes_from_its_checkpoint(tmp_path):
    path = tmp_path / "checkpoint.json"
    first = sbb.solve(feeder(1e-9), sbb.Options(workers=1, checkpoint=path))
    assert json.loads(path.read_text())["content"]["widening"] > 0
    again = sbb.solve(feeder(1e-9), sbb.Options(workers=1, checkpoint=path))
    assert (again.status, again.nodes) == ("optimal", 0)
    assert again.bound == pytest.approx(first.bound)


def test_a_worker_can_report_a_near_miss():
    instance = feeder(1e-9)
    require_optimum(instance, sbb.solve(instance, sbb.Options(workers=2)))


def test_the_lesser_of_two_local_optima_is_found(shared):
    instance = with_unit(to_document(sbb.read(shared / "cases/local-optima/WB5.m")), 1e-7)
    result = sbb.solve(instance, sbb.Options(workers=1))
    assert result.status == "optimal"
    assert result.bound <= 946.585
