"""The Lagrangian relaxation (Phan, 2012; Gemine, Ernst, Louveaux and Cornélusse), maximised by a bundle method.

Every bound is a value of the dual function (`dual`). The bundle's model (`bundle`) only says where to evaluate it.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from instances.arrays import Floats
from instances.formulated.box import Box
from instances.formulated.problem import NO_BUS, Point
from relaxations.branch_flow.products import blended
from relaxations.branch_flow.recovery import VoltageRecovery
from relaxations.branch_flow.scores import add_angle_scores
from relaxations.conic.program import ConicProgram
from relaxations.contracts import Goal, Relaxed
from relaxations.forms.conic_relaxation import ACCURACY
from relaxations.forms.lagrangian.bundle import BundleModel, Solution, trimmed
from relaxations.forms.lagrangian.certificates import Certificates
from relaxations.forms.lagrangian.dual import Dualisation, Evaluation, dualised_cuts
from relaxations.parts import Setting

TOLERANCE = 5e-4  # a root's ascent ends when the model promises less than this share of the bound,
ROOT_SHARE, NODE_SHARE = 0.005, 0.1  # and any ascent only when it promises less than this share of the open gap
ROOT_STEPS = 100  # at most, unless even a node may take more
MOST_FAILURES = 3
MODEL_ACCURACY = 0.02  # of the harmless rise; a rougher solution would mislead the branching
SERIOUS, GOOD = 0.05, 0.5  # the share of its promise that a step must keep to move the centre, and to lengthen the next
FIRST_WEIGHT, LEAST_WEIGHT, MOST_WEIGHT = 1e-2, 1e-8, 1e3  # of the proximal term
PRECISION = 1e-8  # of a bound


@dataclass(frozen=True, eq=False)
class BundleState:
    dual: Floats
    factors: Floats  # of the aggregate; see `Solution`
    weight: float


@dataclass(eq=False)
class _Ascent:
    centre: Evaluation
    latest: Evaluation
    best: Evaluation
    factors: Floats
    weight: float
    solution: Solution | None = None
    misled: bool = False  # the model has promised far too much, so it keeps even the faint directions from now on


class LagrangianRelaxation:
    """With `hybrid`, the power subproblem is the whole network flow relaxation."""

    def __init__(self, setting: Setting, hybrid: bool) -> None:
        lifted, backend = setting.lifted, setting.backend
        self._lifted, self._backend, self._deadline = lifted, backend, backend.deadline
        self._steps = setting.bundle_steps
        self._dualisation = Dualisation(lifted, setting.cuts, hybrid)
        self._recovery = VoltageRecovery(lifted) if lifted.couplings else None  # a circuit's parts have no common angle
        self._model = BundleModel(self._dualisation, backend)
        plain = replace(setting, cuts=dualised_cuts(setting.cuts, hybrid))
        self._plain = LagrangianRelaxation(plain, hybrid=False) if hybrid else None

    @cached_property
    def certificates(self) -> Certificates:
        return Certificates(self._dualisation)

    def bound(self, box: Box, goal: Goal, state: BundleState | None) -> Relaxed:
        ascent = self._maximise(box, goal, state)
        state, bound = BundleState(ascent.centre.dual, trimmed(ascent.factors), ascent.weight), ascent.best.bound
        if self._backend.listener:
            self.certificates.bound(self._backend.listener, box, goal, ascent.best)
        if ascent.solution is None or bound == np.inf:
            return Relaxed(bound, box, state=state, doubtful=bound < goal.aim)
        return replace(self._relaxed(box, goal, ascent.best, ascent.solution), state=state)

    def _maximise(self, box: Box, goal: Goal, state: BundleState | None) -> _Ascent:
        at_root = state is None
        as_in_paper = at_root and not self._plain and len(self._lifted.problem.states) > 1
        program = self._dualisation.program(self._with_stated_limits(box) if as_in_paper else box, goal)
        if at_root and self._plain:
            # An ascent can stall short of its maximum. One that starts where LR's ended cannot end under it.
            plain = self._plain._maximise(box, goal, None)
            dual = self._dualisation.adopted(self._plain._dualisation, plain.best.dual)
            state = BundleState(dual, trimmed(plain.factors), plain.weight)
        ascent = self._start(program, goal, state)
        if self._plain and ascent.best.bound < goal.aim:
            # At zero multipliers the hybrid is NFR: a cheap solve that closes many nodes, and a floor for the rest.
            alone = self._dualisation.flows_alone(program, self._backend, ACCURACY * goal.allowance)
            ascent.best = _better(ascent.best, alone)
        self._ascend(ascent, program, goal, at_root)
        return ascent

    def _with_stated_limits(self, box: Box) -> Box:
        """Undoes what propagation inferred about the powers, so that a horizon's root is the plain SDP's dual."""
        problem, lower, upper = self._lifted.problem, box.lower.copy(), box.upper.copy()
        inferred = np.flatnonzero(~problem.binary & ~problem.linking & (problem.bus != NO_BUS))
        lower[inferred], upper[inferred] = problem.lower[inferred], problem.upper[inferred]
        return Box(lower, upper)

    def _start(self, program: ConicProgram, goal: Goal, state: BundleState | None) -> _Ascent:
        """From the parent's multipliers, or else from IPOPT's."""
        dualisation, incumbent = self._dualisation, goal.incumbent
        if state is None:
            flat = np.ones(self._lifted.grid.size, dtype=np.complex128)
            voltage = self._lifted.space.voltages(incumbent) if incumbent else flat
            mean = dualisation.monomials.vector(voltage)
            factors = np.pad(mean, ((0, 0), (1, 0)), constant_values=1.0)[:, :, None]
            state = BundleState(dualisation.start(incumbent), factors, FIRST_WEIGHT)
        centre = dualisation.evaluate(program, state.dual) or dualisation.evaluate(program, dualisation.start(None))
        assert centre  # zero multipliers always have a value
        return _Ascent(centre, centre, centre, state.factors, min(state.weight, FIRST_WEIGHT))

    def _ascend(self, ascent: _Ascent, program: ConicProgram, goal: Goal, at_root: bool) -> None:
        self._model.load(program)
        failures = 0
        for count in range(max(ROOT_STEPS, self._steps) if at_root else self._steps):
            # A root takes one step in any case, so that it has a relaxed point to report.
            closed = ascent.best.bound >= goal.aim and (count > 0 or not at_root or ascent.best.bound == np.inf)
            if closed or failures >= MOST_FAILURES or self._deadline.expired():
                return
            accuracy = MODEL_ACCURACY * _harmless(ascent.best.bound, goal, at_root)
            dual, solution = self._model.step(ascent.centre, ascent.latest, ascent.factors, ascent.weight, accuracy)
            latest = trial = None if dual is None else self._dualisation.evaluate(program, dual)
            if latest and latest.bound < goal.target:
                trial = _better(latest, self._dualisation.with_box_priced(program, latest))
            ascent.best = _better(ascent.best, trial)
            if latest is None or trial is None or solution is None:
                ascent.weight, failures = 10 * ascent.weight, failures + 1
                continue
            ascent.latest, ascent.solution = latest, solution
            if _settle(ascent, trial, solution, _harmless(ascent.best.bound, goal, at_root)):
                return

    def _relaxed(self, box: Box, goal: Goal, best: Evaluation, solution: Solution) -> Relaxed:
        dualisation, monomials, space = self._dualisation, self._dualisation.monomials, self._lifted.space
        values = dualisation.expansion @ monomials.bilinear(solution.factors, solution.factors).sum(axis=1)
        values[space.x] = solution.powers[space.x]
        point, room = Point(values[space.x], monomials.leading_voltage(solution.factors)), goal.target - best.bound
        if self._recovery:
            point = self._recovery.point(values)
        if room <= 0:
            return Relaxed(best.bound, box, point)
        scores, values = self._scores(box, values, best, room), values[: space.size]
        add_angle_scores(self._lifted, box, values, scores)
        narrowed = shrunk = replace(best.power, bound=best.bound).shrink(box, goal.target)
        if room < np.inf:
            own, centre, reach = monomials.coordinates, best.voltage.centre, best.voltage.reach(room)
            if (centre - reach > box.lower[own]).any() or (centre + reach < box.upper[own]).any():
                narrowed = narrowed.narrowed(own.ravel(), (centre - reach).ravel(), (centre + reach).ravel())
        if self._backend.listener and narrowed is not box:
            self.certificates.limits(self._backend.listener, box, goal, best, shrunk, narrowed)
        doubtful = room < PRECISION * abs(best.bound)
        return Relaxed(best.bound, narrowed, point, np.clip(values, box.lower, box.upper), scores, doubtful=doubtful)

    def _scores(self, box: Box, values: Floats, best: Evaluation, room: float) -> Floats:
        """Blames each bus for the variance of its voltage in the aggregate.

        That variance can turn freely between e and f, so it goes to whichever has more room, not to where it lies.
        """
        dualisation, products, size = self._dualisation, self._dualisation.products, len(box.lower)
        parts, squares = (index[products.squares].reshape(2, -1) for index in (products.first, products.columns))
        # More than the box can hold is the solver's noise, which a thin box's large multiplier would magnify.
        variance = np.clip(values[squares] - values[parts] ** 2, 0.0, box.width[parts] ** 2 / 4).sum(axis=0)
        prices = np.zeros(size)
        prices[dualisation.monomials.coordinates.ravel()] = best.dual[dualisation.secant_rows]
        errors, worth = variance * products.stiffness[: len(variance)], variance * prices[parts].sum(axis=0)
        if worth.sum() > 0.05 * room:  # less may be the noise of an interior-point solver
            errors = blended(errors, worth)
        scores, shares = np.zeros(size), products.room(box, values)[parts] + 1e-300
        # The last term keeps the node divisible when the ascent has stopped short with an aggregate of rank one.
        scores[parts] = errors * shares / shares.sum(axis=0) + 1e-6 * box.width[parts] ** 2
        return scores


def _settle(ascent: _Ascent, trial: Evaluation, solution: Solution, harmless: float) -> bool:
    """Adapts the centre, model and weight after a step. True if further steps promise less than `harmless`."""
    promised, gained = solution.promise - ascent.centre.bound, trial.bound - ascent.centre.bound
    # A heavy weight hides what longer steps would gain.
    settled = solution.promise + solution.drag - ascent.best.bound < harmless and ascent.weight <= FIRST_WEIGHT
    if gained > SERIOUS * promised:
        ascent.centre = trial
    ascent.misled |= gained < GOOD * promised
    ascent.factors = solution.factors if ascent.misled else trimmed(solution.factors)
    if gained > GOOD * promised or promised < harmless:
        ascent.weight = max(ascent.weight / 5, LEAST_WEIGHT)
    elif gained < 0:
        ascent.weight = min(ascent.weight * 2, MOST_WEIGHT)
    return settled


def _better(one: Evaluation, other: Evaluation | None) -> Evaluation:
    return other if other and other.bound > one.bound else one


def _harmless(bound: float, goal: Goal, at_root: bool) -> float:
    """A rise of the bound that is not worth another step."""
    gap = abs(goal.aim - bound) if goal.aim < np.inf else 0.05 * abs(bound) + 1e-9
    if not at_root:
        return NODE_SHARE * gap
    return min(max(min(ROOT_SHARE * gap, TOLERANCE * abs(bound)), 0.1 * goal.allowance), NODE_SHARE * gap)
