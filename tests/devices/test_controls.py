"""Tap changers, switched shunts and switches."""

import json
import math
from itertools import product
from pathlib import Path

import numpy as np
import pytest

import sbb
from heuristics.seeding import flat_start
from heuristics.switching import BranchExchange
from instances.check.feasibility import check_solution
from instances.formulated.box import Space
from instances.formulated.controls.steppers import Stepper
from instances.formulation import Formulation
from instances.model.instance import TapChanger
from instances.readers.json_format import from_document, to_document
from instances.translation import to_point, to_solution
from relaxations.branch_flow.lifted import Lifted
from relaxations.conic.assembly import Cone
from sbb.experiments.regression.random_controls import CONTROLS, with_controls
from sbb.experiments.regression.random_instances import random_instance
from sbb.experiments.regression.random_networks import Dice
from sbb.registry import SHIPPED
from sbb.runtime.budget import Budget
from tests.analysis.cases import edited, generator
from tests.analysis.test_pyomo_model import worst_violation_and_cost
from tests.devices.enumeration import enumerated, tiny_instance
from tests.reference import check_result

HERE = Path(__file__).parent
OPTIONS = sbb.Options(workers=1)
RATIOS = [{"tap": tap} for tap in (1.04, 1.0, 0.96, 0.92)]


def line(name, fr, to, r=0.05, x=0.05, **more):
    return sbb.Branch(id=name, from_bus=fr, to_bus=to, r=r, x=x, **more)


def network(branches, loads, references=(1,), band=(0.95, 1.05), **more):
    """Buses fed at 1 per unit. `loads` has a series for each bus that has a load."""
    numbers = sorted({bus for branch in branches for bus in (branch.from_bus, branch.to_bus)})
    limits = {bus: (1.0, 1.0) if bus in references else band for bus in numbers}
    return sbb.Instance(
        name="controlled",
        base_mva=10,
        periods=len(next(iter(loads.values()))),
        buses=[
            sbb.Bus(id=bus, vmin=low, vmax=high, reference=bus in references) for bus, (low, high) in limits.items()
        ],
        branches=branches,
        **{"generators": [generator(f"grid {bus}", bus) for bus in references]} | more,
        loads=[sbb.Load(id=f"load {bus}", bus=bus, p_mw=list(p), q_mvar=0.5) for bus, p in loads.items()],
    )


def substation(p_mw=(0.5, 9, 0.5), band=(0.98, 1.02), **rules):
    """A light load needs position 1, and the heavy one position 2."""
    return network([line("trafo", 1, 2, tap_changer={"positions": RATIOS} | rules)], {2: p_mw}, band=band)


def ring(radial=True, **more):
    """The tie is open at present, and bus 4 hangs at the end of a long feeder."""
    branches = [line(k, k, k + 1, switch={}) for k in (1, 2, 3)] + [line("tie", 1, 4, switch={"closed": False})]
    return network(branches, {2: [1], 3: [0.5], 4: [2]}, radial=radial, **{"band": (0.9, 1.1)} | more)


def with_bank(table, **fields):
    """A shunt with a position for each pair of MW and Mvar, at a load of 0.5 Mvar."""
    bank = {"id": "bank", "bus": 2, "positions": [{"gs_mw": gs, "bs_mvar": bs} for gs, bs in table]}
    return network([line("cable", 1, 2)], {2: [1, 3]}, shunts=[bank | fields])


def opened(result):
    return [row.id for row in result.solution.branches if row.closed is False]


def require_reference_check(instance, result, folder):
    result.save(path := folder / "result.json")
    assert check_result.faults(to_document(instance), json.loads(path.read_text())) == []
    assert sbb.check(instance, path).passed
    assert sbb.Result.load(path).solution == result.solution


@pytest.mark.parametrize(
    ("name", "periods", "split", "cost"),
    [("D-switch-4", "1-4", "none", 399.1792), ("D-taps-24", "5-7", "periods", None)],
)
def test_the_small_instances_close(name, periods, split, cost, tmp_path):
    instance = sbb.read(HERE / f"{name}.json", periods=periods)
    result = sbb.solve(instance, sbb.Options(workers=1, split=split))
    assert result.status == "optimal"
    assert cost is None or result.objective == pytest.approx(cost, rel=1e-4)
    assert result.sensitivities.prices
    require_reference_check(instance, result, tmp_path)


TINY = [(56, "taps"), (85, "shunts"), (58, "switches"), (38, "radial"), (11, "taps switches"), (54, "taps radial")]


@pytest.mark.parametrize(("seed", "kinds"), TINY)
def test_the_search_agrees_with_enumeration(seed, kinds):
    instance = tiny_instance(seed, tuple(kinds.split()))
    bound, cost = enumerated(instance)
    assert bound == pytest.approx(cost, rel=2e-5)
    for split in ("periods", "none")[: instance.periods]:
        result = sbb.solve(instance, sbb.Options(workers=1, split=split))
        assert result.status == "optimal"
        assert result.objective == pytest.approx(cost, rel=1.2e-4)
        assert result.bound <= cost + 1e-7 * abs(cost)


@pytest.mark.parametrize("relaxation", SHIPPED.relaxations)
def test_every_relaxation_finds_the_same_setting(relaxation):
    instance = edited(ring(), "branches", 0, tap_changer=TapChanger(positions=RATIOS[1:3]))
    result = sbb.solve(instance, sbb.Options(workers=1, relaxation=relaxation, gap=1e-4))
    assert (result.status, opened(result), result.solution.branches[0].position) == ("optimal", [3], [1])


@pytest.fixture(scope="module")
def planted():
    kinds = [("taps", "shunts"), ("switches",), ("radial",), CONTROLS, ("taps", "switches")]
    cases = [with_controls(random_instance(seed), Dice(seed, 8), kinds[seed % 5]) for seed in range(100)]
    return [(Formulation(case.instance), case.solution) for case in cases if case.solution]


def test_a_feasible_point_keeps_every_row_of_the_circuit(planted):
    for formulation, solution in planted:
        problem, point = formulation.problem, to_point(formulation, solution)
        verdict = check_solution(formulation.instance, solution)
        assert max(verdict.worst.size, problem.violation(point)) < 1e-11
        assert problem.cost(point.x) == pytest.approx(verdict.cost, rel=1e-9, abs=1e-7)
        space = Space(problem)
        values = space.coordinates(point)
        assert space.whole().contains(values, 1e-11)
        for rows in Lifted(space).linear_rows:
            rows = rows.on(space.whole()) if rows.patch else rows
            slack = rows.terms[0] @ values + rows.offset
            assert (np.abs(slack) if rows.cone == Cone.ZERO else -slack).max(initial=0.0) < 1e-9


def test_the_random_instances_have_every_kind_of_coupling(planted):
    circuits = [own for formulation, _ in planted for own in formulation.problem.circuits.values()]
    for part in ("couplings", "partitions", "probes", "current_limits", "feeds"):
        assert any(getattr(circuit, part) for circuit in circuits), part


@pytest.mark.parametrize("form", ["rectangular", "lifted"])
def test_the_pyomo_model_admits_the_same_points_at_the_same_cost(planted, form):
    for formulation, known in planted[:10]:
        instance, solution = formulation.instance, to_solution(formulation, to_point(formulation, known))
        cost = check_solution(instance, solution).cost
        assert worst_violation_and_cost(instance, solution, form) == pytest.approx((0, cost), rel=1e-9, abs=1e-7)


@pytest.mark.parametrize("instance", [ring(), ring(radial=False), substation(initial=0, move_cost=3)])
def test_scip_finds_the_same_optimum(instance):
    pytest.importorskip("pyscipopt")
    from benchmarks.peer import solve_with_scip

    peer = solve_with_scip(instance, "lifted", gap=1e-5, time_limit=20)
    assert peer.objective == pytest.approx(sbb.solve(instance, OPTIONS).objective, rel=1e-4)


def test_a_radial_feeder_stays_a_forest_of_cones():
    [circuit] = Formulation(ring()).problem.circuits.values()
    assert circuit.network.is_radial
    assert not Formulation(ring(radial=False)).problem.on_circuit().grid.is_radial


def test_generation_may_not_feed_an_island():
    """A loop beside the reference bus has as many closed branches as a tree, and would be cheaper."""
    pairs = {"a": (2, 3), "b": (3, 4), "c": (4, 2)}
    branches = [line(name, *ends, switch={}) for name, ends in pairs.items()]
    branches += [line(f"feed {bus}", 1, bus, switch={"closed": False, "cost": 50}) for bus in (2, 3)]
    units = [generator("grid", 1), generator("local", 3, price=1.0)]
    for radial in (True, False):
        result = sbb.solve(network(branches, {2: [1], 4: [1]}, radial=radial, generators=units), OPTIONS)
        assert result.status == "optimal"
        assert sum(name in opened(result) for name in ("feed 2", "feed 3")) == 1


def test_each_island_of_a_radial_network_keeps_one_reference(tmp_path):
    branches = [line(k, k, k + 1, switch={}) for k in (1, 2, 3)]
    instance = network(branches, {2: [1], 3: [1]}, references=(1, 4), radial=True)
    result = sbb.solve(instance, OPTIONS)
    assert (result.status, opened(result)) == ("optimal", [2])
    assert [result.solution.buses[k].va_deg for k in (0, 3)] == [pytest.approx([0], abs=1e-9)] * 2
    require_reference_check(instance, result, tmp_path)


def test_an_open_branch_has_no_limits():
    result = sbb.solve(edited(ring(radial=False), "branches", 3, angmin_deg=80, angmax_deg=90), OPTIONS)
    assert (result.status, opened(result)) == ("optimal", ["tie"])
    assert result.solution.branches[3].p_from_mw == [0]


def test_a_bus_without_a_vmax_gets_one_that_holds_at_every_position():
    instance = edited(substation(p_mw=[1]), "buses", 1, vmax=None)
    assert Formulation(instance).problem.states[0].network.vmax[1] > 1 / 0.92
    assert sbb.solve(instance, OPTIONS).solution.branches[0].position == [3]


def test_a_limit_on_moves_is_named_as_the_fault():
    result = sbb.solve(substation(initial=1, max_moves=1), OPTIONS)
    assert result.status == "infeasible"
    assert "limit on moves of branch trafo" in result.infeasibility.summary
    [change] = result.infeasibility.reliefs[0].changes
    assert (change.field, change.before, change.after, change.periods) == ("max_moves", 1, 2, [2])
    assert sbb.solve(result.relieved(0), OPTIONS).solution.branches[0].position == [1, 2, 1]


def test_a_relief_counts_on_the_best_switching():
    result = sbb.solve(ring(band=(0.995, 1.1)), OPTIONS)
    assert result.status == "infeasible"
    assert "the proof covers them all" in result.infeasibility.summary
    relief = result.infeasibility.reliefs[0]
    assert min(change.after for change in relief.changes) > 0.98  # it would be 0.95 as the switches stand
    assert sbb.solve(result.relieved(0), OPTIONS).status == "optimal"


def test_a_start_without_controls_has_them_as_they_stand():
    fixed = network([line(k, k, k + 1) for k in (1, 2, 3)], {2: [1], 3: [0.5], 4: [2]}, band=(0.9, 1.1))
    today = sbb.solve(fixed, OPTIONS)
    result = sbb.solve(ring(), OPTIONS, start=today)
    assert result.start.feasible
    assert result.start.excess_at_least == pytest.approx(today.objective - result.objective)
    assert result.start.excess_at_least > 1


def test_a_run_resumes_from_its_checkpoint(tmp_path):
    instance = sbb.read(HERE / "D-switch-4.json", periods="1-2")
    options = {"workers": 1, "checkpoint": tmp_path / "state"}
    first = sbb.solve(instance, sbb.Options(node_limit=4, **options))
    second = sbb.solve(instance, sbb.Options(**options))
    assert (first.stopped_by, second.status) == ("node_limit", "optimal")
    assert first.bound <= second.bound <= second.objective <= first.objective


def test_the_cheapest_path_is_that_of_enumeration():
    random = np.random.default_rng(0)
    for initial, most, price in product([None, 0, 2], [None, 0, 1, 3], [0.0, 0.2]):
        costs = np.where(random.random((4, 3)) < 0.2, np.inf, random.random((4, 3)))
        totals = {}
        for path in product(range(3), repeat=4):
            moves = np.abs(np.diff(path, prepend=path[0] if initial is None else initial)).sum()
            totals[path] = costs[range(4), path].sum() + price * moves if most is None or moves <= most else math.inf
        stepper = Stepper(np.zeros((4, 2), dtype=int), np.zeros((0, 2), dtype=int), initial, most, price)
        found = stepper.cheapest_path(costs, price)
        assert (math.inf if found is None else totals[tuple(found)]) == pytest.approx(min(totals.values()))


def test_branch_exchange_moves_the_open_point():
    problem = Formulation(ring()).problem
    switching = problem.controls.switching
    exchange = BranchExchange(problem, switching, flat_start(problem), problem.linear)
    assert exchange.descend(switching.present).tolist() == [True, True, False, True]
    estimates = [exchange.estimate(closed) for closed in exchange.neighbours(switching.present)]
    assert len(estimates) == 3
    assert estimates == sorted(estimates)


def with_shunt(**fields):
    return {"shunts": [{"id": "bank", "bus": 2, "bs_mvar": 0.5, "steps": 2} | fields]}


def with_changers(*changers):
    return {"branches": [line(k, 1, 2).model_dump() | {"tap_changer": own} for k, own in enumerate(changers)]}


BAD = {
    "tap_changer: positions is empty": with_changers({"positions": []}),
    "initial is 4, but the positions count from 0 to 3": with_changers({"positions": RATIOS, "initial": 4}),
    "position 1: tap is 0": with_changers({"positions": [{}, {"tap": 0}]}),
    "position 0: r and x are both zero": with_changers({"positions": [{"r": 0, "x": 0}]}),
    "unknown field 'ratio'": with_changers({"positions": [{"ratio": 1}]}),
    "max_moves is -1": with_changers({"positions": RATIOS, "max_moves": -1}),
    "need the same number": with_changers({"positions": RATIOS, "group": "g"}, {"positions": [{}], "group": "g"}),
    "steps is 0": with_shunt(steps=0),
    "steps must be a whole number": with_shunt(steps=1.5),
    "exceed the limit of 500": with_shunt(steps=10**9),
    "move_cost is -1": with_shunt(move_cost=-1),
    "unknown bus 9": with_shunt(bus=9),
}


@pytest.mark.parametrize("message", BAD)
def test_bad_fields_are_named(message):
    with pytest.raises(sbb.InputError, match=message):
        from_document(to_document(substation()) | BAD[message])


def test_a_network_that_cannot_be_radial_is_refused():
    loop = [line(1, 1, 2), line(2, 2, 3), line(3, 3, 1), line(4, 3, 4, switch={})]
    with pytest.raises(sbb.InputError, match="form a loop among the buses 1, 2, 3;"):
        network(loop, {2: [1]}, radial=True)
    with pytest.raises(sbb.InputError, match="join the reference buses 1, 3"):
        network(loop[:2], {2: [1]}, references=(1, 3), radial=True)
    with pytest.raises(sbb.InputError, match="from bus 3, 4 to a reference bus"):
        network([loop[0], loop[3]], {2: [1]}, radial=True)


def test_the_rules_of_a_group_s_other_members_are_not_ignored_silently():
    changers = with_changers({"positions": RATIOS, "group": "g"}, {"positions": RATIOS, "group": "g", "max_moves": 1})
    assert any("first branch" in note for note in from_document(to_document(substation()) | changers).notes)


def test_the_check_refuses_each_broken_rule(tmp_path):
    def faults(instance, result, row, **changes):
        result.save(path := tmp_path / "result.json")
        document = json.loads(path.read_text())
        document["solution"]["branches"][row] |= changes
        path.write_text(json.dumps(document))
        return " ".join(sbb.check(instance, path).faults)

    instance = substation(initial=1, max_moves=2)
    result = sbb.solve(instance, OPTIONS)
    assert faults(instance, result, 0) == ""
    assert "moves of tap changer trafo" in faults(instance, result, 0, position=[1, 2, 0])
    assert "position of tap changer trafo" in faults(instance, result, 0, position=[1, 4, 1])
    assert "power balance at bus 2" in faults(instance, result, 0, position=[1, 1, 1])
    with pytest.raises(sbb.InputError, match="needs a `position` in each period"):
        faults(instance, result, 0, position=[1])
    result = sbb.solve(ring(), OPTIONS)
    assert "radiality" in faults(ring(), result, 2, closed=True)
    assert "connectivity" in faults(ring(radial=False), result, 3, closed=False)


@pytest.mark.parametrize("table", [[(0, -0.6), (0, 0.1), (0, 0.45), (0, 2)], [(0.3, 0.5), (-0.01, 3), (0.001, -0.2)]])
def test_a_shunt_with_a_table_takes_the_best_of_its_positions(table, tmp_path):
    instance = with_bank(table, initial=0, move_cost=0.001)

    def cost_at(position):
        gs, bs = table[position]
        fixed = edited(sbb.Instance(**dict(instance) | {"shunts": []}), "buses", 1, gs_mw=gs, bs_mvar=bs)
        return sbb.solve(fixed, OPTIONS).objective + 0.001 * position

    costs = list(map(cost_at, range(len(table))))
    result = sbb.solve(instance, sbb.Options(workers=1, gap=1e-6))
    assert result.solution.shunts[0].position == [np.argmin(costs)] * 2
    assert (result.status, result.objective) == ("optimal", pytest.approx(min(costs), rel=1e-6))
    assert sbb.check(instance, result).passed
    for form in ("lifted", "rectangular"):
        violation, cost = worst_violation_and_cost(instance, result.solution, form)
        assert violation < 1e-7
        assert cost == pytest.approx(result.objective)


@pytest.mark.parametrize(
    ("fields", "message"),
    [
        ({"steps": 1}, "positions and equal steps are both given"),
        ({"positions": [{"bs_mvar": 1}]}, "at least two entries"),
        ({"positions": None, "steps": 2}, "bs_mvar is missing"),
        ({"positions": [{"bs_mvar": 1}, {"bs_mvars": 2}]}, "did you mean 'bs_mvar'"),
        ({"initial": 2}, "positions count from 0 to 1"),
    ],
)
def test_a_faulty_table_of_a_shunt_is_refused(fields, message):
    with pytest.raises(sbb.InputError, match=message):
        with_bank([(0, 0), (0, 1)], **fields)


def test_hundreds_of_positions_are_supervised_and_their_rows_hold_only_the_free_levels():
    positions = [{"tap": tap} for tap in np.linspace(0.9, 1.1, 300)]
    instance = network(
        [line(1, 1, 2, tap_changer={"positions": positions, "initial": 150, "max_moves": 2})], {2: [1, 2]}
    )
    assert Budget(0.0, 10.0).grace(instance) is not None
    problem = Formulation(instance).problem
    assert problem.alone(1).circuits == problem.circuits
    rows = Lifted(Space(problem.alone(1))).couplings.rows
    assert sum(term.nnz for block in rows for term in block.terms) < 20 * len(positions)
