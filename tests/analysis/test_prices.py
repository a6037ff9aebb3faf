from dataclasses import replace

import numpy as np
import pytest

from heuristics.ipopt import Ipopt
from heuristics.seeding import flat_start
from instances.deadline import Deadline
from instances.formulated.problem import Point
from instances.formulation import Formulation
from instances.model.instance import Branch, Cost, Load, Storage
from instances.translation import to_point, to_solution
from sbb.analysis.fields import tables
from sbb.analysis.prices import find_sensitivities
from tests.analysis.cases import edited, feeder, generator, search, windy_feeder, with_flexibility, with_ramp_and_curves

STEP = 1e-4


def with_dear_local_unit(**limits):
    """A limit on the lower branch, which has a reversed twin, makes the dear unit run."""
    instance = feeder((2.0, 3.0))
    twin = Branch(id="twin", from_bus="end", to_bus="mid", r=0.3, x=0.3, angmin_deg=-20.0, angmax_deg=20.0)
    units = [*instance.generators, generator("local", "end", q=0.2, cost=Cost(quadratic=1.0, linear=80.0))]
    instance = instance.model_copy(update={"generators": units, "branches": [*instance.branches, twin]})
    return edited(instance, "branches", 2 if "angmin_deg" in limits else 1, **limits)


def with_arbitrage(efficiency=0.9, **sizes):
    sizes = {"charge_mw": 5.0, "discharge_mw": 5.0, "capacity_mwh": 20.0, "initial_mwh": 1.0} | sizes
    store = Storage(id="s", bus="mid", charge_efficiency=efficiency, qmin_mvar=-0.1, qmax_mvar=0.1, **sizes)
    return edited(feeder((2.0, 3.0), storage=[store]), "generators", 0, cost=Cost(linear=[20.0, 90.0]))


CASES = {
    "curtailment": (windy_feeder(), {"vmax"}),
    "flexible": (with_flexibility(fee=5.0, high=[3.0, 4.0]), {"pmax_mw"}),
    "ramp": (edited(with_ramp_and_curves(), "generators", 1, pq=[]), {"ramp_mw_per_hour"}),
    "capability": (edited(with_ramp_and_curves(), "generators", 1, ramp_mw_per_hour=None), {"pq"}),
    "rating": (with_dear_local_unit(rate_mva=2.0), {"rate_mva", "pmin_mw", "qmax_mvar"}),
    "current": (with_dear_local_unit(current_rate_mva=2.0), {"current_rate_mva"}),
    "current at one end": (with_dear_local_unit(current_rate_to_mva=2.0), {"current_rate_to_mva"}),
    "angle": (with_dear_local_unit(angmin_deg=-0.3), {"angmin_deg"}),
    "charge": (with_arbitrage(charge_mw=1.0), {"charge_mw", "final_mwh"}),
    "discharge": (with_arbitrage(discharge_mw=1.0), {"discharge_mw"}),
    "capacity": (with_arbitrage(capacity_mwh=4.0), {"capacity_mwh"}),
    "capacity in one period": (with_arbitrage(capacity_mwh=4.0, initial_mwh=0.0), {"capacity_mwh"}),
    "charge by period": (with_arbitrage(charge_mw=[1.0, 0.0], discharge_mw=[0.0, None]), {"charge_mw"}),
    "wear": (with_arbitrage(discharge_mw=[5.0, 1.0], cycle_cost=15.0), {"discharge_mw"}),
    "lossless wear": (with_arbitrage(efficiency=1.0, charge_mw=1.0, cycle_cost=15.0), {"charge_mw"}),
    "lossless": (with_arbitrage(efficiency=1.0, charge_mw=1.0), {"charge_mw"}),
}


def widened(instance, limit):
    """Widens a series in the limit's period, and a single number in all."""
    table = tables()[limit.element]
    position = [row.id for row in getattr(instance, table)].index(limit.id)
    row = getattr(instance, table)[position]
    holder = row.flexibility if limit.element == "load" else row
    stated = getattr(holder, limit.limit)
    value = limit.value + (-STEP if "min" in limit.limit or limit.limit == "final_mwh" else STEP)
    if limit.limit == "pq":
        value = [(*stated[0][:2], value)]
    elif isinstance(stated, list):
        value = [value if t == limit.period else old for t, old in enumerate(stated)]
    change = {limit.limit: value}
    change = {"flexibility": holder.model_copy(update=change)} if limit.element == "load" else change
    return edited(instance, table, position, **change), isinstance(stated, list) and limit.limit != "pq"


@pytest.mark.parametrize("name", CASES)
def test_prices_and_savings_match_finite_differences(name):
    instance, expected = CASES[name]
    formulation, outcome = search(instance, gap=1e-3)
    found, solution = find_sensitivities(formulation, outcome.point), to_solution(formulation, outcome.point)

    def rise_in_cost(changed):
        other = Formulation(changed)
        seed = to_point(other, solution)
        point = Ipopt(Deadline()).solve(other.problem, seed, other.decided_box(seed.x))
        return (other.problem.cost(point.x) - formulation.problem.cost(outcome.point.x)) / STEP

    assert expected <= {limit.limit for limit in found.binding_limits}
    for limit in {(x.element, x.id, x.limit): x for x in found.binding_limits}.values():
        if limit.limit == "final_mwh" and limit.value == 0:
            continue  # an empty store cannot give more
        changed, one_period = widened(instance, limit)
        same = [x for x in found.binding_limits if (x.element, x.id, x.limit) == (limit.element, limit.id, limit.limit)]
        saving = limit.saving if one_period else sum(x.saving for x in same)
        assert -rise_in_cost(changed) == pytest.approx(saving, rel=5e-3, abs=0.02), limit

    for field, prices in (("p_mw", found.prices[2].p_per_mwh), ("q_mvar", found.prices[2].q_per_mvarh)):
        probe = Load(id="probe", bus="end", **{"p_mw": 0.0, "q_mvar": 0.0} | {field: [0.0, STEP]})
        solution = solution.model_copy(
            update={"loads": [solution.loads[0], solution.loads[0].model_copy(update={"id": "probe"})]}
        )
        rise = rise_in_cost(instance.model_copy(update={"loads": [*instance.loads, probe]}))
        assert rise / instance.period_hours == pytest.approx(prices[1], rel=5e-3, abs=0.02)


def test_load_beside_curtailed_wind_saves_the_curtailment_price():
    instance = edited(windy_feeder(), "buses", 2, merged=["twin"])
    formulation, outcome = search(instance, gap=1e-3)
    prices = {row.id: row.p_per_mwh for row in find_sensitivities(formulation, outcome.point).prices}
    assert prices["end"] == prices["twin"] == pytest.approx([-100, -60], abs=1e-4)
    assert prices["source"] == pytest.approx([0, 0], abs=1e-4)


def test_multipliers_that_do_not_fit_the_point_are_solved_for_again():
    formulation, outcome = search(windy_feeder(), gap=1e-3)
    point = outcome.point
    right = find_sensitivities(formulation, point).prices[1].q_per_mvarh
    solved = Ipopt(Deadline()).solve(formulation.problem, point)
    on = solved.multipliers
    for multipliers in (
        None,
        replace(on, vm=1.01 * on.vm),
        replace(on, x=on.x + 1),
        replace(on, balance=2 * on.balance),
    ):
        doubtful = replace(solved, multipliers=multipliers)
        assert find_sensitivities(formulation, doubtful).prices[1].q_per_mvarh == pytest.approx(right, rel=1e-5)
        assert find_sensitivities(formulation, doubtful, seconds=0).note == "No prices: the time ran out."
    assert find_sensitivities(formulation, solved, seconds=0).prices


def test_a_point_that_is_not_a_local_optimum_gets_no_prices():
    formulation = Formulation(windy_feeder())
    problem = formulation.problem
    poor = Ipopt(Deadline()).solve(problem, flat_start(problem), linear=np.abs(problem.linear))
    found = find_sensitivities(formulation, Point(poor.x, poor.voltage))
    assert (found.prices, found.binding_limits) == ([], [])
    assert "moved away" in found.note
