"""Picks the parts of the engine by option, and keeps them for the life of a process."""

import math
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import cache, cached_property, partial
from typing import Any

import numpy as np

from heuristics.controls import ControlSearch
from heuristics.diving import LoneState
from heuristics.ipopt import Ipopt
from heuristics.rounding import Heuristic, RoundAndRepair
from heuristics.scheduling import ScheduleSearch
from instances.arrays import Floats, Indices
from instances.check.feasibility import check_solution
from instances.deadline import Deadline, end_if_abandoned
from instances.errors import InputError
from instances.formulated.box import Box, Space
from instances.formulated.problem import NO_BUS, Point, Problem
from instances.formulation import Formulation
from instances.physics.network import Network
from instances.translation import to_solution
from relaxations.branch_flow.lifted import Lifted
from relaxations.conic.kernel.indefinite import kernel_algebra
from relaxations.contracts import Relaxation, Tightener
from relaxations.forms.conic_relaxation import ConicRelaxation
from relaxations.forms.enclosure import EnclosingSdp
from relaxations.forms.separation import WithCuts
from relaxations.parts import Setting
from relaxations.tightening.auxiliary import AuxiliarySdpTightener, tighten_as_in_paper
from relaxations.tightening.fbbt import LinearPropagator, NetworkPropagator
from relaxations.tightening.obbt import Obbt
from relaxations.tightening.own import own_tightener
from relaxations.tightening.rounds import CutoffTightener
from relaxations.tightening.strengthening import StrengtheningTightener
from relaxations.tightening.switches import with_switch_fixing
from sbb.options import Options
from sbb.outcome import Activity, Statistics
from sbb.search.audit import Audit
from sbb.search.batching import EarlyPropagation
from sbb.search.branching import BranchingSetting
from sbb.search.control_branching import after_reconfiguration
from sbb.search.decisions import Decisions
from sbb.search.engine import Engine
from sbb.search.labels import Labeller
from sbb.search.look_ahead import LookAhead
from sbb.search.near_miss import NearMissWatch
from sbb.search.observers import Observer, counting, tracing
from sbb.search.recorder import Recorder
from sbb.search.selection import BestBound
from sbb.search.settings import DEFAULT_SETTINGS, SearchSettings
from sbb.search.tree_log import TreeLog


@dataclass(frozen=True, eq=False)
class Job:
    """All that a worker needs to rebuild the parts."""

    formulation: Formulation
    options: Options
    heuristics: bool = True  # tests turn them off, because an early optimum hides invalid bounds
    journaled: bool = False  # whether inferences are recorded for a proof
    settings: SearchSettings = DEFAULT_SETTINGS


class Toolkit:
    def __init__(self, job: Job, deadline: Deadline | None = None) -> None:
        self.job, self.options, self.problem = job, job.options, job.formulation.problem
        self.settings = job.settings
        options = job.options
        self.registry = registry = options.registry
        networks = self.problem.on_circuit().states.networks
        needed = any(map(registry.relaxations[options.relaxation].needs_voltages, networks))
        if needed and options.branch_on == "flow":
            raise InputError(
                f"{options.relaxation} cannot converge on a meshed network by branching on flows; use auto."
            )
        self.voltages = needed or options.branch_on == "voltage"
        self.deadline, self.statistics = deadline or Deadline(), Statistics()
        # A single state needs so few local solves that the short cut would not repay its set-up.
        short_cut = len(self.problem.states) > 1 and self.settings.dense_barrier
        solver = registry.local_solver(options.local_solver)
        self._algebra = algebra = kernel_algebra() if self.settings.newton_steps else None
        self.ipopt = Ipopt(self.deadline, enabled=job.heuristics, short_cut=short_cut, solver=solver, algebra=algebra)
        self.backend = registry.backend_for(options.relaxation, options.backend).build(self.deadline)
        self.sdp_backend = registry.backend_for_sdp(options.backend).build(self.deadline)
        self.simplex = registry.backends["highs"].build(self.deadline)
        self.labeller = Labeller(job.formulation)
        self.tree_log = TreeLog(lambda scope, coordinate: self.tree(scope).space.label(coordinate))
        self.observers: list[Observer] = [self.tree_log]  # of every tree; add to them before the first engine is built
        self.audit = (
            Audit(options, lambda scope: self.tree(scope).space, self.labeller) if options.trusted_plugins else None
        )
        if self.audit:
            self.observers.append(self.audit)
        self.recorder = Recorder(self.voltages) if job.journaled else None
        if self.recorder:
            self.observers.append(self.recorder)
            self.backend.listener = self.sdp_backend.listener = self.recorder.hear
        self.map: Callable[..., Iterator[tuple[int, Any]]] = self._map_here  # a `Dispatcher` puts its own in its place
        self._trees: dict[int | None, TreeParts] = {}
        self._twins: dict[tuple[Network, int, bytes], Lifted] = {}  # by network, number of variables, and controls

    def tree(self, scope: int | None) -> "TreeParts":
        end_if_abandoned()
        if scope not in self._trees:
            self._trees[scope] = TreeParts(self, scope)
        return self._trees[scope]

    def release(self, state: int) -> None:
        """Frees a state's parts. They take megabytes, and are built again if they are asked for."""
        self._trees.pop(state, None)

    def lifted_state(self, space: Space) -> Lifted:
        """States of one shape share all that depends on their network, unless switches tie that to their injections."""
        problem = space.problem
        if problem.controls and problem.controls.switchings:
            return Lifted(space)
        levels = np.flatnonzero(problem.sets_network)
        shape = space.grid, problem.size, np.array([levels, problem.lower[levels], problem.upper[levels]]).tobytes()
        lifted = Lifted(space, self._twins.get(shape))
        self._twins.setdefault(shape, lifted)
        return lifted

    def solve_alone(self, states: Sequence[LoneState]) -> list[Point | None]:
        points = dict(self.map(_solve_alone, states))
        return [points.get(index) for index in range(len(states))]

    def _map_here(self, task: Callable[..., Any], arguments: Sequence[tuple[Any, ...]]) -> Iterator[tuple[int, Any]]:
        return enumerate(task(self, *own) for own in arguments)

    def use_threads(self, count: int) -> None:
        self.backend.threads = self.sdp_backend.threads = count
        if self._algebra:
            self._algebra.threads = count

    def verify(self, point: Point) -> float:
        """The cost of a point of the horizon, or +inf if it fails the public feasibility check."""
        formulation = self.job.formulation
        base = min(formulation.base, formulation.instance.base_mva)
        verdict = check_solution(formulation.instance, to_solution(formulation, point, flows=False), base)
        if self.audit and verdict.feasible:
            self.audit.note(None, point)
        return verdict.cost if verdict.feasible else math.inf

    def solves_left(self) -> int:
        """Under a limit on solves. It changes nothing, since the kernel's threads ask it too."""
        unsettled = self.backend.solves + self.sdp_backend.solves + self.simplex.solves
        return (self.options.solve_limit or 0) - self.statistics.convex_solves - unsettled

    def settle_statistics(self) -> Statistics:
        """Moves the solvers' counters into `statistics`."""
        statistics = self.statistics
        for backend in (self.backend, self.sdp_backend, self.simplex):
            if backend.solves:
                statistics.add(
                    Statistics(convex_solves=backend.solves, convex_seconds=backend.seconds, **backend.counts)
                )
                backend.counts.clear()
                backend.solves, backend.seconds = 0, 0.0
        statistics.local_solves += self.ipopt.solves
        statistics.local_seconds += self.ipopt.seconds
        self.ipopt.solves, self.ipopt.seconds = 0, 0.0
        return self.statistics

    @contextmanager
    def timed(self, activity: Activity) -> Iterator[None]:
        """Counts the seconds inside the block as that activity's, and for tightening the convex solves too."""
        end_if_abandoned()
        started, solves = time.perf_counter(), self.settle_statistics().convex_solves
        yield
        vars(self.statistics)[f"{activity}_seconds"] += time.perf_counter() - started
        if activity == "tightening":
            self.statistics.tightening_solves += self.settle_statistics().convex_solves - solves

    def take_statistics(self) -> Statistics:
        """The counts since the last call."""
        taken = replace(self.settle_statistics())
        vars(self.statistics).update(vars(Statistics()))  # in place, because the engines hold it
        return taken


def _solve_alone(toolkit: Toolkit, state: int, seed: Point, box: Box, linear: Floats) -> Point | None:
    return toolkit.ipopt.solve(toolkit.tree(state).problem, seed, box, linear)


class TreeParts:
    """For one state, or for the whole horizon. Each part is built on first use."""

    def __init__(self, toolkit: Toolkit, scope: int | None) -> None:
        self._toolkit, self._scope = toolkit, scope
        self.problem: Problem = toolkit.problem if scope is None else toolkit.problem.alone(scope)
        if toolkit.recorder:
            toolkit.recorder.enrol(self.space, scope)

    @cached_property
    def space(self) -> Space:
        space = Space(self.problem)
        space.label = cache(partial(self._toolkit.labeller.label, space, self._scope))
        return space

    @cached_property
    def lifted(self) -> Lifted:
        return Lifted(self.space) if self._scope is None else self._toolkit.lifted_state(self.space)

    @cached_property
    def propagate(self) -> NetworkPropagator:
        return NetworkPropagator(self.lifted, self._toolkit.voltages)

    @cached_property
    def watch_network(self) -> NearMissWatch:
        return NearMissWatch(self.problem, self.propagate, self.space.whole())

    @cached_property
    def sdp(self) -> EnclosingSdp:
        kit = self._toolkit
        options = kit.options
        # Under `cutoff` the SDP is another relaxation's helper, at its full strength.
        helps = options.relaxation != "sdp" and options.tighten == "cutoff"
        cuts = frozenset(kit.registry.cuts_for("sdp", None) if helps else options.cuts_in_force)
        return EnclosingSdp(self.lifted, kit.voltages, cuts, kit.sdp_backend, kit.settings.tightening.shared_bus_caps)

    @cached_property
    def obbt(self) -> Obbt:
        return Obbt(self.sdp, self.propagate)

    @cached_property
    def repair(self) -> RoundAndRepair:
        return RoundAndRepair(self.problem, self._toolkit.ipopt, LinearPropagator.of(self.problem))

    @cached_property
    def heuristic(self) -> Heuristic:
        kit = self._toolkit
        rest: Heuristic = self.repair
        if self._scope is None and kit.job.formulation.scheduled_devices():
            rest = ScheduleSearch(
                kit.job.formulation, rest, kit.ipopt, kit.solve_alone if kit.settings.diving else None
            )
        controls = self.problem.controls
        if controls:
            rest = ControlSearch(self.problem, controls, rest, kit.ipopt, kit.settings.switch_kicks)
        return self._extended(rest)

    def _extended(self, heuristic: Heuristic) -> Heuristic:
        """With the user's own heuristics round it."""
        for part in self._toolkit.registry.heuristics.values():
            heuristic = part.build(self.space, heuristic)
        return heuristic

    @cached_property
    def observers(self) -> list[Observer]:
        kit = self._toolkit
        return [counting(kit.statistics), tracing(self.space), self.selection.observe, *kit.observers]

    @cached_property
    def selection(self) -> BestBound:
        kit = self._toolkit
        return kit.registry.node_selections[kit.options.node_selection].build(self.space)

    @cached_property
    def relaxation(self) -> Relaxation:
        kit = self._toolkit
        if kit.options.relaxation == "sdp":  # the tightener shares it
            return self.sdp
        return kit.registry.relaxations[kit.options.relaxation].build(self._setting)

    @cached_property
    def engine(self) -> Engine:
        kit = self._toolkit
        options = kit.options
        look_ahead = LookAhead(self.relaxation, self.propagate)
        branching = BranchingSetting(self.space, self._splittable(), options.seed, look_ahead)
        return Engine(
            space=self.space,
            propagate=EarlyPropagation(self.watch_network.around(self.propagate)),
            relaxation=self._with_cuts(self.relaxation),
            tightener=after_reconfiguration(self.problem, self._tightener()),
            # A state's tree needs no local search over its controls, because pricing has done that.
            heuristic=self.heuristic
            if self._scope is None or not self.problem.controls
            else self._extended(self.repair),
            decisions=self._decisions(),
            rule=kit.registry.rule_for(options.relaxation, options.tighten, options.branching).build(branching),
            deadline=kit.deadline,
            observers=self.observers,
            timed=kit.timed,
            settings=kit.settings,
            verify=kit.verify if self._scope is None else self._cost,
        )

    def _cost(self, point: Point) -> float:
        """Of a state's point, which the heuristic has checked."""
        if self._toolkit.audit:
            self._toolkit.audit.note(self._scope, point)
        return self.problem.cost(point.x)

    def first_box(self) -> Box | None:
        """Holds every feasible point, whatever the target and the prices; None if there is none."""
        # Limits travel one branch a pass, and a feeder can be as deep as it is large.
        whole, buses = self.space.whole(), max(network.size for network in self.problem.states.networks)
        first = box = self.propagate(whole, passes=min(30 + 4 * buses, 400))
        if box is None:
            self.watch_network.examine(whole)
        if box and self._toolkit.options.tighten == "paper" and len(self.problem.states) == 1:
            first = tighten_as_in_paper(self.lifted, box, self.obbt.sweep, self._toolkit.voltages)
        if self._toolkit.recorder:
            self._toolkit.recorder.first_boxes(self.space, whole, box, first)
        return first

    @property
    def _setting(self) -> Setting:
        kit = self._toolkit
        options = kit.options
        return Setting(self.lifted, kit.backend, kit.voltages, frozenset(options.cuts_in_force), options.bundle_steps)

    def _decisions(self) -> Decisions | None:
        decisions = None if self._scope is None else Decisions.of(self.problem)
        return decisions if decisions and self._toolkit.settings.decisions_first else None

    def _with_cuts(self, relaxation: Relaxation) -> Relaxation:
        generators = self._toolkit.registry.cut_generators
        if not generators:
            return relaxation
        assert isinstance(relaxation, ConicRelaxation)  # the options have seen to that
        audit = self._toolkit.audit
        assert audit
        separators = [audit.watching(name, self._scope, part.build(self.space)) for name, part in generators.items()]
        return WithCuts(relaxation, separators)

    def _tightener(self) -> Tightener | None:
        tighten = self._toolkit.options.tighten
        if tighten not in ("cutoff", "self"):
            return None
        settings = self._toolkit.settings.tightening
        if self._toolkit.options.relaxation == "sdp":
            is_state = self._scope is not None
            rounds = CutoffTightener(self.sdp, self.obbt.sweep, settings, is_state)
            rest: Tightener = rounds
            if "injection-caps" in self.sdp.families:  # an enclosure serves only those
                rest = StrengtheningTightener(self.sdp, rounds, settings, is_state)
            # Fixing a switch is a decision, like a branch on it, and may leave a box that is only just empty.
            watched = Obbt(self.sdp, self.watch_network.around(self.propagate))
            return with_switch_fixing(self.problem, watched.sweep, rest, settings)
        if tighten == "self":
            return own_tightener(self.relaxation, self._setting, self.propagate, settings)
        return AuxiliarySdpTightener(self.sdp, self.obbt.sweep, self._toolkit.voltages, settings)

    def _splittable(self) -> Indices:
        space, options = self.space, self._toolkit.options
        if options.branch_on == "binaries":
            return space.x[:0]
        flows = [space.x[self.problem.bus != NO_BUS], space.w, space.p_fr, space.q_fr, space.p_to, space.q_to]
        blocks = [space.e, space.f] if self._toolkit.voltages else flows
        every_angle = self._toolkit.registry.relaxations[options.relaxation].branches_on == "flow and angle"
        return np.concatenate([*blocks, space.angle[space.grid.edges.angle_limited | every_angle]])
