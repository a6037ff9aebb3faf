"""The Lagrangian dual function: the value of a power subproblem plus that of a voltage subproblem per state.

Dualised are the power balances, the limits on |V|², (x − l)·(x − u) ≤ 0 for each e and f, ratings as
Re(conj(ν)·S) ≤ |ν|·rate, current and angle limits, and any cuts. All are quadratic in the voltages and linear in
the powers.

The power subproblem is a convex program: the devices' rows or, in the hybrid, the whole network flow relaxation. A
dual vector holds its multipliers too, so that its value is certified like that of any other program.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from instances.arrays import Floats
from instances.formulated.box import Box
from instances.formulated.problem import Point
from relaxations.branch_flow import cuts
from relaxations.branch_flow.lifted import Lifted
from relaxations.branch_flow.products import VoltageProducts
from relaxations.conic.assembly import Assembly, Cone, Form, Patch, Rows, select, stacked
from relaxations.conic.backend import Backend
from relaxations.conic.certificate import ROUNDING, Certificate, certify
from relaxations.conic.program import Answer, ConicProgram, sum_by
from relaxations.contracts import Goal
from relaxations.forms.lagrangian.monomials import Monomials
from relaxations.forms.lagrangian.trust_region import ShellMinimum, minimise_on_shell
from relaxations.forms.nfr import NetworkFlowModel

LARGEST_MULTIPLIER = 1e30  # so that no power of it in the voltage subproblem overflows


@dataclass(frozen=True, eq=False)
class Evaluation:
    bound: float  # safe; +inf if the box is empty
    dual: Floats
    power: Certificate
    voltage: ShellMinimum


class Dualisation:
    """One program of all the rows. Its variables are those of the power subproblem, then the voltages' monomials."""

    def __init__(self, lifted: Lifted, families: frozenset[str], hybrid: bool) -> None:
        self.lifted, space = lifted, lifted.space
        self.flows = NetworkFlowModel(lifted, families) if hybrid else None
        self.products = self.flows.products if self.flows else VoltageProducts(lifted)
        self.monomials = Monomials(self.products)
        self.expansion, self.powers = self.monomials.expansion(), self.products.variables
        kept = select(space.x, self.powers)
        self._substitution = sparse.hstack([kept.T @ kept, self.expansion], format="csr")

        self.unexpanded: dict[Rows, Rows] = {}  # each dualised block, as it is on the space's own coordinates

        w, terminals = lifted.form((space.w, 1)), lifted.terminals
        self._current_limited = np.flatnonzero(np.isfinite(terminals.current_rate))
        squared_rate = terminals.current_rate[self._current_limited] ** 2
        self._balance = self._on_voltages(lifted.balance)
        self._magnitudes = self._on_voltages(_limits(w, w))
        family = ("current limits", {"terminals": self._current_limited})
        self._currents = self._on_voltages(
            Rows(Cone.NONNEGATIVE, [-terminals.current[self._current_limited]], squared_rate, family=family)
        )
        branch_rows = lifted.shared(cuts.branch_rows, dualised_cuts(families, hybrid))
        loss_caps, self._angles, self._ratings, *others = map(self._on_voltages, branch_rows)
        self._secants = self._on_voltages(self.products.secants(self.monomials.coordinates.ravel()))
        shells = self.monomials.shells
        total = select(np.repeat(np.arange(shells), len(space.w) // shells), shells).T.tocsr() @ w
        self._shells = self._on_voltages(_limits(total, total))
        self.box_rows = (self._magnitudes, self._shells)  # they only restate the box
        blocks = [
            self._balance,
            self._magnitudes,
            self._currents,
            self._ratings,
            self._angles,
            loss_caps,
            *others,
            self._secants,
            self._shells,
            *map(self._on_voltages, lifted.couplings.rows if lifted.couplings else []),
        ]

        enforced = np.zeros(self.powers + len(self.monomials), dtype=bool)
        enforced[space.x] = True
        self._common = [*blocks, *lifted.device_rows]  # the rows that LR and the hybrid both have
        if self.flows:
            enforced[: self.powers] = self.flows.assembly.shape.enforced
            blocks += self.flows.assembly.blocks
        else:
            blocks += lifted.device_rows
        self.assembly = Assembly(blocks, enforced)
        self.shell_rows, self.secant_rows = self.assembly.rows_of(self._shells), self.assembly.rows_of(self._secants)

    def _on_voltages(self, rows: Rows) -> Rows:
        expanded = replace(rows, terms=[term @ self._substitution[: term.shape[1]] for term in rows.terms])
        self.unexpanded[expanded] = rows
        return expanded

    def program(self, box: Box, goal: Goal) -> ConicProgram:
        """The monomials are held at zero, so a certificate of this program is one of the power subproblem."""
        box, zeros, problem = self.products.extended(box), np.zeros(len(self.monomials)), self.lifted.problem
        box = Box(np.concatenate([box.lower, zeros]), np.concatenate([box.upper, zeros]))
        return self.assembly.program(box, goal.linear, problem.quadratic, problem.constant)

    def evaluate(self, program: ConicProgram, dual: Floats) -> Evaluation | None:
        """None if the multipliers are not numbers of a usable size."""
        if dual.shape != program.offset.shape or not np.abs(dual).max() < LARGEST_MULTIPLIER:
            return None
        dual, shape = dual.copy(), program.shape
        dual[self.shell_rows] = 0.0  # the voltage subproblem keeps its shell
        power = certify(program, Answer(program.lower, dual))
        if power.dual is None or power.slopes is None:
            return None
        w = self.lifted.space.w.reshape(self.monomials.shells, -1)
        inner, outer = program.lower[w].sum(axis=1) * (1 - 1e-12), program.upper[w].sum(axis=1) * (1 + 1e-12)
        voltage = minimise_on_shell(*self.monomials.quadratic(power.slopes[self.powers :]), inner, outer)
        sizes = sum_by(shape.column, np.abs(program.entries * power.dual[shape.row]), shape.variables)[self.powers :]
        value = float(voltage.bound.sum() - ROUNDING * sizes.sum() * max(program.upper[w].max(), 1.0))
        if not np.isfinite(value):
            return None
        nothing = np.zeros_like(program.linear)
        costless = replace(program, linear=nothing, quadratic=nothing, constant=value)
        empty = certify(costless, Answer(program.lower, power.dual)).bound > 0
        bound = np.inf if empty else power.bound + value - ROUNDING * (abs(power.bound) + abs(value))
        return Evaluation(bound, power.dual, power, voltage)

    def with_box_priced(self, program: ConicProgram, first: Evaluation) -> Evaluation | None:
        """Raises all of a state's multipliers on the box by the best common step.

        A step that leaves the voltage subproblem slightly indefinite is charged over the whole shell. The ellipsoid
        round the box charges it far less once the box is small, and its multiplier is this step.
        """
        assert first.power.slopes is not None
        own = self.monomials.coordinates
        middle, half = (program.lower + program.upper)[own] / 2, (program.upper - program.lower)[own] / 2
        half, (matrix, vector) = np.maximum(half, 1e-5), self.monomials.quadratic(first.power.slopes[self.powers :])
        vector = half * (vector + np.einsum("tij,tj->ti", matrix, middle))
        outer = np.full(len(own), float(own.shape[1]))
        ball = minimise_on_shell(half[:, :, None] * matrix * half[:, None, :], vector, 0 * outer, outer)
        dual = first.dual.copy()
        dual[self.secant_rows] += (np.maximum(ball.shift, 0.0)[:, None] / half**2).ravel()
        return self.evaluate(program, dual)

    def flows_alone(self, program: ConicProgram, backend: Backend, accuracy: float) -> Evaluation | None:
        """The hybrid's value when no dualised row is priced, which is the network flow relaxation's bound."""
        assert self.flows
        own, kept = self.flows.assembly, slice(self.powers)
        box = Box(program.lower[kept], program.upper[kept])
        found = backend.solve(own.program(box, program.linear[kept], program.quadratic[kept]), accuracy).dual
        if found is None or len(found) != own.shape.rows:
            return None
        dual = np.zeros(program.shape.rows)
        for block in own.blocks:
            dual[self.assembly.rows_of(block)] = found[own.rows_of(block)]
        return self.evaluate(program, dual)

    def adopted(self, plain: "Dualisation", dual: Floats) -> Floats:
        """LR's dual vector as one of the hybrid, where it has at least the same value."""
        own = np.zeros(self.assembly.shape.rows)
        for block, theirs in zip(self._common, plain._common, strict=True):
            own[self.assembly.rows_of(block)] = dual[plain.assembly.rows_of(theirs)]
        return own

    def start(self, point: Point | None) -> Floats:
        """The dual vector that IPOPT's multipliers stand for; zero without them."""
        dual = np.zeros(self.assembly.shape.rows)
        if point is None or point.multipliers is None:
            return dual
        lifted, known, rows_of = self.lifted, point.multipliers, self.assembly.rows_of
        grid, edges, problem, vm = lifted.grid, lifted.edges, lifted.problem, np.maximum(np.abs(point.voltage), 1e-3)
        dual[rows_of(self._balance)] = np.concatenate([known.balance.real, known.balance.imag])
        if lifted.space.expanded is not lifted.space.problem:  # the other multipliers know no copies and no ties
            return dual
        dual[rows_of(self._magnitudes)] = np.concatenate([-known.vm, known.vm]) / np.tile(2 * vm, 2)
        limited, current_rate = self._current_limited, lifted.terminals.current_rate
        dual[rows_of(self._currents)] = known.current.ravel()[limited] / np.maximum(2 * current_rate[limited], 1e-4)
        flow, price = np.concatenate(grid.flows(point.voltage))[lifted.rated], known.rating.ravel()[lifted.rated]
        against = -price * np.exp(1j * np.angle(flow))
        dual[rows_of(self._ratings)] = np.column_stack([price, against.real, against.imag]).ravel()
        turning = (known.angle / (vm[edges.fr] * vm[edges.to]))[edges.angle_limited]
        dual[rows_of(self._angles)][: 2 * len(turning)] = np.concatenate([-turning, turning])
        equal = problem.row_lower == problem.row_upper
        sides = equal, np.isfinite(problem.row_lower) & ~equal, np.isfinite(problem.row_upper) & ~equal
        for block, side, sign in zip(lifted.device_rows, sides, (-1, -1, 1), strict=True):
            dual[rows_of(block)] = sign * known.rows[side]
        return dual


def dualised_cuts(families: frozenset[str], hybrid: bool) -> frozenset[str]:
    """The hybrid has the caps in its power subproblem, where they need no steps of the bundle."""
    return families & {"angle-cuts"} if hybrid else families


def _limits(form: Form, sums: Form) -> Rows:
    """A sum of coordinates lies between that of their lower limits and that of their upper limits."""

    def patch(box: Box) -> Patch:
        lower, upper = sums @ box.lower[: sums.shape[1]], sums @ box.upper[: sums.shape[1]]
        return [np.ones(2 * len(lower))], np.concatenate([-lower, upper])

    return Rows(Cone.NONNEGATIVE, [stacked([form, -form])], patch=patch)
