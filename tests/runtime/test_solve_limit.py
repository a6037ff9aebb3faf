"""The limit on convex solves is met exactly, and the run repeats."""

from dataclasses import replace

import pytest

import sbb


@pytest.mark.parametrize(
    "settings",
    [{}, {"split": "none"}, {"relaxation": "lr", "tighten": "none"}, {"relaxation": "soc", "backend": "clarabel"}],
    ids=str,
)
def test_it_stops_at_the_limit_and_repeats_whatever_the_workers(settings):
    options = sbb.Options(solve_limit=37, workers=1, **settings)
    first, second = (sbb.solve("A-curt-4", replace(options, workers=count)) for count in (1, 2))
    assert (first.status, first.stopped_by, first.statistics["convex_solves"]) == ("feasible", "solve_limit", 37)
    assert (first.objective, first.bound, first.nodes) == (second.objective, second.bound, second.nodes)
    assert first.sensitivities.prices


def test_a_stopped_search_resumes_to_a_proof(tmp_path):
    options = sbb.Options(checkpoint=tmp_path / "state.json", workers=1)
    stopped = sbb.solve("D-curt-4", replace(options, solve_limit=6))
    finished = sbb.solve("D-curt-4", replace(options, solve_limit=10_000))
    assert (stopped.stopped_by, finished.stopped_by) == ("solve_limit", "gap")
    assert stopped.bound <= finished.bound


def test_bad_limits_are_refused():
    with pytest.raises(sbb.InputError, match="solve_limit is 0"):
        sbb.Options(solve_limit=0)
    with pytest.raises(sbb.InputError, match="one process"):
        sbb.solve("D-curt-4", sbb.Options(solve_limit=5, scheduler="tcp://127.0.0.1:1"))
