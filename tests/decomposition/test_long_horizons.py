"""The methods for horizons that one local solve cannot take, run on small ones."""

import math
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

import sbb
from heuristics.ipopt import Ipopt
from instances.deadline import Deadline
from instances.formulated.box import Box
from instances.formulation import Formulation
from instances.model.instance import TapChanger
from instances.readers.json_format import from_document, to_document
from relaxations.forms.copper_plate import copper_plate_bound
from sbb.analysis import prices
from sbb.decomposition import local_search
from sbb.decomposition.local_search import LocalSearch
from sbb.search.toolkit import Job, Toolkit
from tests.soundness.cases import search, solved

STORAGE = "D-storage-24"


def toolkit_of(instance):
    return Toolkit(Job(Formulation(instance), sbb.Options()))


def whole(problem):
    return Box(problem.lower, problem.upper)


def test_the_first_point_fills_a_battery_that_must_end_fuller():
    document = to_document(sbb.read(STORAGE))
    store = document["storage"][0]
    store["final_mwh"] = store["capacity_mwh"]
    assert store["final_mwh"] > store["initial_mwh"]
    toolkit = toolkit_of(from_document(document))
    point = LocalSearch(toolkit).first_point(whole(toolkit.problem))
    assert toolkit.verify(point) < math.inf
    assert toolkit.ipopt.solves == len(toolkit.problem.states)


def test_the_first_point_starts_a_tap_where_it_stands():
    """The lowest positions have no feasible point, and lie too far from any that has."""
    document = to_document(sbb.read(Path(__file__).parents[1] / "devices" / "D-taps-24.json", periods="1-3"))
    for branch in (own for own in document["branches"] if "tap_changer" in own):
        branch["tap_changer"] = {"positions": [{"tap": 0.5 + 0.05 * step} for step in range(12)], "initial": 10}
    toolkit = toolkit_of(from_document(document))
    assert toolkit.verify(LocalSearch(toolkit).first_point(whole(toolkit.problem))) < math.inf


def test_the_first_point_moves_two_taps_that_must_both_move():
    changer = TapChanger(positions=[{"tap": tap} for tap in (0.95, 1.0, 1.05)], initial=1)
    free = dict.fromkeys(("pmin_mw", "pmax_mw", "qmin_mvar", "qmax_mvar"))
    instance = sbb.Instance(
        name="two feeders",
        base_mva=1,
        periods=2,
        buses=[sbb.Bus(id=0, vmin=1, vmax=1, reference=True), *(sbb.Bus(id=k, vmin=0.99, vmax=1.1) for k in (1, 2))],
        branches=[sbb.Branch(from_bus=0, to_bus=k, r=0.02, x=0.02, tap_changer=changer) for k in (1, 2)],
        generators=[sbb.Generator(id="grid", bus=0, cost=sbb.Cost(linear=1), **free)],
        loads=[sbb.Load(id=k, bus=k, p_mw=k, q_mvar=0) for k in (1, 2)],
    )
    toolkit = toolkit_of(instance)
    assert toolkit.verify(LocalSearch(toolkit).first_point(whole(toolkit.problem))) < math.inf


def test_a_solve_over_the_horizon_that_uses_up_its_share_still_leads_to_a_point(monkeypatch):
    formulation = Formulation(sbb.read(STORAGE))
    monkeypatch.setattr(local_search, "TIME_SHARE", 1e-6)
    honest = Ipopt._run
    horizons = []

    def run(self, problem, *arguments):
        horizons.append(len(problem.states) > 1)
        return honest(self, problem, *arguments)

    monkeypatch.setattr(Ipopt, "_run", run)
    outcome = search(formulation, time_limit=600, node_limit=1)
    assert outcome.status == "feasible"
    assert sum(horizons) == 1


def test_a_share_of_the_time_ends_early_and_gives_the_rest_back():
    deadline = Deadline(1000)
    with deadline.share(0.0):
        assert deadline.expired()
        assert deadline.remaining_in_all > 900
    assert deadline.remaining > 900
    with Deadline().share(0.5), deadline.share(0.5):
        assert 400 < deadline.remaining <= 500


@pytest.mark.parametrize(("name", "least"), [("D-curt-4", 0.0), ("A-gen-4", 1e4)])
def test_the_first_bound_is_sensible(name, least):
    case = solved(name)
    bound = copper_plate_bound(Toolkit(Job(case.formulation, sbb.Options())).tree(None).lifted)
    assert least - 1e-6 <= bound <= case.cost


@pytest.mark.parametrize(("relaxation", "tighten"), [("nfr", "none"), ("soc", "none"), ("sdp", "cutoff")])
def test_splitting_time_never_weakens_the_root(relaxation, tighten):
    case = solved("A-curt-4")
    options = {"relaxation": relaxation, "tighten": tighten, "node_limit": 1, "start": case.point, "traced": case.point}
    split, unsplit = (search(case.formulation, split=how, **options).final.bound for how in ("periods", "none"))
    assert min(unsplit, case.cost * (1 - 1e-4)) - 1e-5 * abs(case.cost) <= split <= case.cost


def test_prices_need_no_local_solve_when_the_time_is_up(monkeypatch):
    toolkit = toolkit_of(sbb.read(STORAGE))
    formulation = toolkit.job.formulation
    point = search(formulation, node_limit=1).point
    point = replace(point, multipliers=replace(point.multipliers, x=0 * point.multipliers.x))
    by_ipopt = prices.find_sensitivities(formulation, point)
    monkeypatch.setattr(prices, "QUICK_UP_TO", 0)
    quick = prices.find_sensitivities(formulation, point, seconds=0.0)
    assert quick.note == by_ipopt.note == prices.NOTE
    assert np.allclose(quick.prices[-1].p_per_mwh, by_ipopt.prices[-1].p_per_mwh, atol=1e-2)
    assert {limit.element for limit in quick.binding_limits} == {limit.element for limit in by_ipopt.binding_limits}


def test_prices_of_an_unsettled_point_are_its_slopes_with_the_schedules_held():
    def first_point(extra_mw):
        document = to_document(sbb.read(STORAGE))
        document["loads"].append({"id": "probe", "bus": 6, "p_mw": extra_mw, "q_mvar": 0.0})
        toolkit = toolkit_of(from_document(document))
        point = LocalSearch(toolkit).first_point(whole(toolkit.problem))
        return toolkit.job.formulation, point, toolkit.verify(point)

    formulation, point, cost = first_point(0.0)
    found = prices.find_sensitivities(formulation, point, seconds=0.0)
    assert prices.HELD_NOTE in found.note
    assert "bus" in {limit.element for limit in found.binding_limits}
    assert not {"capacity_mwh", "charge_mw", "discharge_mw"} & {limit.limit for limit in found.binding_limits}
    [at_bus] = [row for row in found.prices if row.id == 6]
    slope = (first_point(1e-4)[2] - cost) / 1e-4
    assert sum(at_bus.p_per_mwh) * formulation.instance.period_hours == pytest.approx(slope, rel=1e-2)
