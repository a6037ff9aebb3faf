"""Identical units that can be switched off, stated so that the search meets each number of running units only once.

A *fleet* is a set of units at one bus whose records differ only in `DESCRIPTIVE` fields, and which have no ramp, no
profile and no reward for a start and a stop together. Each of the user's constraints must weigh them all alike.
Its k-th variables stand for no particular unit, but for the one of *rank* k in each period, where the running units
come first:

    u₁(t) ≥ u₂(t) ≥ …

A rank need not keep the minimum times, since the units may take turns in it. So the inequalities of
`instances.devices.commitment` hold for each rank with times of one period, and with the true times only for the sums
U = Σ uₖ and S = Σ sₖ over the fleet (Knueven, Ostrowski and Watson, 2018).

No bound is too high. Sorting the units of each period changes no injection, running cost or constraint. The ranks
then start max(U(t) − U(t−1), 0) times, which is at most as often as the units did. So the sums keep the sum of the
units' inequalities, and the cost does not rise.

No point is lost either. Let each stop fall on the unit that has run longest, and each start on the one that has rested
longest. The turn-on inequality says that at most U(t) units are still within their minimum up time, so none of those
is stopped. The turn-off inequality says the same of the resting ones.
"""

from collections import defaultdict, deque
from collections.abc import Iterable, Sequence
from dataclasses import replace

import numpy as np

from instances.arrays import Floats, Indices
from instances.devices.constraint import Constraint
from instances.devices.generator import CommittedGenerator
from instances.formulated.linear_model import LinearModel, Rows
from instances.formulated.problem import Point
from instances.formulated.tags import Owner, Tag
from instances.schema.record import Id

# A checkpoint resumes whatever the last three say, and its boxes hold only for the fleets that it was saved with.
DESCRIPTIVE = {"id", "name", "renewable", "baseline_mw", "balancing"}


def identical_units(
    units: Iterable[CommittedGenerator], constraints: Sequence[Constraint]
) -> list[list[CommittedGenerator]]:
    """The members of each fleet."""
    groups = defaultdict(list)
    records_at: dict[Id, list[dict[str, object]]] = defaultdict(list)  # the distinct ones, by bus
    terms = defaultdict(list)
    for constraint in constraints:
        for term in constraint.terms:
            terms[term.table, term.id].append((constraint.id, term.field, term.weight, term.previous))
    for device in units:
        unit, rules = device.unit, device.unit.commitment
        assert rules
        if unit.ramp_mw_per_hour is None and unit.profile is None and rules.startup_cost >= -rules.shutdown_cost:
            record = unit.model_dump(exclude=DESCRIPTIVE) | {"terms": terms["generators", unit.id]}
            known = records_at[unit.bus]
            if record not in known:
                known.append(record)
            groups[unit.bus, known.index(record)].append(device)
    return [members for members in groups.values() if len(members) > 1]


class Fleet:
    def __init__(self, units: Sequence[CommittedGenerator]) -> None:
        """Before the units state their rows."""
        self.units = units
        self._schedules = [unit.schedule for unit in units]
        self.on = np.array([schedule.on.index for schedule in self._schedules])  # by rank and period
        for schedule in self._schedules:
            schedule.is_rank = True

    def constrain(self, model: LinearModel, tags: dict[Owner, list[Tag]]) -> None:
        """After all devices, so that their rows keep their numbers. `tags` are those that the devices have stated."""
        self._families = [
            (alike[0].block, np.array([tag.index for tag in alike]))
            for alike in zip(*(tags[unit.owner] for unit in self.units), strict=True)
        ]
        self.variables = np.hstack([index for block, index in self._families if block == "x"])  # by rank
        for unit, above, own in zip(self.units[1:], self.on, self.on[1:], strict=False):
            model.add_rows(unit.owner, Rows("rank", [(above, 1.0), (own, -1.0)], lower=0.0))
        for alike in zip(*(schedule.minimum_times() for schedule in self._schedules), strict=True):
            terms = [term for rows in alike for term in rows.terms]
            total = Rows(f"fleet's {alike[0].rule}", terms, upper=sum(rows.upper for rows in alike))
            model.add_rows(self.units[0].owner, total)

    def run(self, counts: Floats, x: Floats) -> None:
        """Sets its binaries in x so that this many units run in each period."""
        for rank, schedule in enumerate(self._schedules):
            x[schedule.index] = schedule.values(counts > rank)

    def to_ranks(self, point: Point) -> Point:
        """From a point in which the variables stand for the units."""
        return self._reordered(point, np.argsort(point.x[self.on] < 0.5, axis=0, kind="stable"))

    def to_units(self, point: Point) -> Point:
        """The reverse, for a point with integral binaries."""
        size, periods = self.on.shape
        queues: tuple[deque[int], deque[int]] = deque(), deque()  # of resting and of running units, the longest first
        queues[self._schedules[0].initial].extend(range(size))
        resting, running = queues
        rank = np.empty((size, periods), dtype=np.intp)
        for period, count in enumerate((point.x[self.on] > 0.5).sum(axis=0)):
            while len(running) > count:
                resting.append(running.popleft())
            while len(running) < count:
                running.append(resting.popleft())
            rank[[*running, *resting], period] = np.arange(size)
        return self._reordered(point, rank)

    def _reordered(self, point: Point, source: Indices) -> Point:
        """Each member takes the values of the one that `source` names for it and the period."""

        def moved(values: Floats, block: str) -> Floats:
            values = values.copy()
            for index in (index for own, index in self._families if own == block):
                values[index] = np.take_along_axis(values[index], source, axis=0)
            return values

        x = moved(point.x, "x")
        for schedule in self._schedules:
            x[schedule.index] = schedule.values(x[schedule.on.index] > 0.5)
        on = point.multipliers
        return Point(x, point.voltage, on and replace(on, x=moved(on.x, "x"), rows=moved(on.rows, "row")))
