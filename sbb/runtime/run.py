"""Advances one search round by round, records its bounds, and gives the final verdict."""

import math
import time
from collections.abc import Callable
from dataclasses import replace
from typing import TYPE_CHECKING, NamedTuple

from instances.deadline import end_if_abandoned
from instances.formulated.problem import Point, Problem
from instances.model.instance import Instance
from sbb.decomposition.memory import Memory
from sbb.decomposition.outer_tree import SplitSearch
from sbb.decomposition.streaming.search import StreamedSearch, is_huge, suits_streaming
from sbb.options import Options
from sbb.outcome import Outcome, Progress, Root, Status, StoppedBy
from sbb.runtime.history import add_to_history
from sbb.runtime.proof.journal import Journal
from sbb.search.audit import require_no_cheaper_point
from sbb.search.dispatcher import Dispatcher
from sbb.search.horizon import HorizonSearch, WholeSearch
from sbb.search.near_miss import NearMiss, further_widenings, probe_binaries

if TYPE_CHECKING:
    from sbb.runtime.checkpoint.keeper import Keeper
    from sbb.runtime.checkpoint.records import Checkpoint


class Subset(NamedTuple):
    """For a search that states only some outages of an instance."""

    whole: Instance  # to which a checkpoint belongs
    accepts: Callable[[Point, float], bool]  # hears each new incumbent with its cost; the search ends if it says no


def is_split(problem: Problem, options: Options) -> bool:
    return options.split == "periods" and len(problem.states) > 1


class Run:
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
        split = is_split(toolkit.problem, toolkit.options)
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
