"""Everything but the network's physics, as variables, linear rows and a separable convex cost, in per unit.

The checker relies on one fact about each device: every way to operate it within its rules gives its variables values
that keep their limits and its rows, and at which the cost is right (for `fleets`, no higher). Variables and rows come
in named families. The proof says how to number them, and which belong to one *state*, a period of a
scenario before or after an outage; neither can make a statement false.
"""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from .balls import Array, Ball, down, joined, up
from .forms import Box, Form, stacked
from .network import Network
from .reading import Fields, Refusal, require
from .records import Record
from .scenarios import Scenario

SHARED = -1  # in place of a state
Name = tuple[int, str, int, str]  # a scenario, a device's table and its position there, and the rule
Term = tuple[Array, Any]  # variables and their weights: one for each row, one for all, or with two axes several


@dataclass(eq=False)
class Variables:
    index: Array
    lower: Array
    upper: Array
    binary: bool
    linear: Ball
    quadratic: Ball
    bus: int | None = None  # into which it injects gain·x, in each period
    gain: Ball = field(default_factory=lambda: Ball.of(0j))
    free_prices: list[Array] | None = None
    """Set if it is in no row and its gain is 1 or j: exact terms whose sum is its linear cost per MWh."""
    state: Array | None = None  # binaries without which these are 0
    rival: "Variables | None" = None  # is at its lower limit wherever this one is above its own


class Rank(NamedTuple):
    """What a member of a fleet adds to the fleet's rows."""

    on: Array
    minimum_times: dict[str, tuple[list[Term], Any]]  # by rule, the terms of its rows and their upper sides


class Common:
    """What the builders of all scenarios have in common."""

    def __init__(self, header: Record) -> None:
        self.builders: list[Builder] = []
        self.variable_numbers = _Numbering(header, "variables")
        self.row_numbers = _Numbering(header, "rows")
        # Each of these is by a device's table and its position in the file.
        self.payers: dict[tuple[str, int], int] = {}  # the first scenario that has it
        self.sized: dict[tuple[str, int], tuple[Array, float]] = {}  # the first power that is a share of its size
        self.decided: dict[tuple[str, int, str], Variables] = {}  # and by rule: variables that all scenarios agree on
        self.stated: set[tuple[str, int, str]] = set()  # rows that hold only those


class Builder:
    """What the devices of one scenario state their families in, without its weight. `owner` is the one that speaks.

    Each outage of each scenario has a builder too. They come after those of the scenarios, and count as further ones.
    """

    def __init__(self, scenario: Scenario, header: Record, common: Common) -> None:
        instance, self.weight, self._origins = scenario
        self.scenario, self._common = len(common.builders), common
        common.builders.append(self)
        self.suffix = f".{self.scenario}" if self.scenario else ""  # of the header's arrays on its network
        self.base = header.number("base_mva")  # any will do
        self.hours = instance.number("period_hours", 1.0)
        self.periods = int(instance.number("periods", 1.0))
        require(min(self.base, self.hours, instance.number("base_mva")) > 1e-30, "a base or a length is not positive")
        require(self.periods == header.number("periods"), "the proof is for another number of periods")
        # With controls or ties, the proof's leads are those of the larger network that later takes this one's place.
        self.network = Network(instance, self.base, None)
        if f"on_loop{self.suffix}" not in header.places and not self.network.holds:
            self.network = Network(instance, self.base, header.indices(f"leads{self.suffix}", None))
        require(
            0 < (self.scenario + 1) * self.periods * self.network.size <= 10**8, "the instance is empty or too large"
        )
        self.objective = instance.part("objective")
        kind = self.objective.values.get("kind", "generation")
        require(kind in ("generation", "curtailment"), f"the checker does not know the objective {kind!r}")
        self.prices_generation = kind == "generation"
        self.loss_price = self.objective_series("loss_price")
        self.storage_loss_price = np.maximum(self.loss_price, self.objective_series("curtailment_price"))
        if self.objective.has("storage_loss_price"):
            self.storage_loss_price = self.objective.series("storage_loss_price", self.periods)
        self.constants = Ball.of(np.zeros(self.periods))
        self.fixed_injection = Ball.of(np.zeros((self.periods, self.network.size), dtype=complex))
        self.owner = ("", 0)
        self.name = ""  # what follows a period's number in the name of its states
        self.variables: list[Variables] = []
        self.families: dict[tuple[str, int, str], Variables] = {}  # the same by name
        self.rows: list[tuple[Array, Form, Box]] = []
        self.in_fleets: set[tuple[str, int]] = set()
        self.ranks: dict[tuple[str, int], Rank] = {}

    @property
    def _origin(self) -> tuple[str, int]:
        return self.owner[0], self._origins[self.owner[0]][self.owner[1]]

    def has_variables(self, rule: str) -> bool:
        """Whether the proof numbers them."""
        return self._common.variable_numbers.has((self.scenario, *self.owner, rule))

    def has_rows(self, rule: str) -> bool:
        return self._common.row_numbers.has((self.scenario, *self.owner, rule))

    def fee(self, amount: Any) -> Ball:
        """A cost of a shared decision. The first scenario that has the device pays it, in full despite its weight."""
        if self._common.payers.setdefault(self._origin, self.scenario) != self.scenario:
            return Ball.of(0 * Ball.of(amount).mid)
        return Ball.of(amount) if self.weight == 1 else Ball.of(amount) / self.weight

    def add_shared_decision(self, rule: str, cost: Ball, count: int = 0) -> Array:
        """Binaries that exist once for all scenarios."""
        name = (*self._origin, rule)
        if name not in self._common.decided:
            self._common.decided[name] = self.add(rule, 0, 1, cost, count, binary=True)
        self.families[*self.owner, rule] = self._common.decided[name]
        return self._common.decided[name].index

    def add_copied_decision(self, rule: str, lower: Any, upper: Any, cost: Ball) -> Array:
        """Binaries by period that all scenarios agree on, and of which each has a copy."""
        own = self.add(rule, lower, upper, cost, binary=True)
        if (first := self._common.decided.setdefault((*self._origin, rule), own)) is not own:
            self.constrain(f"{rule} as in the first scenario", [(own.index, 1.0), (first.index, -1.0)], 0, 0)
        return own.index

    def share_size(self, power: Array, share: float) -> None:
        """One variable is this share of a size, which is the same in all scenarios that give the unit a profile."""
        first, first_share = self._common.sized.setdefault(self._origin, (power, share))
        if first is not power:
            scale = max(share, first_share)  # any positive number will do
            terms: list[Term] = [(power, Ball.of(first_share) / scale), (first, -Ball.of(share) / scale)]
            self.constrain("size as in the first scenario", terms, 0, 0, count=1)

    def is_first_to_state(self, rule: str) -> bool:
        """Rows on shared decisions alone are left out of the later scenarios."""
        is_first = (*self._origin, rule) not in self._common.stated
        self._common.stated.add((*self._origin, rule))
        return is_first

    def objective_series(self, name: str) -> Array:
        """A price that counts only if the objective is curtailment."""
        return np.zeros(self.periods) if self.prices_generation else self.objective.series(name, self.periods)

    def power(self, device: Fields, name: str) -> Ball:
        return Ball.of(device.series(name, self.periods)) / self.base

    def limits(self, device: Fields, least: str, most: str, absent: float | None = None) -> Box:
        lower = device.series(least, self.periods, absent, null=-np.inf)
        upper = device.series(most, self.periods, absent, null=np.inf)
        return Box(np.where(lower == 0, 0.0, down(lower / self.base)), self.at_most(upper))

    def at_most(self, megawatts: Any) -> Array:
        return np.where(megawatts == 0, 0.0, up(megawatts / self.base))

    def price(self, per_mwh: Any) -> Ball:
        """The cost of one per unit, held for one period."""
        return Ball.of(per_mwh) * self.base * self.hours

    def add(
        self, rule: str, lower: Any, upper: Any, cost: Any = 0.0, count: int = 0, binary: bool = False
    ) -> Variables:
        """One variable for each period, unless there is a `count`."""
        count = count or self.periods
        index = self._common.variable_numbers.take((self.scenario, *self.owner, rule), count)
        lower, upper = (np.full(count, own, float) for own in (lower, upper))
        family = Variables(index, lower, upper, binary, Ball.of(cost).spread(count), Ball.of(np.zeros(count)))
        self.variables.append(family)
        self.families[*self.owner, rule] = family
        return family

    def inject(self, rule: str, bus: Any, gain: Any, limits: Box, cost: Any = 0.0) -> Variables:
        family = self.add(rule, *limits, cost)
        family.bus = self.network.position(bus)
        family.gain = Ball.of(gain).spread(self.periods)
        return family

    def inject_fixed(self, bus: Any, power: Ball) -> None:
        position = self.network.position(bus)
        self.fixed_injection[:, position] = self.fixed_injection[:, position] + power

    def constrain(
        self, rule: str, terms: Sequence[Term], lower: Any = None, upper: Any = None, count: int | None = None
    ) -> None:
        """lower ≤ Σ terms ≤ upper, in one row for each period unless there is a `count`."""
        count = self.periods if count is None else count
        parts = []
        for variables, weights in terms:
            shape = (count, *variables.shape[1:])
            row = np.indices(shape)[0]
            weight = Ball.of(weights).spread(shape)
            kept = (weight.mid != 0) | (weight.rad != 0)
            parts.append(Form(row[kept], np.broadcast_to(variables, shape)[kept], weight[kept], count))
        least = np.full(count, -np.inf if lower is None else lower.lower if isinstance(lower, Ball) else lower)
        most = np.full(count, np.inf if upper is None else upper.upper if isinstance(upper, Ball) else upper)
        form = stacked(parts).summed(np.tile(np.arange(count), len(parts)), count)
        self.rows.append(
            (self._common.row_numbers.take((self.scenario, *self.owner, rule), count), form, Box(least, most))
        )


class _Numbering:
    """The proof's numbers for the members of each family. It must use each of 0, 1, 2, … once."""

    def __init__(self, header: Record, what: str) -> None:
        self._what = what
        numbers = header.indices(what, None)
        self.count = len(numbers)
        require(np.sort(numbers) == np.arange(self.count), f"the proof does not number its {what} in a row")
        self._left: defaultdict[Name, list[Array]] = defaultdict(list)
        self._taken = 0
        for table, position, rule, length, *scenario in header.fields[what]:
            self._left[sum(scenario), table, position, rule].append(numbers[:length])
            numbers = numbers[length:]

    def has(self, name: Name) -> bool:
        return bool(self._left[name])

    def take(self, name: Name, count: int) -> Array:
        if not self._left[name] or len(self._left[name][0]) != count:
            raise Refusal(f"the proof lacks the {self._what} {name[3]!r} of row {name[2] + 1} of the {name[1]}")
        self._taken += count
        return self._left[name].pop(0)

    def require_all_taken(self) -> None:
        for (_, table, position, rule), left in self._left.items():
            require(not left, f"the checker knows no {self._what} {rule!r} of row {position + 1} of the {table}")
        require(self._taken == self.count, f"the proof has {self._what} without a name")


class Problem:
    """The finished families, by the proof's numbers."""

    def __init__(self, common: Common, header: Record) -> None:
        common.variable_numbers.require_all_taken()
        common.row_numbers.require_all_taken()
        builders = common.builders
        self.periods = builders[0].periods
        self.networks = [own.network for own in builders for _ in range(self.periods)]  # by state, as the next two
        self.constants = joined([_weighted(own.constants, own) for own in builders])
        self.fixed_injection = [own.fixed_injection[period] for own in builders for period in range(self.periods)]
        self.states = len(self.networks)
        self.names = [f"period {period + 1}{own.name}" for own in builders for period in range(self.periods)]
        size = common.variable_numbers.count
        self.state_of = header.indices("variable_periods", size) - 1
        self.limits = Box(np.zeros(size), np.zeros(size))
        self.binary = np.zeros(size, dtype=bool)
        self.linear = Ball.of(np.zeros(size))
        self.quadratic = Ball.of(np.zeros(size))
        self.bus = np.full(size, -1)
        self.switched_by = np.full(size, -1)
        self.gain = Ball.of(np.zeros(size, dtype=complex))
        require(self.state_of < self.states, "the proof puts a variable in a period that does not exist")
        for builder, own in [(one, family) for one in builders for family in one.variables]:
            self.limits.lower[own.index] = own.lower
            self.limits.upper[own.index] = own.upper
            self.binary[own.index] = own.binary
            self.linear[own.index] = _weighted(own.linear, builder)
            self.quadratic[own.index] = _weighted(own.quadratic, builder)
            if own.state is not None:
                self.switched_by[own.index] = own.state
            if own.bus is not None:
                states = builder.scenario * self.periods + np.arange(self.periods)
                require(self.state_of[own.index] == states, "the proof moves a power to another period")
                self.bus[own.index] = own.bus
                self.gain[own.index] = own.gain

        count, rows = common.row_numbers.count, [family for builder in builders for family in builder.rows]
        numbers = np.concatenate([np.zeros(0, dtype=np.intp), *(index for index, _, _ in rows)])
        self.rows = stacked([form for _, form, _ in rows]).summed(numbers, count)
        sides = Box(np.zeros(0), np.zeros(0)).followed_by(*(box for _, _, box in rows))
        self.sides = sides.part(np.argsort(numbers))
        self.row_state = header.indices("row_periods", count) - 1
        claimed = self.row_state[self.rows.row]
        require((claimed == SHARED) | (claimed == self.state_of[self.rows.column]), "a row does not keep to its period")
        self.variables_in = _by_state(self.state_of, self.states)
        self.rows_in = _by_state(self.row_state, self.states)

    def state_cost_ranges(self, box: Box) -> Ball:
        """By state, the values that its own variables' cost can take in a box."""
        x = box.ball()
        curved = Ball.between(np.zeros(len(x.mid)), (self.quadratic * x.most * x.most).upper)
        terms = joined([self.linear * x + curved, self.constants])
        return terms.sum_by(np.append(self.state_of, np.arange(self.states)) + 1, self.states + 1)[1:]


def _by_state(state: Array, count: int) -> list[Array]:
    """For each of `count` states, the ascending positions at which it stands."""
    order = np.argsort(state, kind="stable")
    return np.split(order, np.searchsorted(state[order], np.arange(count + 1)))[1:-1]


def _weighted(cost: Ball, builder: Builder) -> Ball:
    return cost if builder.weight == 1 else cost * builder.weight
