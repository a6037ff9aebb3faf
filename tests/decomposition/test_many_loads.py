"""With many flexible loads the gap keeps shrinking, activations are fixed early, and the proof covers it all."""

from itertools import pairwise
from pathlib import Path

import numpy as np
import pytest

import sbb
from instances.formulation import Formulation
from instances.readers.json_format import to_document
from sbb.decomposition.cuts import CutMaster
from sbb.experiments.regression.ration import Ration
from sbb.outcome import relative_gap
from sbb.search.ladder import Ladder, next_rung
from sbb.search.trace import TraceError
from sbb.search.tree import Search
from tests.decomposition.many_loads import with_many_loads
from tests.soundness.cases import search
from tests.verify.proofs import checked, of_kind, steps_of

FAULTS = Path(__file__).resolve().parents[1] / "data" / "faults"


@pytest.mark.parametrize(("gap", "rung"), [(0.9, 0.05), (0.05, 0.02), (0.011, 0.005), (0.013, 0.01), (2400, 200)])
def test_the_next_rung_is_a_round_number_clearly_under_the_gap(gap, rung):
    assert next_rung(gap) == pytest.approx(rung)


def test_the_ladder_stays_on_a_rung_until_it_is_reached_and_ends_at_the_gap_that_was_asked_for():
    ladder = Ladder(gap=1e-3, abs_gap=1e-6)
    assert [ladder.working_gap(-200.0, bound) for bound in (-208.0, -204.1, -204.0, -201.9)] == pytest.approx(
        [4, 4, 2, 1]
    )
    assert ladder.working_gap(-200.0, -200.9) is None


@pytest.mark.parametrize("relaxation", ["sdp", "nfr"])
def test_a_finer_gap_passes_a_coarse_one_with_about_the_same_work(relaxation):
    formulation = Formulation(with_many_loads("B-curt-4"))
    coarse = search(formulation, gap=0.02, relaxation=relaxation)
    deadline, passed = Ration(10**9), []

    def stop_at_two_percent(progress):
        if relative_gap(progress.objective, progress.bound) <= 0.02:
            passed.append(progress.convex_solves)
            deadline.restart(0)

    search(formulation, gap=1e-7, relaxation=relaxation, deadline=deadline, on_progress=stop_at_two_percent)
    assert coarse.status == "optimal"
    assert passed[0] <= 2.5 * coarse.statistics.convex_solves


@pytest.mark.parametrize("name", ["near_zero", "near_zero_gen"])
def test_a_cost_near_zero_gets_the_bound_that_a_looser_gap_would(name, tmp_path):
    instance = sbb.read(FAULTS / f"{name}.json")
    result = sbb.solve(instance, sbb.Options(workers=1, proof=tmp_path / "proof"))
    assert result.objective - 1e-3 < result.bound <= result.objective
    assert checked(to_document(instance), (tmp_path / "proof").read_bytes()).bound > result.objective - 1e-2


@pytest.fixture
def fixings(monkeypatch):
    made, sound = [], CutMaster._probed

    def noted(self, box, *arguments):
        probed = sound(self, box, *arguments)
        made.extend(np.flatnonzero(probed.width < box.width))
        return probed

    monkeypatch.setattr(CutMaster, "_probed", noted)
    return made


def test_the_proof_covers_fixed_activations_and_shared_buses(fixings, tmp_path):
    instance = with_many_loads(seed=2)
    result = sbb.solve(instance, sbb.Options(workers=1, proof=tmp_path / "proof"))
    data = (tmp_path / "proof").read_bytes()
    verdict = checked(to_document(instance), data)
    assert result.status == "optimal" and len(fixings) >= 5
    assert verdict.doubt is None and result.bound - 1e-4 <= verdict.bound <= result.objective
    assert any("shared bus caps" in step["families"] for step in of_kind(steps_of(data), "rows"))
    assert all(before.bound <= after.bound + 1e-6 for before, after in pairwise(result.history))


def test_the_trace_catches_an_activation_that_is_fixed_wrongly(monkeypatch):
    formulation = Formulation(with_many_loads(seed=2))
    best = search(formulation).point
    sound = CutMaster._probed

    def flipped(self, box, *arguments):
        probed = sound(self, box, *arguments)
        return box.fixed(np.flatnonzero(probed.width < box.width), 1 - probed.lower)

    monkeypatch.setattr(CutMaster, "_probed", flipped)
    # The target is raised, so that the best point lies under it.
    monkeypatch.setattr(Search, "target", property(lambda self: self.objective * 1.0001))
    with pytest.raises(TraceError, match="Reduced costs"):
        search(formulation, traced=best, deadline=Ration(20_000))
