"""Identical units that can be switched off, and the dives that commit units."""

import copy
import json
from dataclasses import replace
from itertools import product

import numpy as np
import pytest

import sbb
from heuristics.diving import Diving
from heuristics.seeding import flat_start
from instances.check.feasibility import check_solution
from instances.deadline import Deadline
from instances.formulated.box import Box
from instances.formulated.problem import Point
from instances.formulation import Formulation
from instances.readers.json_format import to_document
from instances.translation import to_solution
from sbb import plugins
from sbb.runtime.driver import run_search
from sbb.search.settings import DEFAULT_SETTINGS
from sbb.search.toolkit import Job, Toolkit
from sbb.verify.reading import Refusal
from tests.analysis.cases import edited, generator
from tests.devices.test_offers import assert_all_agree
from tests.verify.proofs import checked, packed, steps_of

OPTIONS = sbb.Options(workers=1, abs_gap=1e-4)


def station(loads, count=2, cost=None, grid=True, **rules):
    """One bus with identical plants of 2 to 4 MW that cost 50, and a grid that sells at 500."""
    plant = {"pmin": 2, "pmax": 4, "commitment": sbb.Commitment(**rules), "cost": cost or sbb.Cost(linear=50)}
    return sbb.Instance(
        name="station",
        base_mva=10,
        periods=len(loads),
        buses=[sbb.Bus(id=1, vmin=0.9, vmax=1.1)],
        branches=[],
        generators=[generator(f"plant {k}", 1, **plant) for k in range(count)]
        + [generator("grid", 1, price=500)] * grid,
        loads=[sbb.Load(id="town", bus=1, p_mw=list(loads), q_mvar=0)],
    )


def relay():
    """The load needs one, two and one plant. Only if the first hands over to the second can each run for two hours."""
    return station((3, 7, 3), min_up_hours=2, initially_on=False, startup_cost=10)


def curved():
    cost = sbb.Cost(quadratic=4, linear=20, constant=70)
    return station((3, 9, 5, 2.5, 7), 3, cost, min_up_hours=2, min_down_hours=2, startup_cost=25)


@pytest.mark.parametrize("split", ["periods", "none"])
def test_units_may_take_turns(split, tmp_path):
    instance = relay()
    result = sbb.solve(instance, replace(OPTIONS, split=split, proof=tmp_path / "proof"))
    assert (result.status, result.objective) == ("optimal", pytest.approx(13 * 50 + 20))
    assert [unit.on for unit in result.solution.generators[:2]] == [[True, True, False], [False, True, True]]
    assert result.sensitivities.prices
    assert_all_agree(instance, result, tmp_path, 670)
    assert checked(to_document(instance), (tmp_path / "proof").read_bytes()).bound == pytest.approx(670, rel=2e-4)


@pytest.mark.parametrize(
    ("count", "up", "down", "initially_on"), [(2, 2, 3, True), (2, 3, 2, False), (3, 2, 2, True), (2, 9, 1, False)]
)
def test_the_ranks_allow_exactly_the_numbers_of_running_units_that_the_units_do(count, up, down, initially_on):
    periods = 10 // count
    rules = {"min_up_hours": up, "min_down_hours": down, "initially_on": initially_on}
    stated = Formulation(station([0] * periods, count, startup_cost=7, shutdown_cost=-3, **rules))
    ranked = stated.ranked()

    def point(states):
        x = np.zeros(stated.problem.size)
        for unit, on in zip(stated.committed_units(), states, strict=True):
            x[unit.schedule.index] = unit.schedule.values(on)
            x[unit.p.index] = on * 3 / stated.base
        return Point(x, np.ones(periods, dtype=complex))

    def keeps_rows(problem, x):
        return Box(problem.row_lower, problem.row_upper).contains(problem.rows @ x, 1e-12)

    cheapest = {}
    for states in np.reshape(list(product([False, True], repeat=count * periods)), (-1, count, periods)):
        if keeps_rows(stated.problem, x := point(states).x):
            key = tuple(states.sum(axis=0))
            cheapest[key] = min(cheapest.get(key, np.inf), stated.problem.cost(x))
    assert 1 < len(cheapest) < (count + 1) ** periods
    for counts in product(range(count + 1), repeat=periods):
        ranks = ranked.from_stated(point(np.arange(count)[::-1, None] < counts))
        assert keeps_rows(ranked.problem, ranks.x) == (counts in cheapest)
        if counts in cheapest:
            units = ranked.to_stated(ranks).x
            assert keeps_rows(stated.problem, units)
            assert ranked.problem.cost(ranks.x) == pytest.approx(cheapest[counts])
            assert stated.problem.cost(units) == pytest.approx(cheapest[counts])


DIFFERENCES = {
    "ramp": {"ramp_mw_per_hour": 1},
    "limit": {"pmax_mw": [4.0, 4.0, 3.9]},
    "reactive limit": {"qmax_mvar": 0.5},
    "cost": {"cost": sbb.Cost(linear=49)},
    "minimum time": {"commitment": sbb.Commitment(initially_on=False, startup_cost=10)},
    "initial state": {"commitment": sbb.Commitment(min_up_hours=2, startup_cost=10)},
}


@pytest.fixture(scope="module")
def relay_proof(tmp_path_factory):
    path = tmp_path_factory.mktemp("relay") / "proof"
    sbb.solve(relay(), replace(OPTIONS, proof=path))
    return path.read_bytes()


@pytest.mark.parametrize("name", DIFFERENCES)
def test_units_that_differ_form_no_fleet(name, relay_proof):
    instance = edited(relay(), "generators", 1, **DIFFERENCES[name])
    assert not Formulation(instance).ranked().fleets
    with pytest.raises(Refusal, match="fleet"):
        checked(to_document(instance), relay_proof)


@pytest.mark.parametrize(
    "fields", [{"ramp_mw_per_hour": 1}, {"profile": 1.0}, {"commitment": sbb.Commitment(shutdown_cost=-1)}]
)
def test_identical_units_that_cannot_swap_freely_form_no_fleet(fields, relay_proof):
    instance = edited(edited(relay(), "generators", 0, **fields), "generators", 1, **fields)
    assert not Formulation(instance).ranked().fleets
    with pytest.raises(Refusal, match="fleet"):
        checked(to_document(instance), relay_proof)


@pytest.mark.parametrize("fleets", [[[0, 0]], [[0, 1], [1, 0]], [[0, 2]], [[0, -2]], [[]], []])
def test_forged_fleets_are_refused(fleets, relay_proof):
    steps = steps_of(relay_proof)
    steps[0]["fleets"] = fleets
    with pytest.raises(Refusal):
        checked(to_document(relay()), packed(steps))


def test_the_checker_compares_units_by_their_meaning(relay_proof):
    document = copy.deepcopy(to_document(relay()))
    document["generators"][1] |= {"pmax_mw": [4, 4, 4], "name": "Twin", "q_cost": {"linear": 0}}
    assert checked(document, relay_proof).bound == pytest.approx(670, rel=2e-4)


@pytest.mark.parametrize("first", [DEFAULT_SETTINGS, DEFAULT_SETTINGS.without("fleets")])
def test_a_search_resumes_in_the_variables_that_it_saved(first, tmp_path):
    instance = curved()
    best = run_search(Formulation(instance), OPTIONS, settings=DEFAULT_SETTINGS.without("fleets")).final.objective
    options = replace(OPTIONS, split="none", checkpoint=tmp_path / "search.json", proof=tmp_path / "proof")
    stopped = run_search(Formulation(instance), replace(options, node_limit=2), settings=first)
    assert stopped.stopped_by == "node_limit"
    result = sbb.solve(instance, options)
    assert json.loads(options.checkpoint.read_text())["content"]["ranked"] == first.fleets
    assert (result.status, result.objective) == ("optimal", pytest.approx(best, rel=1e-4))
    assert checked(to_document(instance), options.proof.read_bytes()).bound == pytest.approx(best, rel=2e-4)


@pytest.mark.parametrize("fields", [{"renewable": False}, {"baseline_mw": 1.0}])
def test_an_edit_that_a_checkpoint_allows_leaves_the_fleets_alone(fields, tmp_path):
    """The saved boxes speak of three ranks. Read as a unit and two ranks, they hold no point under 1,653."""
    cost = sbb.Cost(quadratic=4, linear=20, constant=70)
    instance = station((3, 7, 9, 7, 3), 3, cost, min_up_hours=3, initially_on=False, startup_cost=10)
    options = replace(OPTIONS, split="none", gap=1e-6, checkpoint=tmp_path / "search.json")
    run_search(Formulation(instance), replace(options, node_limit=12), heuristics=False)
    instance = edited(instance, "generators", 0, **fields)
    result = sbb.solve(instance, options)
    assert (result.status, result.objective) == ("optimal", pytest.approx(1616))
    assert [len(fleet.units) for fleet in Formulation(instance).ranked().fleets] == [3]


def test_a_users_cuts_never_see_ranks(tmp_path):
    """Its constraint keeps the cheapest point, in which either plant may be the one that rests."""

    @plugins.cuts
    def second_plant_first(node):
        first, second = np.flatnonzero(node.binary)[[0, 2]]
        yield node.x[second] >= node.x[first]

    instance = station([3], cost=sbb.Cost(quadratic=4, constant=20))
    options = replace(OPTIONS, tighten="none", checkpoint=tmp_path / "search.json")
    sbb.solve(instance, replace(options, node_limit=1))
    result = sbb.solve(instance, replace(options, plugins=[second_plant_first]))
    assert (result.status, result.objective) == ("optimal", pytest.approx(56))
    assert not json.loads(options.checkpoint.read_text())["content"]["ranked"]


def test_the_perspective_prices_a_unit_that_is_partly_on(tmp_path):
    """If U plants run in all, 3 MW cost 20·U + 4·9 / U. Without the perspective, both share the square at any U."""
    instance = station([3], cost=sbb.Cost(quadratic=4, constant=20), grid=False)
    options = replace(OPTIONS, node_limit=1, tighten="none", proof=tmp_path / "proof")
    plain = run_search(Formulation(instance), replace(options, cuts="loss-caps,injection-caps"))
    assert plain.final.bound == pytest.approx(20 * 3 / 4 + 4 * 9 / 2, rel=1e-3)
    least = 2 * (20 * 4 * 9) ** 0.5
    assert run_search(Formulation(instance), options).final.bound == pytest.approx(least, rel=1e-3)
    assert checked(to_document(instance), options.proof.read_bytes()).bound == pytest.approx(least, rel=2e-3)


def test_a_dive_starts_the_unit_that_only_the_network_needs():
    """The cheap grid could serve the town but for the line, which no model without the network knows."""
    near = station((3, 6, 3), 2, initially_on=False, startup_cost=10, grid=False)
    instance = sbb.Instance(
        **dict(near)
        | {
            "buses": [*near.buses, sbb.Bus(id=2, vmin=0.9, vmax=1.1)],
            "branches": [sbb.Branch(from_bus=2, to_bus=1, r=0.01, x=0.05, rate_mva=5)],
            "generators": [*near.generators, generator("grid", 2, price=5)],
        }
    )
    formulation = Formulation(instance).ranked()
    problem = formulation.problem
    box = Box(problem.lower, problem.upper)
    point = Diving(
        formulation, Toolkit(Job(formulation, sbb.Options())).solve_alone, Deadline(), flat_start(problem), box
    ).dive(box)
    assert point.x[formulation.fleets[0].on].sum(axis=0).tolist() == [0, 1, 0]
    assert check_solution(instance, to_solution(formulation, point)).feasible
