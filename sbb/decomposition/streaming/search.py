"""The search of a long horizon, in passes whose time is linear in the states and whose memory is not.

1. Local solves of one window after another give a point, and bus prices.
2. At those bus prices, each device's own linear program gives prices on the links.
3. At those, each state is screened. The states' bounds add up to a Lagrangian bound, and suggest positions for taps.
4. Once windows stop paying, the states that hold the gap get trees of their own.

It never branches on what links the states. When these steps stall, `SplitSearch` takes over if there is room for it.
"""

import math
from collections.abc import Callable, Iterator
from functools import partial
from typing import TypeAlias

import numpy as np

from heuristics.seeding import flat_start
from heuristics.windows import Windows
from instances.arrays import Floats, Indices
from instances.formulated.box import Box
from instances.formulated.problem import NO_STATE, Point, Problem
from relaxations.tightening.fbbt import LinearPropagator
from sbb.decomposition.cut_recorder import CutRecorder
from sbb.decomposition.links import Links
from sbb.decomposition.streaming.devices import Devices, sum_from_below
from sbb.decomposition.streaming.states import Finding, Question, grow_tree, screen
from sbb.outcome import allowed_gap
from sbb.search.batching import BATCH
from sbb.search.dispatcher import Dispatcher
from sbb.search.horizon import HorizonSearch
from sbb.search.near_miss import contradicted, probe_binaries
from sbb.search.toolkit import Toolkit
from sbb.search.tree import Search

LONG_FROM = 100_000  # of `Problem.local_size`
FEWEST_PERIODS = 49
TASKS_IN_ROUND = 8  # between two reports of progress
WINDOWS_SHARE = 0.7  # of the time that is left, for one pass; the bound needs the rest
WORTHWHILE = 0.2  # a pass is repeated while it closes this share of the gap that it leaves
NEW_PRICES_FROM = 0.05  # as a share of the gap, what windows must have gained
AT_REST = 1e-4  # per unit; a relaxed power this near to its schedule does not rely on leaving it
SAME_COST = 1e-8  # relative
FIRST_STEPS = 12  # of a state's tree; they double with each pass
MOST_VAIN_PASSES = 2  # of trees, in a row
AIM = 0.1  # the share of the gap that a pass of trees is to leave
OUT_OF_REACH = 0.15  # if trees cannot reach that aim, they still leave this share of the gap that they cannot close
LAST_PASS = 4  # allowed gaps; an aim under that becomes the last one

Steps: TypeAlias = Iterator[None]  # pauses at each `yield`, so that the run can report, save or stop
Task: TypeAlias = Callable[[Toolkit, list[Question]], list[Finding]]


def is_huge(toolkit: Toolkit) -> bool:
    """Whether the problem is too large for a local solve of all of it, and for keeping the parts of all its states."""
    return not toolkit.ipopt.has_room_for(toolkit.problem)


def suits_streaming(toolkit: Toolkit) -> bool:
    """Binaries that link states need the outer tree, so they are streamed only if there is no room for that."""
    problem = toolkit.problem
    if is_huge(toolkit):
        return True
    is_long = problem.local_size >= LONG_FROM and toolkit.job.formulation.instance.periods >= FEWEST_PERIODS
    return is_long and not (problem.binary & (problem.linking | (problem.state_of == NO_STATE))).any()


class StreamedSearch(HorizonSearch):
    """Its `search` has no nodes. The bound is that search's floor."""

    def __init__(self, dispatcher: Dispatcher) -> None:
        super().__init__(dispatcher, None)
        self._problem: Problem = self._toolkit.problem
        self._devices = Devices(self._problem)
        for block in self._devices.blocks():
            probe_binaries(block.problem)
        self._windows = Windows(self._problem, self._toolkit.ipopt, LinearPropagator.of, self._set_alone)
        self._prices = self._devices.no_prices()
        count = len(self._problem.states)
        self._bounds = np.full(count, -np.inf)  # by state, at those prices
        self._best = np.full(count, np.inf)  # the priced cost of its best known point
        self._settings: dict[int, Floats] = {}  # by state; see `Finding.setting`
        self._rest: Floats | None = None  # the schedules that the first settings must suit
        self._restless: set[int] = set()  # the states whose suggested setting relies on other schedules
        self._steps: Steps | None = None
        self._past_root = False
        self._recorder: tuple[Links, CutRecorder] | None = None

    def begin(self, start: Point | None) -> None:
        self.search.floor = self.known_bound
        if start:
            self.search.offer(start, self._toolkit.verify(start))
        self._steps = self._passes(start)

    def can_advance(self) -> bool:
        return self._steps is not None and (self._dispatcher.nodes_left > 0 or not self._past_root)

    def advance(self) -> None:
        assert self._steps
        try:
            next(self._steps)
        except StopIteration:
            self._steps = None

    @property
    def has_stalled(self) -> bool:
        return self._steps is None

    def past_root(self) -> bool:
        return self._past_root

    def root_infeasibility(self) -> float | None:
        return None

    def is_contradicted(self) -> bool:
        """Looks only at the states whose bound has reached the incumbent's cost, since a year's would take minutes."""
        incumbent = self.search.incumbent
        if incumbent is None or self.search.floor == math.inf:
            return incumbent is not None
        for state in np.flatnonzero(self._bounds >= self._priced_costs(incumbent)).tolist():
            parts, own = self._toolkit.tree(state), Search(state, np.zeros(0), self.search.region, floor=0.0)
            own.incumbent = self._part_of(incumbent, state)
            self._toolkit.release(state)
            if contradicted(own, parts.space, parts.propagate):
                return True
        return False

    def _passes(self, start: Point | None) -> Steps:
        if self.search.incumbent:
            yield from self._take_over(self.search.incumbent)
        else:
            yield from self._find_first_point(start or flat_start(self._problem))
        yield from self._improve_while_it_pays(again=False)
        self._past_root = True
        steps, vain_passes = FIRST_STEPS, 0
        while vain_passes < MOST_VAIN_PASSES:
            gap = self._gap()
            yield from self._grow_trees(steps)
            # The trees cannot prove more than their own best points cost.
            if self.search.incumbent and np.sum(self._best - self._bounds) < WORTHWHILE * self._gap():
                yield from self._improve_while_it_pays(again=True)
            steps, vain_passes = 2 * steps, 0 if self._has_paid(gap, self._gap()) else vain_passes + 1

    def _gap(self) -> float:
        """At the present prices."""
        return self.search.objective - self._bound() if self.search.incumbent else math.inf

    def _bound(self) -> float:
        return sum_from_below(np.append(self._bounds, self._prices.remainder))

    def _has_paid(self, before: float, after: float) -> bool:
        return before > (1 + WORTHWHILE) * after

    def _allowed_gap(self) -> float:
        return allowed_gap(self.search.objective, self.search.gap, self.search.abs_gap)

    def _with_settings(self, x: Floats) -> Floats | None:
        """With the controls as near to the states' suggestions as their rules allow."""
        problem = self._problem
        if problem.controls is None:
            return x
        x = x.copy()
        for state, setting in self._settings.items():
            own = problem.variables_in(state)
            x[own[problem.sets_network[own]]] = setting
        return problem.controls.rounded(x, problem.lower, problem.upper)

    def _find_first_point(self, seed: Point) -> Steps:
        """With the schedules at rest. The states are bounded first, since that shows where their taps belong."""
        problem = self._problem
        self._dispatcher.enter("first point")
        rest = self._at_rest(seed.x)
        self._rest = rest if problem.controls else None
        yield from self._bound_states()
        yield from self._ask("first positions", screen, np.array(sorted(self._restless)), self._question_at_rest)
        self._rest = None
        if rest is None or (x := self._with_settings(rest)) is None:
            return
        self._windows.hold(Point(x, seed.voltage), is_feasible=False)
        del rest, x, seed  # a year's take 50 MB each
        yield from self._make_feasible()
        yield from self._offer_point()

    def _at_rest(self, x: Floats) -> Floats | None:
        """The controls are rounded by their own rule first, which keeps their limits on moves."""
        box, controls = self.search.region, self._problem.controls
        if (rounded := self._with_settings(x)) is None:
            return None
        box = box.fixed(controls.variables, rounded) if controls else box
        return self._devices.at_rest(rounded, box, self._toolkit.deadline)

    def _take_over(self, incumbent: Point) -> Steps:
        """A start or a saved point has no multipliers. Solving its windows gives a twin that has them."""
        self._windows.hold(incumbent, is_feasible=False)
        yield from self._make_feasible()
        twin, search = self._windows.snapshot(), self.search
        cost = self._toolkit.verify(twin) if twin else math.inf
        if cost <= search.objective + SAME_COST * abs(search.objective):
            search.incumbent, search.objective = twin, cost
        else:
            self._windows.hold(incumbent, is_feasible=True)
        del incumbent, twin
        yield from self._bound_states()

    def _make_feasible(self) -> Steps:
        spans = self._windows.next_spans()
        for done, span in enumerate(spans):
            self._enter("first point", done, len(spans))
            if not self._windows.make_feasible(span):
                return
            yield

    def _improve_while_it_pays(self, again: bool) -> Steps:
        """Windows and prices in turn. Prices are renewed only if the point has moved enough to change them."""
        while self.search.incumbent:
            cost = self.search.objective
            yield from self._improve_point(again)
            gain = cost - self.search.objective
            if self._past_root and gain < NEW_PRICES_FROM * self._gap():
                return
            self._dispatcher.enter("prices")
            with self._toolkit.timed("master"):
                windows, backend = self._windows, self._toolkit.sdp_backend
                self._prices = self._devices.prices_at(windows.point.x, windows.bus_prices, backend)
            yield from self._bound_states()
            is_first, self._past_root = not self._past_root, True
            yield
            if not is_first and gain < WORTHWHILE * self._gap():
                return

    def _improve_point(self, again: bool) -> Steps:
        """One pass of windows. It leaves out those that hold less than their share of the gap that was asked for."""
        windows, deadline = self._windows, self._toolkit.deadline
        wanted = self._with_settings(windows.point.x)
        excess = self._priced_costs(windows.point) - self._bounds - self._allowed_gap() / 2 / len(self._bounds)
        spans = [span for span in windows.next_spans() if excess[span].sum() > 0]
        reserve = (1 - WINDOWS_SHARE) * deadline.remaining
        for done, span in enumerate(spans):
            if deadline.remaining < reserve:
                break
            self._enter("windows", done, len(spans))
            windows.improve(span, wanted, again)
            yield
        yield from self._offer_point()

    def _offer_point(self) -> Steps:
        point = self._windows.snapshot()
        if point and self._problem.cost(point.x) < self.search.objective:
            self._dispatcher.enter("checking the point")
            self.search.offer(point, self._toolkit.verify(point))
            self._best = np.minimum(self._best, self._priced_costs(point))
        yield

    def _set_alone(self, state: int, seed: Point, region: Box) -> Iterator[Point]:
        parts = self._toolkit.tree(state)
        self._toolkit.release(state)
        return parts.heuristic.propose(seed, region, parts.problem.linear)

    def _bound_states(self) -> Steps:
        """All of them, at new prices. The SOC relaxation stands in only for one that is at least as strong."""
        count, incumbent = len(self._bounds), self.search.incumbent
        self._bounds, self._settings = np.full(count, -np.inf), {}
        self._best = self._priced_costs(incumbent) if incumbent else np.full(count, np.inf)
        task = screen if self._toolkit.options.relaxation in ("soc", "sdp") else grow_tree
        allowance = self._allowed_gap() / 4 / count if incumbent else 0.0
        yield from self._ask("periods' roots", task, np.arange(count), partial(self._question, allowance, 1))

    def _grow_trees(self, steps: int) -> Steps:
        """In the states with the widest gaps, each down to the one level at which their sum reaches the aim."""
        if not self.search.incumbent:  # a state that has no point may be proved empty
            states = np.array([state for state in self._windows.unsolved if self._best[state] == np.inf])
            yield from self._ask("periods' trees", grow_tree, states, partial(self._question, math.inf, steps))
            return
        gap, allowed = self._gap(), self._allowed_gap()
        aim = AIM * gap if math.inf > AIM * gap > LAST_PASS * allowed else allowed
        is_waiting = np.ones(len(self._bounds), dtype=bool)
        while True:
            # Trees that find cheaper points lower what these prices can prove, and then the others need to do less.
            gaps = np.maximum(self._best - self._bounds, 0.0)
            beyond_trees = self.search.objective - self._prices.remainder - self._best.sum()
            level = _level(gaps, max(0.95 * aim - beyond_trees, OUT_OF_REACH * beyond_trees))
            wide = np.flatnonzero(is_waiting & (gaps > level))
            if not len(wide):
                return
            done = int(np.count_nonzero(~is_waiting))
            self._enter("periods' trees", done, done + len(wide))
            widest = wide[np.argsort(-gaps[wide], kind="stable")[:TASKS_IN_ROUND]]
            is_waiting[widest] = False
            self._answer(grow_tree, [[self._question(level, steps, state)] for state in widest.tolist()])
            yield

    def _ask(self, phase: str, task: Task, states: Indices, question_on: Callable[[int], Question]) -> Steps:
        together = BATCH if task is screen else 1
        in_round = together * TASKS_IN_ROUND
        for first in range(0, len(states), in_round):
            self._enter(phase, first, len(states))
            own = list(map(question_on, states[first : first + in_round].tolist()))
            self._answer(task, [own[k : k + together] for k in range(0, len(own), together)])
            yield

    def _answer(self, task: Task, batches: list[list[Question]]) -> None:
        for index, findings in self._dispatcher.map(task, [(batch,) for batch in batches]):
            for question, finding in zip(batches[index], findings, strict=True):
                self._note(question, finding)
        if (bound := self._bound()) > self.search.floor:
            self.search.floor = bound
            self._record(bound)

    def _question(self, allowance: float, steps: int, state: int) -> Question:
        point = self.search.incumbent and self._part_of(self.search.incumbent, state)
        return Question(state, self._prices.charges[self._problem.variables_in(state)], point, allowance, steps)

    def _question_at_rest(self, state: int) -> Question:
        assert self._rest is not None
        problem, own = self._problem, self._problem.variables_in(state)
        held = np.flatnonzero(problem.linking[own] & ~problem.binary[own])
        region = self.search.region.part(own).fixed(held, self._rest[own])
        return Question(state, np.zeros(len(own)), None, 0.0, region=region)

    def _part_of(self, point: Point, state: int) -> Point:
        return self._problem.point_in(Point(point.x, point.voltage), state)

    def _note(self, question: Question, finding: Finding) -> None:
        state = question.state
        if finding.setting is not None and len(finding.setting):
            self._settings[state] = finding.setting
        if question.region:  # what holds in a part of the state is no bound on it
            return
        self._bounds[state] = max(self._bounds[state], finding.bound)
        self._best[state] = min(self._best[state], finding.cost)
        if self._rest is not None and finding.linking is not None:
            own = self._problem.variables_in(state)
            if np.abs(finding.linking - self._rest[own[self._problem.linking[own]]]).max(initial=0.0) > AT_REST:
                self._restless.add(state)

    def _record(self, bound: float) -> None:
        if (recorder := self._toolkit.recorder) is None:
            return
        if self._recorder is None:
            links = Links(self._problem)
            self._recorder = links, CutRecorder(recorder, links)
        links, cuts = self._recorder
        searches = []
        for state, own in enumerate(links.variables):
            linear = self._problem.linear[own] + self._prices.charges[own]
            searches.append(Search(state, linear, self.search.region.part(own), floor=self._bounds[state]))
        cuts.sum_of_searches(self.search.region, links.prices_of(self._prices.rows), searches, bound)

    def _priced_costs(self, point: Point) -> Floats:
        problem = self._problem
        terms = (problem.quadratic * point.x + problem.linear + self._prices.charges) * point.x
        return np.bincount(problem.state_of + 1, terms, len(problem.states) + 1)[1:] + problem.constants

    def _enter(self, phase: str, done: int, count: int) -> None:
        self._dispatcher.enter(f"{phase}, {100 * done // count}%")


def _level(gaps: Floats, total: float) -> float:
    """The level at which min(gap, level) adds up to the total."""
    gaps = np.sort(np.minimum(gaps, total))
    sums = np.cumsum(gaps) + gaps * np.arange(len(gaps))[::-1]
    return float(np.interp(total, np.append(0.0, sums), np.append(0.0, gaps)))
