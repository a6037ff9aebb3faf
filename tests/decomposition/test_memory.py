"""A start lends the cuts that still hold, and no others."""

import pickle
from functools import cache

import numpy as np
import pytest

import sbb
from benchmarks.sweeps import agree, varied
from instances.readers.json_format import to_document
from tests.verify.proofs import checked

OPTIONS = sbb.Options(workers=1)


@cache
def solved():
    instance = sbb.read("D-curt-4")
    return instance, sbb.solve(instance, OPTIONS)


@pytest.mark.parametrize("factors", [(1.1, 1.2, 1.3, 30), (0.9, 0.8, 0.7, 0)])
def test_a_sweep_over_fees_agrees_with_cold_runs_in_fewer_solves(factors):
    instance, warm = solved()
    saved = []
    for step in (varied(instance, "fees", factor) for factor in factors):
        cold, warm = sbb.solve(step, OPTIONS), sbb.solve(step, OPTIONS, start=warm)
        assert agree(cold, warm)
        saved.append(1 - warm.statistics["convex_solves"] / cold.statistics["convex_solves"])
    assert max(saved) > 0.5
    assert warm.root is None


def cheaper_in_one_period(instance):
    return {"objective": {"curtailment_price": [100, 100, 20, 100], "loss_price": [50, 50, 10, 50]}}


def wider_voltages(instance):
    return {"buses": {bus.id: {"vmax": bus.vmax + 0.02} for bus in instance.buses}}


def stronger_branches(instance):
    rows = instance.rows("branches")
    return {"branches": {key: {"r": own.r / 2, "rate_mva": None} for key, own in rows.items()}}


def less_wind(instance):
    units = [unit for unit in instance.generators if not unit.grid]
    return {"generators": {unit.id: {"pmax_mw": np.multiply(unit.pmax_mw, 0.95)} for unit in units}}


@pytest.mark.parametrize("change", [cheaper_in_one_period, wider_voltages, stronger_branches, less_wind])
def test_no_cut_outlives_the_problem_that_it_was_proved_for(change):
    instance, first = solved()
    step = instance.changed(**change(instance))
    cold = sbb.solve(step, OPTIONS)
    assert cold.objective < 0.99 * first.bound
    start = first.model_copy(update={"solution": cold.solution})  # the old cuts, with a point that fits
    limited = sbb.solve(step, sbb.Options(workers=1, solve_limit=3), start=start)
    assert limited.status == "feasible"  # the old cuts would close it at once
    assert agree(cold, sbb.solve(step, OPTIONS, start=start))


def test_a_step_that_saves_a_proof_proves_everything_itself(tmp_path):
    instance, first = solved()
    step = varied(instance, "fees", 1.1)
    result = sbb.solve(step, sbb.Options(workers=1, proof=tmp_path / "proof"), start=first)
    assert checked(to_document(step), (tmp_path / "proof").read_bytes()).bound == pytest.approx(result.bound, rel=1e-5)


def test_cuts_that_rest_on_a_plugin_are_not_lent():
    @sbb.plugins.cuts
    def wrong(node):
        yield node.w <= node.w.lower + 0.8 * (node.w.upper - node.w.lower)

    instance, first = solved()
    trusting = sbb.solve(instance, sbb.Options(workers=1, plugins=[wrong], node_limit=1), start=first)
    assert sbb.solve(instance, sbb.Options(workers=1, solve_limit=3), start=trusting).status == "feasible"
    assert sbb.solve(instance, sbb.Options(workers=1, solve_limit=3), start=first).status == "optimal"


def test_a_copy_in_a_pickle_is_only_a_point():
    instance, first = solved()
    copy = pickle.loads(pickle.dumps(first))
    assert copy == first
    assert sbb.solve(instance, OPTIONS, start=copy).root is not None
