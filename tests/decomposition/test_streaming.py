"""The search of weeks and years, run on days that it is made to take for such."""

import math
from pathlib import Path

import numpy as np
import pytest

import sbb
from heuristics import windows
from heuristics.ipopt import Ipopt
from heuristics.seeding import flat_start
from instances.formulation import Formulation
from instances.readers.json_format import from_document, to_document
from sbb.decomposition.links import Links
from sbb.decomposition.streaming import search as streaming
from sbb.decomposition.streaming.devices import Devices
from sbb.runtime.driver import run_search
from sbb.search.toolkit import Job, Toolkit
from sbb.verify.replay import verify
from tests.scenarios.cases import proved
from tests.soundness.cases import search

STORAGE = "D-storage-24"
TAPS = Path(__file__).parents[1] / "devices" / "D-taps-24.json"


@pytest.fixture
def huge(monkeypatch):
    """Every problem is streamed in several windows, and none goes on to the outer tree."""
    monkeypatch.setattr(Ipopt, "has_room_for", lambda *_: False)
    monkeypatch.setattr(Ipopt, "_takes_newton_steps", lambda self, own: self._algebra and len(own.states) > 1)
    honest = windows.spans
    monkeypatch.setattr(windows, "spans", lambda count, _, shifted: honest(count, math.ceil(0.6 * count), shifted))


def feeder(load_mw=(0.2, 0.3, 0.2, 1.5, 2.0, 1.6) * 2, **tap_changer):
    """Sun in three periods and load in the next three, behind a tap changer, with a battery and a weak line."""
    free = dict.fromkeys(("pmin_mw", "pmax_mw", "qmin_mvar", "qmax_mvar"))
    changer = {"positions": [{"tap": 0.94 + 0.02 * step} for step in range(7)], "initial": 3} | tap_changer
    losses = {"charge_efficiency": 0.95, "discharge_efficiency": 0.95}
    return sbb.Instance(
        name="feeder",
        base_mva=1,
        periods=12,
        objective=sbb.Objective(kind="curtailment", curtailment_price=1.0, loss_price=1.0),
        buses=[sbb.Bus(id=0, vmin=1, vmax=1, reference=True), *(sbb.Bus(id=k, vmin=0.95, vmax=1.05) for k in (1, 2))],
        branches=[
            sbb.Branch(id="tap", from_bus=0, to_bus=1, r=0.001, x=0.02, tap_changer=changer),
            sbb.Branch(id="line", from_bus=1, to_bus=2, r=0.03, x=0.02, rate_mva=2.5),
        ],
        generators=[
            sbb.Generator(id="grid", bus=0, grid=True, **free),
            sbb.Generator(id="sun", bus=2, pmin_mw=0, pmax_mw=[3, 4, 3, 0, 0, 0] * 2, qmin_mvar=0, qmax_mvar=0),
        ],
        loads=[sbb.Load(id="town", bus=2, p_mw=list(load_mw), q_mvar=0.1)],
        storage=[
            sbb.Storage(id="store", bus=2, charge_mw=1, discharge_mw=1, capacity_mwh=2, initial_mwh=0.5, **losses)
        ],
    )


@pytest.mark.parametrize("shifted", [False, True])
@pytest.mark.parametrize(("periods", "length"), [(1, 1), (5, 1), (24, 7), (24, 24), (24, 100), (8784, 128)])
def test_windows_cover_the_horizon(periods, length, shifted):
    spans = windows.spans(periods, length, shifted)
    assert {period for span in spans for period in span} == set(range(periods))
    assert max(map(len, spans)) <= 1.5 * length


def test_prices_from_the_bus_prices_of_an_optimum_lose_nothing():
    toolkit = Toolkit(Job(Formulation(sbb.read(STORAGE)), sbb.Options()))
    problem = toolkit.problem
    point = toolkit.ipopt.solve(problem, flat_start(problem))
    prices = Devices(problem).prices_at(point.x, point.multipliers.balance, toolkit.sdp_backend)
    links, in_states = Links(problem), np.where(problem.state_of >= 0, point.x, 0.0)
    assert prices.charges.any() and prices.charges == pytest.approx(links.charges(links.prices_of(prices.rows)))
    lagrangian = problem.cost(in_states) + prices.charges @ in_states + prices.remainder
    assert lagrangian == pytest.approx(problem.cost(point.x), rel=1e-5)


@pytest.mark.parametrize(
    ("instance", "gap"),
    [(feeder(), 0.25), (feeder(max_moves=4), 0.7), (sbb.read(TAPS, periods="10-13"), 0.5)],
)
def test_a_streamed_search_is_proved(instance, gap, huge, tmp_path):
    result = proved(instance, tmp_path, gap=gap)
    assert (result.status, result.statistics["outer_nodes"]) == ("optimal", 0)
    assert result.sensitivities.prices


def test_windows_put_storage_to_use(huge):
    result = sbb.solve(feeder(), sbb.Options(workers=1, gap=0.6))
    assert min(result.solution.storage[0].p_mw) < -0.9
    assert result.objective < 0.9 * next(step.objective for step in result.history if step.objective)


def test_few_states_keep_their_parts(huge, monkeypatch):
    kept, honest = [], Toolkit.tree
    monkeypatch.setattr(Toolkit, "tree", lambda self, scope: kept.append(len(self._trees)) or honest(self, scope))
    assert search(Formulation(feeder()), gap=0.6).status == "optimal"
    assert max(kept) <= streaming.BATCH + 1


def test_a_gap_that_needs_the_outer_tree_is_left_open_only_if_there_is_no_room(huge, monkeypatch):
    """With one move the tap must suit several periods at once, which prices alone do not prove here."""
    formulation = Formulation(feeder(max_moves=1))
    without = search(formulation, gap=0.02)
    assert (without.status, without.stopped_by) == ("feasible", "size")
    monkeypatch.setattr(Ipopt, "has_room_for", lambda *_: True)
    monkeypatch.setattr("sbb.runtime.run.suits_streaming", lambda _: True)
    with_tree = search(formulation, gap=0.02)
    assert with_tree.status == "optimal" and with_tree.statistics.outer_nodes
    assert without.final.bound <= with_tree.final.objective and with_tree.final.bound <= without.final.objective


def test_a_load_that_only_storage_can_serve_gets_a_point(huge):
    result = sbb.solve(feeder((0.2, 0.3, 0.2, 1.5, 3.0, 1.6) * 2), sbb.Options(workers=1, gap=0.6))
    assert result.status == "optimal" and result.solution.storage[0].p_mw[4] > 0.5


def test_ramps_hold_across_windows(huge):
    document = to_document(sbb.read("A-gen-8"))
    for unit in document["generators"]:
        unit["ramp_mw_per_hour"] = 0.2 * np.max(unit["pmax_mw"])
    instance = from_document(document)
    result = sbb.solve(instance, sbb.Options(workers=1, node_limit=1))
    assert result.solution and sbb.check(instance, result).passed


def test_a_period_without_a_point_is_proved_so(huge, tmp_path):
    instance = feeder((0.2,) * 10 + (9.0, 0.2))
    outcome = search(Formulation(instance), proof=tmp_path / "proof")
    with (tmp_path / "proof").open("rb") as file:
        assert outcome.status == "infeasible" and verify(to_document(instance), file).bound == math.inf


def test_it_resumes_with_its_point_its_bound_and_its_proof(huge, tmp_path):
    checkpoint = tmp_path / "search.json"
    first = proved(feeder(), tmp_path, checkpoint=checkpoint, node_limit=1, gap=0.0)
    assert (first.status, first.stopped_by) == ("feasible", "node_limit")
    second = proved(feeder(), tmp_path, checkpoint=checkpoint, gap=0.5)
    assert second.history[0].objective == pytest.approx(first.objective)
    assert second.history[0].bound == first.bound
    assert second.status == "optimal" and second.sensitivities.prices


def test_workers_bound_the_states_and_the_log_shows_how_far_a_pass_is(huge):
    phases = []
    outcome = run_search(
        Formulation(feeder()), sbb.Options(gap=0.6, workers=2), on_progress=lambda now: phases.append(now.phase)
    )
    assert outcome.status == "optimal"
    assert {"periods' roots, 0%", "first point, 0%", "windows, 0%"} <= set(phases)
