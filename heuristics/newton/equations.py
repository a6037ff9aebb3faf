"""The exact problem of `heuristics.nlp`, with its derivatives written out, so that it needs no set-up.

The power into one end of a branch is S = own + mutual, where own = conj(y_own)·n² and mutual = conj(y_mutual)·n·f·e^jθ.
Here n is |V| at that end, f is |V| at the far end, and θ is the angle between them. Derivatives of a branch end are
taken in the order (θ, n, f).
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from heuristics.layout import Layout
from instances.arrays import Complexes, Floats, Indices
from instances.formulated.problem import Problem
from instances.physics.network import Network


class Flows(NamedTuple):
    """At one point. All but the last two are by branch end."""

    own: Complexes
    mutual: Complexes
    near: Floats
    far: Floats
    vm: Floats  # by bus
    constraints: Floats


class Slopes(NamedTuple):
    of_power: Complexes  # by derivative and branch end
    of_limits: Floats  # by derivative and limit on a rating or a current
    of_equations: Floats  # the Jacobian's entries for the balances and the rows, at `Equations.jacobian_places`


class Equations:
    """Variables and constraints are in the order of the `Layout`. `grid` is the problem's, with its controls set."""

    def __init__(self, problem: Problem, grid: Network, layout: Layout) -> None:
        self.problem = problem
        self._grid = grid
        self._layout = layout
        buses, branches, edges = grid.size, len(grid.fr), grid.edges
        self._vm = vm = problem.size
        self._va = va = problem.size + buses
        self.variables = va + buses
        self._near = near = np.concatenate([grid.fr, grid.to])
        self._far = far = np.concatenate([grid.to, grid.fr])
        y_ff, y_ft, y_tf, y_tt = grid.branch_admittances
        self._own, self._mutual = np.conj(np.concatenate([y_ff, y_tt])), np.conj(np.concatenate([y_ft, y_tf]))
        self._ends = np.concatenate([layout.rated, layout.current_rated])
        self._is_current = np.arange(len(self._ends)) >= len(layout.rated)
        self._angle_fr, self._angle_to = edges.fr[layout.angle_limited], edges.to[layout.angle_limited]
        branch_of_edge = np.zeros(len(edges), dtype=np.intp)
        branch_of_edge[edges.of_branch] = np.arange(branches)
        self._angle_branch = branch_of_edge[layout.angle_limited]
        self._first_angle = 2 * buses + len(self._ends)
        self.limits = slice(2 * buses, self._first_angle + len(layout.angle_limited))
        """The constraints that limit a branch. Each involves only variables that a balance joins already."""

        own = np.arange(buses)
        injections, rows = problem.injection_matrix.tocoo(), problem.rows.tocoo()
        linear_rows = np.concatenate([injections.row, buses + injections.row, self.limits.stop + rows.row])
        linear_columns = np.concatenate([injections.col, injections.col, rows.col])
        coefficients = np.concatenate([-injections.data.real, -injections.data.imag, rows.data])
        used = coefficients != 0
        self._coefficients = coefficients[used]
        at, by = np.concatenate([own, own, near, near]), np.concatenate([va + own, vm + own, va + far, vm + far])
        self.jacobian_places = (
            np.concatenate([at, buses + at, linear_rows[used]]),
            np.concatenate([by, by, linear_columns[used]]),
        )
        self.hessian_places = (
            np.concatenate([va + own, vm + own, vm + own, va + grid.fr, vm + grid.fr, vm + near]),
            np.concatenate([va + own, va + own, vm + own, va + grid.to, vm + grid.to, va + far]),
        )
        shape = self.limits.stop + problem.rows.shape[0], va + buses
        self._jacobian = sparse.coo_array((np.zeros(len(self.jacobian_places[0])), self.jacobian_places), shape=shape)

    def at(self, variables: Floats) -> Flows:
        problem, grid = self.problem, self._grid
        x, vm, va = np.split(variables, [self._vm, self._va])
        voltage = vm * np.exp(1j * va)
        near, far = vm[self._near], vm[self._far]
        product = voltage[grid.fr] * voltage[grid.to].conj()
        own, mutual = self._own * near**2, self._mutual * np.concatenate([product, product.conj()])
        power = own + mutual
        balance = self._at_buses(power) + vm**2 * grid.shunt.conj() - problem.injection_matrix @ x
        limited = power[self._ends]
        squares = (limited.real**2 + limited.imag**2) * self._limit_factors(near)
        angles = va[self._angle_fr] - va[self._angle_to]
        constraints = np.concatenate([balance.real, balance.imag, squares, angles, problem.rows @ x])
        return Flows(own, mutual, near, far, vm, constraints)

    def slopes(self, flows: Flows) -> Slopes:
        own, mutual, near, far, vm, constraints = flows
        of_power = np.array([1j * mutual, (2 * own + mutual) / near, mutual / far])
        ends = self._ends
        of_limits = (of_power[:, ends] * (2 * self._limit_factors(near) * (own + mutual)[ends].conj())).real.copy()
        of_limits[1] -= 2 * self._is_current * constraints[self.limits.start : self._first_angle] / near[ends]
        by_own_vm = self._at_buses(of_power[1]) + 2 * vm * self._grid.shunt.conj()
        of_balances = np.concatenate([self._at_buses(of_power[0]), by_own_vm, -of_power[0], of_power[2]])
        return Slopes(of_power, of_limits, np.concatenate([of_balances.real, of_balances.imag, self._coefficients]))

    def gradient(self, slopes: Slopes, multipliers: Floats) -> Floats:
        """Of multipliers·constraints."""
        self._jacobian.data = slopes.of_equations
        return np.asarray(multipliers @ self._jacobian + self.limits_gradient(slopes, multipliers[self.limits]))

    def limits_gradient(self, slopes: Slopes, multipliers: Floats) -> Floats:
        """The same for the `limits` alone."""
        on_ends, on_angles = np.split(multipliers, [len(self._ends)])
        by_angle, by_near, by_far = slopes.of_limits * on_ends
        near, far, buses = self._near[self._ends], self._far[self._ends], self._grid.size
        vm = np.bincount(near, by_near, buses) + np.bincount(far, by_far, buses)
        va = np.bincount(near, by_angle, buses) - np.bincount(far, by_angle, buses)
        va = va + np.bincount(self._angle_fr, on_angles, buses) - np.bincount(self._angle_to, on_angles, buses)
        return np.concatenate([np.zeros(self._vm), vm, va])

    def limit_entries(self, slopes: Slopes) -> tuple[Indices, Floats]:
        """The Jacobian's entries for the `limits`: their rows and columns, and their values."""
        near, far = self._near[self._ends], self._far[self._ends]
        ends, angles = np.split(np.arange(self.limits.start, self.limits.stop), [len(near)])
        by_angle, by_near, by_far = slopes.of_limits
        columns = [self._va + near, self._va + far, self._vm + near, self._vm + far]
        columns += [self._va + self._angle_fr, self._va + self._angle_to]
        places = np.array([np.concatenate([*[ends] * 4, angles, angles]), np.concatenate(columns)])
        return places, np.concatenate([by_angle, -by_angle, by_near, by_far, np.repeat([1.0, -1.0], len(angles))])

    def change_of_limits(self, slopes: Slopes, step: Floats) -> Floats:
        """To first order, by how much a step in the variables moves the `limits`."""
        _, vm, va = np.split(step, [self._vm, self._va])
        near, far = self._near[self._ends], self._far[self._ends]
        by_angle, by_near, by_far = slopes.of_limits
        of_ends = by_angle * (va[near] - va[far]) + by_near * vm[near] + by_far * vm[far]
        return np.concatenate([of_ends, va[self._angle_fr] - va[self._angle_to]])

    def hessian(self, flows: Flows, slopes: Slopes, multipliers: Floats, weights: Floats) -> Floats:
        """Of multipliers·constraints, plus weight·gradient·gradientᵀ for each of the `limits`, at `hessian_places`."""
        own, mutual, near, far, _, _ = flows
        buses, branches, ends = self._grid.size, len(self._grid.fr), self._ends
        on_balances = multipliers[:buses] - 1j * multipliers[buses : 2 * buses]
        on_limits = multipliers[self.limits.start : self._first_angle]
        on_squares = 2 * on_limits * self._limit_factors(near)
        on_power = on_balances[self._near] + _sums(ends, on_squares * (own + mutual)[ends].conj(), 2 * branches)
        turning = on_power * mutual
        tt, tn, tf = -turning.real, -turning.imag / near, -turning.imag / far
        nn, nf, ff = 2 * (on_power * own).real / near**2, turning.real / (near * far), np.zeros(2 * branches)
        terms = self._curvatures_of_limits(flows, slopes, on_limits, on_squares, weights[: len(ends)])
        for total, term in zip((tt, tn, tf, nn, nf, ff), terms, strict=True):
            total += np.bincount(ends, term, 2 * branches)
        tt[self._angle_branch] += weights[len(ends) :]

        # Each end's near bus is the far bus of the branch's other end, where θ has the other sign.
        tt, nf = tt[:branches] + tt[branches:], nf[:branches] + nf[branches:]
        tn, nn = tn - np.roll(tf, branches), nn + np.roll(ff, branches)
        va_va, vm_va, vm_vm = (np.bincount(self._near, term, buses) for term in (np.tile(tt, 2), tn, nn))
        of_shunts = 2 * (on_balances * self._grid.shunt.conj()).real
        return np.concatenate([va_va, vm_va, vm_vm + of_shunts, -tt, nf, -tn])

    def _curvatures_of_limits(
        self, flows: Flows, slopes: Slopes, multipliers: Floats, on_squares: Floats, weights: Floats
    ) -> list[Floats]:
        """Their terms that are products of first derivatives, in the order θθ, θn, θf, nn, nf and ff."""
        power, limit = slopes.of_power[:, self._ends], slopes.of_limits
        if self._is_current.any():
            # A current is |S|² / n², whose second factor has derivatives too.
            over_near = self._is_current / flows.near[self._ends]
            values = flows.constraints[self.limits.start : self._first_angle]
            through_near = -2 * multipliers * over_near * limit
            through_near[1] = 2 * through_near[1] - 2 * multipliers * values * over_near**2
        else:
            through_near = np.zeros((3, 1))
        scaled, weighted = on_squares * power, weights * limit
        return [
            scaled[a].real * power[b].real
            + scaled[a].imag * power[b].imag
            + weighted[a] * limit[b]
            + (through_near[a + b - 1] if 1 in (a, b) else 0.0)
            for a, b in zip(*np.triu_indices(3), strict=True)
        ]

    def _limit_factors(self, near: Floats) -> Floats:
        """By limit on a rating or a current, what turns |S|² into its constraint."""
        return 1 / (self._layout.limit_scale * np.where(self._is_current, near[self._ends] ** 2, 1.0))

    def _at_buses(self, by_end: Complexes) -> Complexes:
        return _sums(self._near, by_end, self._grid.size)


def _sums(places: Indices, values: Complexes, size: int) -> Complexes:
    return np.asarray(np.bincount(places, values.real, size) + 1j * np.bincount(places, values.imag, size))
