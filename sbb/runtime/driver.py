"""Sets up what surrounds a search: its limits, Ctrl-C, workers, checkpoint and proof."""

import time
from collections.abc import Callable
from contextlib import closing
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING

from threadpoolctl import threadpool_limits

from instances.deadline import Deadline
from instances.errors import InputError
from instances.formulated.disaggregation import rewards_losses
from instances.formulated.problem import Point
from instances.formulation import Formulation
from sbb.decomposition.memory import Memory
from sbb.options import Options
from sbb.outcome import Outcome, Progress
from sbb.runtime.budget import Budget
from sbb.runtime.checkpoint.continuity import NOT_ASKED_FOR, journal_for, saved_search
from sbb.runtime.lock import exclusive_use
from sbb.runtime.proof.destination import Destination
from sbb.runtime.proof.journal import Journal
from sbb.runtime.run import Run, Subset, is_split
from sbb.runtime.watch import OverdueError, Watch
from sbb.runtime.workers.local import LocalWorkers
from sbb.runtime.workers.pool import core_count
from sbb.search.dispatcher import Dispatcher
from sbb.search.executor import Executor, NoWorkers
from sbb.search.near_miss import NearMiss, despite_near_misses
from sbb.search.settings import DEFAULT_SETTINGS, SearchSettings
from sbb.search.toolkit import Job, Toolkit

if TYPE_CHECKING:
    from sbb.runtime.checkpoint.records import Checkpoint

LARGEST_FOR_WORKERS = 4_000_000  # of `Problem.local_size`, unless they are asked for; each holds a copy of the problem
WORKERS_AFTER = 0.7  # seconds; starting them takes about as long, so a shorter run gains nothing
WORKERS_AT_ONCE_FROM = 5_000  # of `Problem.local_size`; they then load while a split search looks for its first point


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
                # The next attempt goes on from the checkpoint that this one left.
                saved = _with_same_outages(saved_search(options), formulation, subset)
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


def _restated(
    formulation: Formulation, options: Options, settings: SearchSettings, saved: "Checkpoint | None"
) -> Formulation:
    """In the variables that suit the search. A saved one goes on in those that its boxes and its journal speak of."""
    problem = formulation.problem
    ranks = settings.fleets
    disaggregates = is_split(problem, options) and rewards_losses(problem) and settings.disaggregation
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
    def set_up() -> Run:
        executor.size()  # starts the workers that are due
        toolkit = Toolkit(job, watch.deadline)
        toolkit.use_threads(job.options.workers or core_count())
        return Run(Dispatcher(toolkit, executor), traced, started, on_progress, journal, saved, subset)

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
    problem = job.formulation.problem
    is_too_large = options.workers is None and problem.local_size > LARGEST_FOR_WORKERS
    if options.workers == 1 or options.solve_limit or is_too_large:
        return NoWorkers()
    is_large = is_split(problem, options) and problem.local_size >= WORKERS_AT_ONCE_FROM
    return LocalWorkers(job, options.workers, delay=0.0 if options.workers or is_large else WORKERS_AFTER)
