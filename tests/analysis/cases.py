"""Tiny instances, and the search on them."""

import time

import sbb
from instances.check.feasibility import check_solution
from instances.formulation import Formulation
from instances.model.instance import Branch, Bus, Cost, Flexibility, Generator, Instance, Load, Objective, Storage
from instances.translation import to_solution
from sbb.options import Options
from sbb.runtime.driver import run_search


def edited(instance, table, position, **changes):
    rows = list(getattr(instance, table))
    rows[position] = rows[position].model_copy(update=changes)
    return instance.model_copy(update={table: rows})


def generator(name, bus, pmin=0.0, pmax=20.0, q=10.0, price=50.0, **more):
    more = {"cost": Cost(linear=price)} | more
    return Generator(id=name, bus=bus, pmin_mw=pmin, pmax_mw=pmax, qmin_mvar=-q, qmax_mvar=q, **more)


def feeder(p_mw=(2.0, 3.0, 2.5), **changes):
    """source - mid - end, with a load at the end."""
    return Instance(
        name="feeder",
        base_mva=10.0,
        periods=len(p_mw),
        period_hours=2.0,
        buses=[
            Bus(id="source", vmin=1.0, vmax=1.0, reference=True),
            Bus(id="mid", vmin=0.95, vmax=1.05),
            Bus(id="end", vmin=0.95, vmax=1.05),
        ],
        branches=[
            Branch(id="upper", from_bus="source", to_bus="mid", r=0.02, x=0.04),
            Branch(id="lower", from_bus="mid", to_bus="end", r=0.05, x=0.04),
        ],
        generators=[generator("grid", "source", pmin=-20.0, grid=True)],
        loads=[Load(id="town", bus="end", p_mw=list(p_mw), q_mvar=[0.25 * p for p in p_mw])],
    ).model_copy(update=changes)


def search(instance, gap=1e-5):
    """The formulation and the outcome."""
    formulation, options = Formulation(instance), Options(gap=gap, workers=1, time_limit=20)
    return formulation, run_search(
        formulation, options, start=None, started=time.monotonic(), on_progress=lambda _: None
    )


def optimum(instance):
    """The optimal solution and its cost."""
    formulation, outcome = search(instance)
    assert outcome.status == "optimal"
    solution = to_solution(formulation, outcome.point)
    return solution, check_solution(instance, solution).cost


def windy_feeder(**changes):
    """Wind that the voltage limit curtails."""
    wind = generator("wind", "end", pmax=[14.0, 13.0], q=0.0)
    goal = Objective(kind="curtailment", curtailment_price=[100.0, 60.0], loss_price=10.0)
    instance = feeder((2.0, 3.0), objective=goal)
    return instance.model_copy(update={"generators": [*instance.generators, wind]} | changes)


def with_storage(**changes):
    """The store starts full, so only charging and discharging at once could absorb wind in the first period."""
    sizes = {"charge_mw": 2.0, "discharge_mw": 2.0, "capacity_mwh": 3.0, "initial_mwh": 3.0} | changes
    store = Storage(id="battery", bus="end", charge_efficiency=0.8, discharge_efficiency=0.7, **sizes)
    return sbb.read(windy_feeder(storage=[store]), storage_loss_price=0)


def with_flexibility(fee, low=1.0, high=4.0):
    return edited(windy_feeder(), "loads", 0, flexibility=Flexibility(fee=fee, pmin_mw=low, pmax_mw=high))


def with_ramp_and_curves():
    local = generator("local", "end", pmax=5.0, q=1.0, ramp_mw_per_hour=0.25, pq=[(1.0, 2.0, 4.0)])
    costs = {"cost": Cost(points=[(0.0, 0.0), (1.0, 30.0), (5.0, 270.0)]), "q_cost": Cost(quadratic=2.0)}
    instance = edited(feeder((2.0, 6.0)), "generators", 0, cost=Cost(linear=[20.0, 90.0]))
    return instance.model_copy(update={"generators": [*instance.generators, local.model_copy(update=costs)]})
