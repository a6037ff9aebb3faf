"""One period of a linked horizon, on its own.

A search for one period's exchange gives the other periods no cost, so they matter only through what they allow the
linked devices to do. Here a generator *stands in* for each battery and flexible load, with every power that the device
can reach in that period, and all other links are dropped. That is a relaxation, so its bound holds for the horizon. It
is exact unless the network, in another period, keeps a device from getting ready. Its point is then completed: the
devices follow the most idle schedule that leads through it, and the other periods are solved one by one.
"""

import math
import time
from collections.abc import Iterator
from dataclasses import replace
from typing import Any, TypeVar

import numpy as np

from heuristics.nearest_schedule import NearestSchedule
from heuristics.period_by_period import PeriodByPeriod
from instances.arrays import per_period
from instances.deadline import Deadline
from instances.devices.load import FlexibleLoad
from instances.devices.storage import StorageModel
from instances.formulated.box import Box
from instances.formulation import Formulation
from instances.model.instance import Commitment, Flexibility, Generator, Instance, Load, Record, Storage
from instances.model.periods import select_periods
from instances.model.solution import LoadState, Solution, StorageState
from instances.translation import to_point
from sbb.options import Options
from sbb.outcome import Outcome, Progress, StoppedBy
from sbb.planning.questions import has_only, unused_id
from sbb.search.toolkit import Job, Toolkit

ROUNDING = 1e-9  # MW; a stand-in's limits move outward by this, so that no rounding error can cut a point off
TRACE = 1e-6  # per unit; what an interior-point method leaves of a power that is 0

Row = TypeVar("Row", bound=Record)


def can_stand_alone(instance: Instance) -> bool:
    if any(load.block for load in instance.loads) or not all(store.is_plain for store in instance.storage):
        return False
    return has_only(instance, "storage", "shunts", "dc_lines", "constraints")


def alone(instance: Instance, period: int) -> Instance:
    """The stand-ins are the last generators: those for storage, and then those for flexible loads."""
    cut = select_periods(instance, [period])
    units = [
        unit.model_copy(
            update={"ramp_mw_per_hour": None, "profile": None, "commitment": unit.commitment and Commitment()}
        )
        for unit in cut.generators
    ]
    stand_ins = [_for_storage(store, instance, period) for store in instance.storage]
    stand_ins += [_for_load(load, load.flexibility, instance, period) for load in instance.loads if load.flexibility]
    fields: dict[str, Any] = {name: value for name, value in cut if name not in ("storage", "constraints")}
    fields["generators"] = [
        *units,
        *(Generator(id=unused_id(f"stand-in {k}", cut), **own) for k, own in enumerate(stand_ins)),
    ]
    fields["loads"] = [load for load in cut.loads if not load.flexibility]
    return Instance(**fields)


def _for_storage(store: Storage, instance: Instance, period: int) -> dict[str, Any]:
    stored = instance.period_hours * store.charge_efficiency  # MWh for each MW
    drawn = instance.period_hours / store.discharge_efficiency
    charge, discharge = (per_period(own, instance.periods, np.inf) for own in (store.charge_mw, store.discharge_mw))
    capacity = math.inf if store.capacity_mwh is None else store.capacity_mwh
    emptiest = max(store.initial_mwh - drawn * discharge[:period].sum(), 0.0)
    fullest = min(store.initial_mwh + stored * charge[:period].sum(), capacity)
    final = store.initial_mwh if store.final_mwh is None else store.final_mwh
    spare = fullest - max(final - stored * charge[period + 1 :].sum(), 0.0)
    lowest = -min(charge[period], (capacity - emptiest) / stored)
    highest = min(discharge[period], spare / (drawn if spare > 0 else stored))
    return _limits(lowest, highest) | {"bus": store.bus, "qmin_mvar": store.qmin_mvar, "qmax_mvar": store.qmax_mvar}


def _for_load(load: Load, band: Flexibility, instance: Instance, period: int) -> dict[str, Any]:
    """Its range holds the baseline, and whatever in the band leaves the other periods able to keep the energy."""
    p, q = per_period(load.p_mw, instance.periods), per_period(load.q_mvar, instance.periods)
    low, high = per_period(band.pmin_mw, instance.periods, -np.inf), per_period(band.pmax_mw, instance.periods, np.inf)
    least = min(max(low[period], p.sum() - np.delete(high, period).sum()), p[period])
    most = max(min(high[period], p.sum() - np.delete(low, period).sum()), p[period])
    fields = _limits(-most, -least) | {"bus": load.bus}
    if not p[period] or not q[period]:
        return fields | dict.fromkeys(("qmin_mvar", "qmax_mvar"), 0.0 - q[period])
    slope = q[period] / p[period]
    qmin, qmax = sorted(slope * limit for limit in (fields["pmin_mw"], fields["pmax_mw"]))
    return fields | {"qmin_mvar": qmin, "qmax_mvar": qmax, "pq": [(-slope, 1.0, 0.0), (slope, -1.0, 0.0)]}


def _limits(lowest: float, highest: float) -> dict[str, Any]:
    """Limits that cross belong to a device without any schedule, which the horizon's own search will show."""
    if lowest == highest:
        return {"pmin_mw": lowest, "pmax_mw": highest}
    return {"pmin_mw": min(lowest, highest) - ROUNDING, "pmax_mw": max(lowest, highest) + ROUNDING}


def complete(
    solution: Solution, period: int, options: Options, formulation: Formulation, deadline: Deadline
) -> Outcome:
    """A point of the horizon, without a bound, from a solution of the period alone."""
    began = time.monotonic()
    problem = formulation.problem
    toolkit = Toolkit(Job(formulation, options), deadline)
    whole = Box(problem.lower, problem.upper)
    seed = to_point(formulation, _spread(solution, formulation.instance, period))
    linked = [own for own in formulation.devices() if isinstance(own, StorageModel | FlexibleLoad)]
    pinned = np.array([own.p.index[period] for own in linked], dtype=np.intp)
    powers = np.where(np.abs(seed.x[pinned]) < TRACE, 0.0, seed.x[pinned]).clip(
        whole.lower[pinned], whole.upper[pinned]
    )
    point = None
    # The pins hold only to the simplex method's tolerance, so the periods are solved without them.
    if (schedule := NearestSchedule(problem, deadline)(seed.x, whole.narrowed(pinned, powers, powers))) is not None:
        by_period = PeriodByPeriod(problem, deadline, lambda state: toolkit.tree(state).heuristic)
        point = by_period.near(replace(seed, x=schedule), whole)
    if point and math.isinf(toolkit.verify(point)):
        point = None
    final = Progress(time.monotonic() - began, 0, problem.cost(point.x) if point else math.inf, -math.inf)
    stopped_by: StoppedBy = "time_limit" if deadline.expired() else "node_limit"
    return Outcome("feasible" if point else "unknown", stopped_by, point, final, None, toolkit.settle_statistics())


def _spread(solution: Solution, instance: Instance, period: int) -> Solution:
    """A seed in which every period is like the one solved, except that the linked devices rest in the others."""
    periods = instance.periods
    tables: dict[str, Any] = {table: [_repeated(row, periods) for row in rows] for table, rows in solution}
    stand_ins: Iterator[float] = (row.p_mw[0] for row in solution.generators[len(instance.generators) :])
    tables["generators"] = tables["generators"][: len(instance.generators)]
    is_solved = np.arange(periods) == period
    tables["storage"] = [
        StorageState(id=store.id, p_mw=(is_solved * next(stand_ins)).tolist(), q_mvar=[0.0] * periods)
        for store in instance.storage
    ]
    for load in (load for load in instance.loads if load.flexibility):
        p = np.where(is_solved, -next(stand_ins), per_period(load.p_mw, periods))
        tables["loads"].append(LoadState(id=load.id, p_mw=p.tolist(), q_mvar=[0.0] * periods, activated=True))
    return solution.model_copy(update=tables)


def _repeated(row: Row, periods: int) -> Row:
    return row.model_copy(update={name: value * periods for name, value in row if isinstance(value, list)})
