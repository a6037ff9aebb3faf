"""The Lagrangian relaxation (Phan, 2012; Gemine, Ernst, Louveaux and Cornélusse), maximised by a bundle method."""

import os
from dataclasses import dataclass, replace

import numpy as np

from instances.arrays import Floats
from instances.box import Box
from instances.deadline import Deadline
from instances.problem import Point
from relaxations.conic import Backend, ConicProgram
from relaxations.contracts import Goal, Relaxed
from relaxations.lagrangian.bundle import BundleModel, Step
from relaxations.lagrangian.dual import Dualisation, Evaluation
from relaxations.lifted import Lifted
from relaxations.scores import add_angle_scores

E = lambda k, d: float(os.environ.get(k, d))
FIRST_WEIGHT = E("W0", 1e-2)
THOROUGH_CALLS = 2


@dataclass(frozen=True, eq=False)
class BundleState:
    dual: Floats
    factors: Floats
    weight: float
    calls: int


class LagrangianRelaxation:
    def __init__(self, lifted: Lifted, backend: Backend, deadline: Deadline, hybrid: bool) -> None:
        self._lifted, self._deadline = lifted, deadline
        self._dualisation = Dualisation(lifted, hybrid)
        self._model = BundleModel(self._dualisation, backend)

    def bound(self, box: Box, goal: Goal, state: BundleState | None) -> Relaxed:
        program = self._dualisation.program(box, goal)
        centre, state = self._start(program, goal, state)
        best, latest, solved = centre, centre, Step()
        factors, weight = state.factors, min(state.weight * E("WC", 1), FIRST_WEIGHT)
        thorough = state.calls < THOROUGH_CALLS
        share = E("S0", 0.002) if thorough else E("S1", 0.1)
        self._model.load(program)
        settled, failures = False, 0
        for it in range(int(E("IT0", 100) if thorough else E("IT1", 15))):
            if best.bound >= goal.target or self._deadline.expired() or settled or failures > 2:
                break
            gap = min(goal.target - best.bound, abs(best.bound) + 1e-9) if goal.target < np.inf else 0.05 * abs(best.bound) + 1e-9
            enough = max(share * gap, E("AL", 0.02) * goal.allowance * thorough)
            step = self._model.step(centre, latest, factors, weight, E("ACC", 0.1) * enough)
            trial = None if step.dual is None else self._dualisation.evaluate(program, step.dual)
            if trial and trial.bound > best.bound:
                best = trial
            if trial is None or step.factors is None:
                weight, failures = weight * 10, failures + 1
                continue
            solved, factors, latest = step, step.factors, trial
            promised, gained = step.promise - centre.bound, trial.bound - centre.bound
            if E("V", 0): print(f"{it:3} {centre.bound:14.4f} prom {promised:10.3e} gain {gained:10.3e} w {weight:8.1e} r {factors.shape[2]} enough {enough:.2e}")
            if gained > E("SER", 0.05) * promised:
                centre = trial
            settled = step.promise - best.bound < enough and weight <= FIRST_WEIGHT
            if gained > E("GOOD", 0.5) * promised or promised < enough:
                weight = max(weight / E("DN", 5), 1e-8)
            elif gained < -E("BAD", 0) * promised:
                weight = min(weight * E("UP", 2), 1e3)
        state = BundleState(best.dual, factors, weight, state.calls + 1)
        if solved.powers is None or best.bound >= goal.target:
            return Relaxed(best.bound, box, state=state, doubtful=best.bound < goal.target)
        return replace(self._relaxed(box, goal, best, solved), state=state)

    def _start(self, program: ConicProgram, goal: Goal, state: BundleState | None) -> tuple[Evaluation, BundleState]:
        dualisation, monomials = self._dualisation, self._dualisation.monomials
        if state and (inherited := dualisation.evaluate(program, state.dual)):
            return inherited, state
        centre = dualisation.evaluate(program, dualisation.start(goal.incumbent)) if goal.incumbent else None
        centre = centre or dualisation.evaluate(program, np.zeros(program.shape.rows))
        assert centre
        mean = monomials.vector(goal.incumbent.voltage if goal.incumbent else np.ones(self._lifted.grid.size) + 0j)
        factors = np.pad(mean, ((0, 0), (1, 0)), constant_values=1.0)[:, :, None]
        return centre, BundleState(centre.dual, factors, FIRST_WEIGHT, 0)

    def _relaxed(self, box: Box, goal: Goal, best: Evaluation, step: Step) -> Relaxed:
        assert step.factors is not None and step.powers is not None
        dualisation, monomials, space = self._dualisation, self._dualisation.monomials, self._lifted.space
        values = dualisation.expansion @ monomials.bilinear(step.factors, step.factors).sum(axis=1)
        values[space.x] = step.powers[space.x]
        prices = np.zeros(len(dualisation.products.columns))
        scores = dualisation.products.scores(box, values, prices)
        scores[space.e] += 1e-6 * box.width[space.e] ** 2
        scores[space.f] += 1e-6 * box.width[space.f] ** 2
        values = values[: space.size]
        add_angle_scores(self._lifted, box, values, scores)
        narrowed = replace(best.power, bound=best.bound).shrink(box, goal.target)
        if goal.target < np.inf:
            middle, reach = best.voltage.centre.ravel(), best.voltage.reach(goal.target - best.bound).ravel()
            own = monomials.coordinates.ravel()
            if (middle - reach > box.lower[own]).any() or (middle + reach < box.upper[own]).any():
                narrowed = narrowed.narrowed(own, middle - reach, middle + reach)
        if narrowed.is_empty():
            return Relaxed(goal.target, box)
        point = Point(values[space.x], monomials.leading_voltage(step.factors))
        return Relaxed(best.bound, narrowed, point, np.clip(values, box.lower, box.upper), scores)
