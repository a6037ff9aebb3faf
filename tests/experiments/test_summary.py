"""The figures of a comparison, on made-up runs for which they can be worked out by hand."""

import numpy as np
import pytest

import sbb
from sbb.experiments.comparison.curves import gap_curves, performance_profiles
from sbb.experiments.comparison.plan import plan_runs
from sbb.experiments.comparison.rows import make_rows
from sbb.experiments.comparison.summary import MEASURES, Figure, Spread, Summary
from sbb.experiments.comparison.trial import Trial
from sbb.outcome import Statistics
from sbb.output.record import Milestone, RootState

INSTANCE = sbb.read("D-curt-4")


def trial(*steps, by_tightening=0, **fields):
    """`steps` are pairs of nodes and a bound on a cost of 100. Each node takes two solves."""
    history = [Milestone(seconds=n, nodes=n, objective=100, bound=bound, convex_solves=2 * n) for n, bound in steps]
    nodes, bound = steps[-1]
    closed = bound >= 99.9
    usual = {
        "status": "optimal" if closed else "feasible",
        "stopped_by": "gap" if closed else "node_limit",
        "objective": 100,
        "bound": bound,
        "gap": 1 - bound / 100,
        "statistics": Statistics(convex_solves=2 * nodes, closed_by_tightening=by_tightening).to_dict(),
        "root": RootState(bound=steps[0][1], seconds=1, infeasibility=0),
    }
    counts = {"nodes": nodes, "seconds": nodes, "cpu_seconds": nodes}
    return Trial(**usual | counts | fields, history=history, versions={}, solution=None)


def summarised(trials, relaxations="nfr,lr", tighten="none", seeds=3, untightened=None):
    plan = plan_runs(1, relaxations, tighten, seeds, sbb.Options(gap=1e-3))
    made = dict(zip(plan, trials, strict=False))
    if untightened:
        made[plan[0].untightened_root()] = untightened
    return Summary(plan, make_rows([INSTANCE], plan, made))


NFR = [trial((1, 50), (4, 99.5), (10, 100)), trial((1, 50), (30, 100)), trial((1, 50), (70, 90))]
LR = [trial((1, 80), (5, 100)), trial((1, 80), (60, 100)), trial((1, 80), (8, 99.2), (20, 100))]


def test_means_medians_and_ranges():
    summary = summarised(NFR + LR)
    nfr, lr = (standing.cells() for standing in summary.standings)
    assert (nfr["runs"], nfr["solved"], nfr["unfinished"], lr["solved"]) == (3, 2, 1, 3)
    assert nfr["nodes_sgm"] == pytest.approx(30)  # the cube root of 20·40·80, less 10
    assert lr["cpu_seconds_sgm"] == pytest.approx((6 * 61 * 21) ** (1 / 3) - 1)
    assert [nfr[f"nodes_to_1pct_{part}"] for part in ("median", "min", "max", "missed")] == [30, 4, None, 1]
    assert [lr[f"nodes_to_0.1pct_{part}"] for part in ("median", "min", "max", "missed")] == [20, 5, 60, 0]
    assert summary.readable().rows[0][2:4] == ["2 of 3", ">=30"]
    assert summary.readable().rows[0][-1] == "30 (10 to >=70)"
    assert summary.remarks() == []


def test_a_run_that_stopped_early_does_not_pass_for_the_quickest():
    spread = Spread.of([Figure(3, False), Figure(10, True), Figure(20, True)])
    assert str(spread) == ">=10 (>=3 to >=20)"


@pytest.mark.parametrize("last", [[], [trial((1, 9), stopped_by="interrupt")], [trial((1, 100), resumed=True)]])
def test_all_methods_are_judged_on_the_same_problems(last):
    summary = summarised(NFR + LR[:2] + last)
    assert [len(standing.rows) for standing in summary.standings] == [2, 2]
    assert "leaves out 2 runs" in summary.remarks()[0]


def test_performance_profiles():
    nfr, lr = performance_profiles(summarised(NFR + LR).standings, MEASURES[0])
    assert list(nfr.x[:2]) == list(lr.x[:2]) == [1, 2]
    assert nfr.y == pytest.approx([1 / 3, 2 / 3, 2 / 3])  # its unfinished run never counts
    assert lr.y == pytest.approx([2 / 3, 1, 1])


def test_the_gap_is_a_median_in_a_band():
    nfr, lr = gap_curves(summarised(NFR + LR).rows)
    assert list(nfr.x) == [2, 8, 20, 60, 140]
    assert nfr.y == pytest.approx([0.5, 0.5, 0.5, 0.001, 0.001])
    assert np.array(nfr.band) == pytest.approx(np.array([[0.5, 0.005, 0.001, 0.001, 0.001], [0.5, 0.5, 0.5, 0.5, 0.1]]))
    assert (nfr.finished, lr.finished) == (False, True)


@pytest.mark.parametrize(
    ("relaxation", "tighten", "run", "alone", "said"),
    [
        ("nfr", "cutoff", trial((1, 50), (9, 100), by_tightening=2), 50, True),
        ("nfr", "paper", trial((1, 99), (9, 100)), 50, True),
        ("nfr", "paper", trial((1, 60), (9, 100)), 50, False),
        ("lr", "cutoff", trial((1, 100)), 99.95, False),
        ("sdp", "cutoff", trial((1, 100), by_tightening=1), 50, False),
        ("nfr", "self", trial((1, 100), by_tightening=1), 50, False),
    ],
)
def test_it_says_when_the_sdp_did_the_proof(relaxation, tighten, run, alone, said):
    summary = summarised([run], relaxation, tighten, seeds=1, untightened=trial((1, alone)))
    assert summary.rows[0].cells()["root_bound_untightened"] == alone
    assert any("SDP did the proof" in remark for remark in summary.remarks()) == said


def test_a_wide_requested_gap_does_not_count_as_a_narrow_one():
    run = trial((1, 50), (6, 99.5), status="optimal")
    assert (run.nodes_to(1e-2, requested=1e-2), run.nodes_to(1e-3, requested=1e-2)) == (6, None)
