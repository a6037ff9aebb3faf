"""Unit commitment, block offers and DC lines."""

import json
import math
from itertools import pairwise, product
from pathlib import Path

import numpy as np
import pytest

import sbb
from instances.check.feasibility import check_solution
from instances.formulation import Formulation
from instances.model.solution import BusState, GeneratorState, Solution
from instances.readers.json_format import from_document, to_document
from instances.translation import to_point
from sbb.experiments.regression.random_instances import random_instance
from sbb.experiments.regression.random_networks import Dice
from sbb.experiments.regression.random_offers import with_offers
from sbb.runtime.driver import run_search
from tests.analysis.cases import edited, feeder, generator
from tests.analysis.test_pyomo_model import worst_violation_and_cost
from tests.reference import check_result

HERE = Path(__file__).parent
OPTIONS = sbb.Options(workers=1)


def market(prices, commitment=None, block=None, **unit):
    """One bus, where a plant of 2 to 4 MW that costs 50 can sell at the grid's prices, or a block can buy."""
    units = [generator("grid", 1, pmin=-20, cost=sbb.Cost(linear=list(prices)))]
    if commitment is not None:
        units.append(generator("plant", 1, pmin=2, pmax=4, commitment=commitment, **unit))
    loads = [] if block is None else [sbb.Load(id="kiln", bus=1, p_mw=0, q_mvar=0, block=block)]
    buses = [sbb.Bus(id=1, vmin=0.9, vmax=1.1)]
    return sbb.Instance(
        name="m", base_mva=10, periods=len(prices), buses=buses, branches=[], generators=units, loads=loads
    )


def two_islands(**line):
    fields = {"id": "link", "from": 1, "to": 2, "pmin_mw": 0, "pmax_mw": 5, "loss_mw": 0.5, "loss_share": 0.1} | line
    return sbb.Instance(
        name="islands",
        base_mva=10,
        periods=2,
        buses=[sbb.Bus(id=k, vmin=0.9, vmax=1.1) for k in (1, 2)],
        branches=[],
        generators=[generator("cheap", 1, price=20), generator("dear", 2, pmax=3, q=0, price=90)],
        loads=[sbb.Load(id="town", bus=2, p_mw=[1.3, 6], q_mvar=1)],
        dc_lines=[fields | {"qmax_to_mvar": fields.get("qmax_to_mvar", 2)}],
    )


OFF = {"initially_on": False}
CASES = {
    "free to stop": (market((60, 10, 60), {}), -80),
    "start-up cost": (market((60, 45, 60), {"startup_cost": 30}), -70),
    "shutdown cost": (market((60, 45, 60), {"shutdown_cost": 30}), -70),
    "a stop at once": (market((10, 10), {"shutdown_cost": 30}), 30),
    "no stop at the end": (market((10, 60, 60), OFF | {"shutdown_cost": 500}), -80),
    "derated": (edited(market((60, 90, 60), {"shutdown_cost": 7}), "generators", 1, pmax_mw=[4.0, 1.0, 4.0]), -73),
    "minimum up time": (market((40, 90, 10), OFF | {"min_up_hours": 1.5}), -140),
    "up to the end only": (market((10, 10, 90), OFF | {"min_up_hours": 9}), -160),
    "minimum down time": (market((90, 10, 90), {"min_down_hours": 2}), -240),
    "no ramp at a start": (market((10, 90, 45, 90), OFF | {"min_down_hours": 2}, ramp_mw_per_hour=1), -305),
    "no constant while off": (market((90, 55), {}, cost=sbb.Cost(points=[(2, 150), (4, 250)])), -110),
    "block": (market((30, 50, 10, 20), block={"p_mw": [-1, 1], "fee": 5}), -35),
    "block too dear": (market((30, 50, 10), block={"p_mw": [-1, 1], "fee": 45}), 0),
    "required block": (market((5, 50, 10, 20), block={"p_mw": [2, 2], "starts": [0, 1], "required": True}), 110),
    "DC line": (two_islands(), 20 * 7 + 90 * 2),
    "unlimited DC line": (two_islands(pmin_mw=None, pmax_mw=None), 20 * (2 + 6.5 / 0.9)),
}


def assert_all_agree(instance, result, folder, best=None):
    """The check, the independent checker and Pyomo, on the result as it is saved."""
    result.save(folder / "result.json")
    assert sbb.check(instance, folder / "result.json").passed
    saved = json.loads((folder / "result.json").read_text())
    assert check_result.faults(to_document(instance), saved, best, 1e-3) == []
    violation, cost = worst_violation_and_cost(instance, sbb.Result.load(folder / "result.json").solution, "lifted")
    assert violation < 1e-7
    assert cost == pytest.approx(result.objective, rel=1e-7, abs=1e-6)


@pytest.mark.parametrize("name", CASES)
def test_costs_worked_out_directly(name, tmp_path):
    instance, cost = CASES[name]
    assert from_document(to_document(instance)) == instance
    for split in ("periods", "none"):
        result = sbb.solve(instance, sbb.Options(workers=1, split=split, abs_gap=1e-4))
        assert (result.status, result.objective) == ("optimal", pytest.approx(cost, abs=0.04))
    assert_all_agree(instance, result, tmp_path, cost)


@pytest.mark.parametrize(
    ("name", "cost", "table", "column", "words"),
    [
        ("A-commit-8", 48019.183, "generators", "on", "Runs 3 of 3"),
        ("D-blocks-8", 1147.782, "loads", "block_running", "Uses"),
    ],
)
def test_enumerated_optima_after_a_resumed_run(name, cost, table, column, words, tmp_path):
    instance = sbb.read(HERE / f"{name}.json")
    first = sbb.solve(instance, sbb.Options(workers=1, node_limit=1, checkpoint=tmp_path / "search.json"))
    assert first.objective < 1.01 * cost
    result = sbb.solve(instance, sbb.Options(workers=1, checkpoint=tmp_path / "search.json"))
    assert (result.status, result.objective) == ("optimal", pytest.approx(cost, rel=1e-4))
    assert_all_agree(instance, result, tmp_path, cost)
    assert {True, False} <= set(result.tables()[table][column])
    assert result.sensitivities.prices
    result.write_report(tmp_path / "report.html")
    assert words in str(result)
    assert words in (tmp_path / "report.html").read_text(encoding="utf-8")


@pytest.mark.parametrize(("up", "down", "initially_on"), [(0, 0, True), (2, 3, True), (3, 2, False), (9, 1, False)])
def test_the_rows_the_checks_and_the_rounding_allow_the_same_schedules(up, down, initially_on):
    rules = {"min_up_hours": up, "min_down_hours": down, "initially_on": initially_on}
    instance = market([50] * 5, rules, ramp_mw_per_hour=1)
    formulation = Formulation(instance)
    schedule = formulation.tables["generators"][1].schedule
    random = np.random.default_rng(0)
    allowed = []
    for on in product([False, True], repeat=5):
        for p in (3.0 * np.array(on), random.choice([2.0, 3.0, 4.0], 5) * on):
            rows = [GeneratorState(id="grid", p_mw=list(-p), q_mvar=[0] * 5)]
            rows.append(GeneratorState(id="plant", p_mw=list(p), q_mvar=[0] * 5, on=list(on)))
            solution = Solution(buses=[BusState(id=1, vm=[1] * 5, va_deg=[0] * 5)], generators=rows, loads=[])
            result = {"solution": solution.model_dump(exclude_none=True), "objective": 0}
            feasible = not check_result.faults(to_document(instance), result)
            assert check_solution(instance, solution).feasible == feasible
            assert (formulation.problem.violation(to_point(formulation, solution)) < 1e-12) == feasible
            assert (worst_violation_and_cost(instance, solution, "lifted")[0] < 1e-12) == feasible
            allowed += [schedule.values(np.array(on))] * feasible
    for cost in random.normal(size=(30, 10)):
        assert cost @ schedule.cheapest(cost) == pytest.approx((np.array(allowed) @ cost).min())


def plain_instances(instance):
    """Each choice for the last unit and the block, as an instance without them, and the fees that it pays."""
    document = to_document(instance)
    unit = document["generators"][-1]
    [load] = [load for load in document["loads"] if "block" in load]
    block = load["block"]
    count = instance.periods
    starts = [*block.get("starts", range(count - len(block["p_mw"]) + 1)), *[None] * (not block.get("required"))]
    for on, start in product(product([False, True], repeat=count), starts):
        choice = {"generators": [{"id": unit["id"], "on": on}], "loads": []}
        if any(check_result.broken_rules(document | {"generators": [unit], "loads": []}, choice)):
            continue
        if any(np.greater(unit["pmin_mw"], unit["pmax_mw"]) & on):
            continue
        fixed = {key: np.multiply(unit[key], on).tolist() for key in ("pmin_mw", "pmax_mw", "qmin_mvar", "qmax_mvar")}
        fixed |= {"commitment": None, "cost": unit["cost"] | {"constant": np.multiply(unit["cost"]["constant"], on)}}
        shifted = {"block": None}
        for key in ("p_mw", "q_mvar"):
            added = {} if start is None else dict(enumerate(block.get(key, []), start))
            shifted[key] = [power + added.get(t, 0) for t, power in enumerate(load[key])]
        rules = unit["commitment"]
        changes = [now for before, now in pairwise([rules.get("initially_on", True), *on]) if now != before]
        fees = sum(rules.get("startup_cost" if now else "shutdown_cost", 0) for now in changes)
        fees += block.get("fee", 0) * (start is not None)
        loads = [own | shifted if own is load else own for own in document["loads"]]
        yield (
            from_document(document | {"generators": [*document["generators"][:-1], unit | fixed], "loads": loads}),
            fees,
        )


def enumerable(count):
    for seed in range(1000):
        instance = with_offers(random_instance(seed), Dice(seed, 5)).instance
        unit = instance.generators[-1]
        plain = unit.commitment and unit.cost and not (unit.cost.points or unit.pq) and unit.ramp_mw_per_hour is None
        if plain and instance.periods > 1 and len(instance.buses) == 2 and not instance.storage and count:
            count -= 1
            yield instance


def test_random_instances_agree_with_enumeration():
    options = sbb.Options(workers=1, abs_gap=1e-4, node_limit=300)
    for instance in enumerable(2):
        costs = []
        for plain, fees in plain_instances(instance):
            costs.append(run_search(Formulation(plain), options).final.objective + fees)
        result = sbb.solve(instance, options)
        assert (result.status, result.objective) == ("optimal", pytest.approx(min(costs), rel=3e-4, abs=3e-4))


def test_the_formulation_agrees_with_the_check_on_random_points():
    for seed in range(60):
        planted = with_offers(random_instance(seed), Dice(seed, 5))
        if planted.solution:
            formulation = Formulation(planted.instance)
            point = to_point(formulation, planted.solution)
            verdict = check_solution(planted.instance, planted.solution)
            assert max(verdict.worst.size, formulation.problem.violation(point)) < 1e-12
            assert formulation.problem.cost(point.x) == pytest.approx(verdict.cost, rel=1e-9, abs=1e-7)


def alone(loads_mw, **rules):
    """A plant of 2 to 4 MW is the only source."""
    return feeder(
        loads_mw, generators=[generator("plant", "source", pmin=2, pmax=4, commitment=sbb.Commitment(**rules))]
    )


def with_block(**block):
    return edited(feeder((2.0, 4.0, 2.0)), "loads", 0, block=sbb.Block(required=True, **block))


@pytest.mark.parametrize(
    ("instance", "field", "after"),
    [
        (alone((3, 0, 3), min_down_hours=4), "min_down_hours", 2),
        (alone((1, 0, 3)), "pmin_mw", 1),
        (with_block(p_mw=[2], starts=[1]), "starts", None),
        (with_block(p_mw=[2, 2]), "required", 0),
        (two_islands(pmax_mw=2), "pmax_mw", 3.5 / 0.9),
    ],
)
def test_an_infeasibility_is_explained(instance, field, after):
    result = sbb.solve(instance, OPTIONS)
    assert result.status == "infeasible"
    reliefs = result.infeasibility.reliefs
    matching = [
        number
        for number, relief in enumerate(reliefs)
        if relief.changes[0].field == field
        and (after is None or math.isclose(relief.changes[0].after, after, abs_tol=0.02))
    ]
    assert matching, reliefs
    assert sbb.solve(result.relieved(matching[0]), OPTIONS).status == "optimal"


def test_the_binding_limits_of_a_unit_and_a_line():
    def binding(instance, name):
        limits = sbb.solve(instance, OPTIONS).sensitivities.binding_limits
        return [(own.limit, own.period, round(own.saving, 2)) for own in limits if own.id == name]

    instance = market((10, 90, 45, 90), OFF | {"min_down_hours": 2}, ramp_mw_per_hour=3)
    assert binding(instance, "plant") == [("pmax_mw", 1, 40), ("pmin_mw", 2, 5), ("pmax_mw", 3, 40)]
    assert binding(two_islands(), "link") == [("pmax_mw", 1, 90 * 0.9 - 20)]


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: market((1, 2), block={"p_mw": [1, 1, 1]}), "load 'kiln': block: .* longer than the 2 periods"),
        (lambda: market((1, 2), block={"p_mw": []}), "p_mw is empty"),
        (lambda: market((1, 2), block={"p_mw": 1}), "p_mw must be a list"),
        (lambda: market((1, 2), block={"p_mw": [1], "starts": []}), "starts is empty"),
        (lambda: market((1, 2), block={"p_mw": [1, 1], "starts": [1]}), "it can start from 0 to 0"),
        (lambda: market((1, 2), block={"p_mw": [1], "q_mvar": [1, 1]}), "q_mvar has 2 values"),
        (lambda: market((1, 2), {"min_up_hours": -1}), "generator 'plant': commitment: min_up_hours is -1"),
        (lambda: market((1, 2), {"min_up": 1}), "did you mean 'min_up_hours'"),
        (lambda: two_islands(loss_share=2), "DC line 'link': loss_share is 2"),
        (lambda: two_islands(to=7), "DC line 'link': unknown bus 7"),
        (lambda: two_islands(pmin_mw=9), r"pmin_mw \(9\) exceeds pmax_mw"),
    ],
)
def test_bad_fields_are_named(build, message):
    with pytest.raises(sbb.InputError, match=message):
        build()


def test_a_start_that_is_not_allowed_fails_the_check():
    result = sbb.solve(market((5, 50, 10), block={"p_mw": [1], "required": True}), OPTIONS)
    [fault] = sbb.check(market((5, 50, 10), block={"p_mw": [1], "starts": [1, 2]}), result).violations
    assert fault.what == "start of the block of load kiln"


def test_kept_periods_keep_the_starts_that_fit():
    instance = market((1, 2, 3, 4), block={"p_mw": [1, 1], "starts": [0, 2]})
    assert sbb.read(instance, periods="2-4").loads[0].block.starts == [1]
    short = sbb.read(instance, periods="2-3")
    assert short.loads[0].block is None
    assert any("left out: kiln" in note for note in short.notes)
