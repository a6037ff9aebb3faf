"""Runs a search from start to end: limits, Ctrl-C, progress and the final verdict."""

import math
import time
from collections.abc import Callable
from contextlib import closing
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, NamedTuple

from threadpoolctl import threadpool_limits

from instances.deadline import Deadline, end_if_abandoned
from instances.errors import InputError
from instances.formulated.disaggregation import rewards_losses
from instances.formulated.problem import Point, Problem
from instances.formulation import Formulation
from instances.model.instance import Instance
from sbb.decomposition.memory import Memory
from sbb.decomposition.outer_tree import SplitSearch
from sbb.decomposition.streaming.search import StreamedSearch, is_huge, suits_streaming
from sbb.options import Options
from sbb.outcome import Outcome, Progress, Root, Status, StoppedBy, relative_gap
from sbb.runtime.budget import Budget
from sbb.runtime.checkpoint.continuity import NOT_ASKED_FOR, journal_for, saved_search
from sbb.runtime.lock import exclusive_use
from sbb.runtime.proof.destination import Destination
from sbb.runtime.proof.journal import Journal
from sbb.runtime.watch import OverdueError, Watch
from sbb.runtime.workers.local import LocalWorkers
from sbb.runtime.workers.pool import core_count
from sbb.search.audit import require_no_cheaper_point
from sbb.search.dispatcher import Dispatcher
from sbb.search.executor import Executor, NoWorkers
from sbb.search.horizon import HorizonSearch, WholeSearch
from sbb.search.near_miss import NearMiss, despite_near_misses, further_widenings, probe_binaries
from sbb.search.settings import DEFAULT_SETTINGS, SearchSettings
from sbb.search.toolkit import Job, Toolkit

if TYPE_CHECKING:
    from sbb.runtime.checkpoint.keeper import Keeper
    from sbb.runtime.checkpoint.records import Checkpoint

LONGEST_HISTORY = 2000
LARGEST_FOR_WORKERS = 4_000_000  # of `Problem.local_size`, unless they are asked for; each holds a copy of the problem
WORKERS_AFTER = 0.7  # seconds; starting them takes about as long, so a shorter run gains nothing
STATE_SET_UP = 0.03  # seconds; each worker builds the parts of every state again, so with many they pay later
WORKERS_AT_LATEST = 3.0


class Subset(NamedTuple):
    """For a search that states only some outages of an instance."""

    whole: Instance  # to which a checkpoint belongs
    accepts: Callable[[Point, float], bool]  # hears each new incumbent with its cost; the search ends if it says no


def run_search(
    formulation: Formulation,
    options: Options,
    *,
    start: Point | None = None,
    started: float | None = None,
    on_progress: Callable[[Progress], None] | None = None,
    traced: Point | None = None,
    heuristics: bool = True,
    deadline: Deadline | None = None,
    settings: SearchSettings = DEFAULT_SETTINGS,
    memory: Memory | None = None,
    subset: Subset | None = None,
) -> Outcome:
    """`started` is the time.monotonic() at which the time limit began. `start` need not be feasible.

    With `traced`, a feasible point polished to 1e-8, the first step that wrongly excludes it raises `TraceError`.
    Without `heuristics` IPOPT never runs, so that a poor `start` stays the incumbent.
    A `deadline` takes the place of the options' time limit. If the search is stopped before it is set up, this
    raises `OverdueError`. A `memory` lends what an earlier search has proved, and takes what this one proves.
    """
    budget = Budget(time.monotonic() if started is None else started, options.time_limit)
    grace = budget.grace(formulation.instance)
    proof = None if options.proof is None else Destination(options.proof)
    if options.solve_limit:  # a solve in another thread would reach the limit at a moment that does not repeat
        settings = settings.without("head_start")
    with (
        Watch(deadline or budget.search_deadline(formulation.instance)) as watch,
        threadpool_limits(1),
        exclusive_use(options.checkpoint),
    ):
        last_saved = saved_search(options)
        saved = _with_same_outages(last_saved, formulation, subset)
        formulation = _restated(formulation, options, settings, saved)
        start, traced = (point and formulation.from_stated(point) for point in (start, traced))

        def attempt(journal: Journal | None, searched: Formulation) -> Outcome:
            nonlocal saved
            job = Job(searched, options, heuristics, journaled=journal is not None, settings=settings)
            try:
                outcome = _search(
                    job, start, traced, budget.started, on_progress, watch, grace, journal, proof, saved, memory, subset
                )
            except NearMiss:
                saved = _with_same_outages(
                    saved_search(options), formulation, subset
                )  # the next attempt goes on from it
                raise
            return replace(outcome, point=outcome.point and searched.to_stated(outcome.point))

        if journal := journal_for(options, last_saved):
            from sbb.runtime.proof.coverage import NotCovered

            try:
                with closing(journal):
                    return despite_near_misses(formulation, partial(attempt, journal))
            except NotCovered:  # raised before the search begins
                if proof:
                    raise
        return despite_near_misses(formulation, partial(attempt, None))


def _with_same_outages(
    saved: "Checkpoint | None", formulation: Formulation, subset: Subset | None
) -> "Checkpoint | None":
    """Once more outages are stated, the saved tree speaks of other variables, and a new one takes its place."""
    return None if subset and saved and saved.outages != [own.id for own in formulation.instance.outages] else saved


def _is_split(problem: Problem, options: Options) -> bool:
    return options.split == "periods" and len(problem.states) > 1


def _restated(
    formulation: Formulation, options: Options, settings: SearchSettings, saved: "Checkpoint | None"
) -> Formulation:
    """In the variables that suit the search. A saved one goes on in those that its boxes and its journal speak of."""
    problem = formulation.problem
    ranks = settings.fleets
    disaggregates = _is_split(problem, options) and rewards_losses(problem) and settings.disaggregation
    if saved:
        ranks, disaggregates = saved.ranked, saved.disaggregated
    if ranks and not options.trusted_plugins:  # a user's constraint may hold for a unit, and not for a rank
        formulation = formulation.ranked()
    return formulation.disaggregated() if disaggregates else formulation


def _search(
    job: Job,
    start: Point | None,
    traced: Point | None,
    started: float,
    on_progress: Callable[[Progress], None] | None,
    watch: Watch,
    grace: float | None,
    journal: Journal | None,
    proof: Destination | None,
    saved: "Checkpoint | None",
    memory: Memory | None,
    subset: Subset | None,
) -> Outcome:
    def set_up() -> _Run:
        toolkit = Toolkit(job, watch.deadline)
        toolkit.use_threads(job.options.workers or core_count())
        return _Run(Dispatcher(toolkit, executor), traced, started, on_progress, journal, saved, subset)

    with closing(_open_executor(job, watch.deadline)) as executor:
        run = watch.call(set_up, grace)
        if proof:
            proof.clear()
        try:
            with watch.deadline.rationed(run.toolkit.solves_left if job.options.solve_limit else None):
                watch.call(partial(run.search, start, memory), grace)
        except OverdueError:
            run.abandon()
        run.doubt_bound()
        run.save(force=True)
        if memory:
            run.leave_findings(memory)
        outcome = run.outcome(watch.interrupted)
    if journal and proof:
        from sbb.runtime.proof.writing import save_proof

        if fault := save_proof(journal, proof, run.toolkit, outcome.final):
            outcome.proof_fault = proof.left_empty(fault)
    elif journal:
        outcome.proof_fault = NOT_ASKED_FOR
    return outcome


def _open_executor(job: Job, deadline: Deadline) -> Executor:
    options = job.options
    if options.scheduler is not None and options.solve_limit:
        raise InputError(
            "A search with a limit on solves stays in one process, so that it repeats; drop the scheduler."
        )
    if options.scheduler is not None:
        from sbb.runtime.workers.cluster import ClusterWorkers

        return ClusterWorkers(job, options.scheduler, deadline.remaining)
    is_too_large = options.workers is None and job.formulation.problem.local_size > LARGEST_FOR_WORKERS
    if options.workers == 1 or options.solve_limit or is_too_large:
        return NoWorkers()
    delay = max(WORKERS_AFTER, min(STATE_SET_UP * len(job.formulation.problem.states), WORKERS_AT_LATEST))
    return LocalWorkers(job, options.workers, delay=0.0 if options.workers else delay)


def add_to_history(history: list[Progress], now: Progress) -> None:
    if not history or (now.objective, now.bound) != (history[-1].objective, history[-1].bound):
        history.append(now)
        history[:] = history if len(history) < LONGEST_HISTORY else _thinned(history)


def _thinned(history: list[Progress]) -> list[Progress]:
    """Every other step, and each at which the gap first reached a power of ten, since comparisons report those."""
    gaps = [relative_gap(step.objective, step.bound) for step in history]
    levels = [10.0**-digits for digits in range(9)]
    firsts = {next((k for k, gap in enumerate(gaps) if gap <= level), 0) for level in levels}
    return [step for k, step in enumerate(history) if k % 2 == 0 or k in firsts]


class _Run:
    def __init__(
        self,
        dispatcher: Dispatcher,
        traced: Point | None,
        started: float,
        on_progress: Callable[[Progress], None] | None,
        journal: Journal | None,
        saved: "Checkpoint | None",
        subset: Subset | None,
    ) -> None:
        self._subset = subset
        self._accepted: Point | None = None
        self.toolkit = toolkit = dispatcher.toolkit
        split = _is_split(toolkit.problem, toolkit.options)
        if journal and toolkit.recorder:
            from sbb.runtime.proof.coverage import require_covered

            require_covered(toolkit, 0 if split else None)
            toolkit.recorder.write = journal.append
        if toolkit.audit:
            toolkit.audit.judges = True
        self._dispatcher = dispatcher
        self._traced = traced
        self._journal = journal
        self._whole = subset and subset.whole
        self._open_nodes = 0  # between the last two rounds, when every node was at home
        self._started = started
        self._on_progress = on_progress
        self._bound = -math.inf  # the best that was recorded between two rounds
        self._history: list[Progress] = []
        self._root: Root | None = None
        self._resumed = saved is not None
        self._rests_on = toolkit.options.trusted_plugins
        dispatcher.heartbeat = self.heartbeat
        # A checkpoint with an outer tree was saved after the streaming.
        if split and suits_streaming(toolkit) and not (saved and saved.split and not is_huge(toolkit)):
            self._take_up(StreamedSearch(dispatcher))
        else:
            probe_binaries(toolkit.problem)
            self._take_up(SplitSearch(dispatcher, traced) if split else WholeSearch(dispatcher, traced))
        if self._keeper:
            self._root = self._keeper.resume(saved) if saved else None
            self._bound = self._horizon.known_bound
            self._rests_on = self._keeper.rests_on
        if journal:
            journal.start(None)  # unless the checkpoint has resumed it

    def _take_up(self, horizon: HorizonSearch) -> None:
        self._horizon = horizon
        self._split = horizon.relaxation if isinstance(horizon, SplitSearch) else None
        horizon.before_long_wait = self._record_and_save
        self._keeper: Keeper | None = None
        if (path := self.toolkit.options.checkpoint) is not None:
            from sbb.runtime.checkpoint import keeper

            self._keeper = keeper.Keeper(path, horizon, self.toolkit, self._journal, self._whole)
            self._keeper.rests_on = self._rests_on

    def search(self, start: Point | None, memory: Memory | None) -> None:
        self._advance_to_the_end(start, memory)
        if self._has_stalled() and not is_huge(self.toolkit) and self.record():
            streamed, split = self._horizon.search, SplitSearch(self._dispatcher, self._traced)
            end_if_abandoned()
            split.known_bound = self._bound
            split.search.incumbent, split.search.objective = streamed.incumbent, streamed.objective
            self._take_up(split)
            self._advance_to_the_end(None, memory)

    def _has_stalled(self) -> bool:
        horizon = self._horizon
        return isinstance(horizon, StreamedSearch) and horizon.has_stalled and not self.toolkit.deadline.expired()

    def _advance_to_the_end(self, start: Point | None, memory: Memory | None) -> None:
        horizon = self._horizon
        horizon.begin(start)
        if memory and self._split:
            memory.recall(self._split, horizon.search, self.toolkit)
            self._resumed |= self._split.has_earlier_cuts
        while self.record() and not self.toolkit.deadline.expired() and horizon.can_advance() and self._may_go_on():
            self.save()
            horizon.advance()
        horizon.end()
        self.record()

    def _may_go_on(self) -> bool:
        search = self._horizon.search
        if self._subset is None or search.incumbent is None or search.incumbent is self._accepted:
            return True
        self._accepted = search.incumbent
        return self._subset.accepts(self.toolkit.job.formulation.to_stated(search.incumbent), search.objective)

    def leave_findings(self, memory: Memory) -> None:
        """Not those that rest on the word of a plugin, which the next search may lack."""
        memory.keep(None if self._rests_on else self._split, self.toolkit)

    def _record_and_save(self) -> None:
        if self.record() and not self.toolkit.deadline.expired():
            self.save()

    def abandon(self) -> None:
        """The search was left in the middle of a round, perhaps with nodes missing from their trees.

        The recorded bound and the incumbent still hold, but the trees must not be saved.
        """
        self._horizon.search.discard(self._bound)  # stands in for those nodes, or the tree might pass for empty
        self._keeper = self._split = None
        self._on_progress = None

    def save(self, force: bool = False) -> None:
        if self._keeper:
            self._keeper.save(min(self._bound, self._horizon.search.objective), self._root, force)

    def heartbeat(self) -> Progress:
        """Safe while nodes are away from their search, because it repeats the last recorded bound."""
        end_if_abandoned()
        objective = self._horizon.search.objective
        counts = self.toolkit.settle_statistics()
        seconds = time.monotonic() - self._started
        progress = Progress(
            seconds=seconds,
            nodes=counts.nodes,
            objective=objective,
            bound=min(self._bound, objective),
            convex_solves=counts.convex_solves,
            open_nodes=self._open_nodes,
            phase=self._dispatcher.phase,
            working_gap=self._horizon.working_gap() / abs(objective) if 0 < abs(objective) < math.inf else None,
        )
        if self._on_progress:
            self._on_progress(progress)
        return progress

    def record(self) -> bool:
        """Notes the bounds between two rounds, and tells whether the gap is still open."""
        end_if_abandoned()
        self._bound = max(self._bound, self._horizon.search.bound)
        require_no_cheaper_point(self._horizon.search.objective, self._bound, self._rests_on)
        self._open_nodes = self._horizon.open_nodes()
        add_to_history(self._history, now := self.heartbeat())
        if self._root is None and (self._horizon.past_root() or self._closed(now)):
            self._root = Root(now.bound, now.seconds, self._horizon.root_infeasibility())
        return not self._closed(now)

    def doubt_bound(self) -> None:
        """A bound that rests on there being no exact point near the incumbent says nothing about points like it."""
        search = self._horizon.search
        if search.incumbent is None:
            return
        parts = self.toolkit.tree(None)
        trivial = parts.problem.cost_range()[0]
        if self._bound <= trivial or not self._horizon.is_contradicted():
            return
        widenings = further_widenings(parts.problem)
        if widenings and not self.toolkit.deadline.expired():
            raise NearMiss(widenings[0])
        self._bound = trivial
        self._split = None
        self._root = None
        self._history = []
        search.open.clear()
        search.discard(trivial)

    def _closed(self, now: Progress) -> bool:
        return self._horizon.search.closes(now.bound)

    def outcome(self, interrupted: bool) -> Outcome:
        search, final = self._horizon.search, self.heartbeat()
        status: Status = "feasible" if search.incumbent else "unknown"
        stopped_by: StoppedBy
        if self._closed(final):
            status, stopped_by = ("optimal", "gap") if search.incumbent else ("infeasible", "exhausted")
        elif self.toolkit.deadline.expired():
            stopped_by = "interrupt" if interrupted else "time_limit"
        elif self.toolkit.options.solve_limit and self.toolkit.solves_left() <= 0:
            stopped_by = "solve_limit"
        elif self._has_stalled():
            stopped_by = "size"
        elif not search.finished or isinstance(self._horizon, StreamedSearch):
            stopped_by = "node_limit"
        else:
            stopped_by = "exhausted" if self.toolkit.options.branch_on == "binaries" else "numerics"
        statistics = replace(self.toolkit.settle_statistics())
        root = None if self._resumed else self._root  # an earlier run solved it, perhaps under other settings
        history = [*self._history, final]
        widening = self.toolkit.problem.widening
        outcome = Outcome(
            status, stopped_by, search.incumbent, final, root, statistics, history, widening, self._rests_on
        )
        states = list(map(self.toolkit.labeller.tree_name, range(len(self.toolkit.problem.states))))
        return replace(outcome, tree=self.toolkit.tree_log.finished(search), states=states)
