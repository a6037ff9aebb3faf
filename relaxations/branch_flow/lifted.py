"""The physics as linear forms in the coordinates of a box.

On an edge with series impedance z, let U = V_fr / tap and I = (U − V_to) / z. Every product of its voltages and
currents is linear in |U|², S = U·conj(I) and |I|². These keep their precision on short lines, where the entries of
W = V·Vᴴ cancel. Only |U|²·|I|² = |S|², and agreement of the angles round cycles, are left to the relaxations.
"""

from collections.abc import Callable, Hashable
from functools import cached_property, lru_cache
from typing import Any, TypeVar

import numpy as np
from scipy import sparse

from instances.arrays import Complexes, Floats, Indices, for_products
from instances.formulated.box import Space
from relaxations.branch_flow.couplings import Couplings
from relaxations.branch_flow.flows import BranchFlows
from relaxations.branch_flow.winding import Winding
from relaxations.conic.assembly import Cone, Form, Rows, between, interleaved, scaled, select, stacked

MOST_SHARED = 16  # results that twins keep for each other; see `Lifted.shared`

Built = TypeVar("Built")


class Lifted(BranchFlows):
    def __init__(self, space: Space, twin: "Lifted | None" = None) -> None:
        """A twin has the same network, the same controls and as many variables, as a problem's states mostly do."""
        super().__init__(space)
        self._twin = twin or self
        self._build_once = lru_cache(maxsize=MOST_SHARED)(lambda build, *arguments: build(self, *arguments))
        self.couplings: Couplings | None = None
        if twin:
            self.terminals, self.couplings = twin.terminals, twin.couplings
        elif space.problem.controls:
            self.couplings = Couplings(self)

    def shared(self, build: Callable[..., Built], *arguments: Hashable) -> Built:
        """build(lifted, *arguments), once for all twins. It must not depend on any device, limit on x or cost."""
        return self._twin._build_once(build, *arguments)

    @cached_property
    def edge_products(self) -> Form:
        """V_fr·conj(V_to), complex. Its real part is written so that the w cancel in differences of voltages."""
        space, z, tap = self.space, self.edges.z, self.edges.tap
        return self.form(
            (space.w[self.edges.fr], tap / np.abs(tap) ** 2 / 2),
            (space.w[self.edges.to], tap / 2),
            (space.current, -tap * np.abs(z) ** 2 / 2),
            (space.p_fr, 1j * tap * z.imag),
            (space.q_fr, -1j * tap * z.real),
        )

    def products_at(self, values: Floats) -> Complexes:
        """`edge_products` at a point, which may have further variables after those of the space."""
        return np.asarray(self.shared(Lifted._product_matrix) @ values[: self.space.size])

    def _product_matrix(self) -> Any:
        return for_products(self.edge_products)

    @cached_property
    def winding(self) -> Winding | None:
        """None unless the instance limits plain differences of angles."""
        return Winding(self.space) if len(self.grid.plainly_limited) else None

    @cached_property
    def neighbours(self) -> sparse.csr_array:
        """Whether two buses are joined by an edge. A copy has the neighbours of its host."""
        hosts = select(self.space.host, self.grid.size)
        ends = hosts[self.edges.fr] + hosts[self.edges.to]
        return sparse.csr_array(hosts @ (ends.T @ ends + sparse.eye_array(self.grid.size)) @ hosts.T).astype(bool)

    def widened(self, form: Form) -> Form:
        """A form on the problem's variables, as one on the whole space."""
        return sparse.csr_array((form.data, form.indices, form.indptr), shape=(form.shape[0], self.space.size))

    @cached_property
    def balance(self) -> Rows:
        """Injection − withdrawal = 0: active power by real bus, then reactive."""
        surplus = self.widened(self.problem.injection_matrix) - self.shared(Lifted._withdrawals)
        if self.couplings:
            surplus = select(self.space.host, self.grid.size).T.tocsr()[self.space.real] @ surplus
        fixed = self.space.problem.fixed_injection
        offset = np.concatenate([fixed.real, fixed.imag])
        return Rows(Cone.ZERO, [stacked([surplus.real, surplus.imag])], offset, family=("balances", {}))

    def _withdrawals(self) -> Form:
        """The complex power that branches and shunts take from each bus."""
        gather = select(self.terminals.bus, self.grid.size).T.tocsr()
        return gather @ self.terminals.power + self.form((self.space.w, self.grid.shunt.conj()))

    @cached_property
    def _losses(self) -> Form:
        """What enters an edge less what it loses, which is zero: active power by edge, then reactive."""
        space, z = self.space, self.edges.z
        active = self.form((space.p_fr, 1), (space.p_to, 1), (space.current, -z.real))
        return stacked([active, self.form((space.q_fr, 1), (space.q_to, 1), (space.current, -z.imag))])

    @cached_property
    def island_balance(self) -> Rows:
        """The balances summed over each island, with losses in place of flows. Implied, but intervals cannot see it."""
        sums, losses = self.shared(Lifted._island_sums)
        return Rows(Cone.ZERO, [sums @ self.balance.terms[0] - losses], sums @ self.balance.offset)

    def _island_sums(self) -> tuple[Form, Form]:
        """What adds up the balances of each island, and the multiples of `_losses` that cancel the flows in that."""
        island, islands = self.space.problem.grid.island, len(self.space.problem.grid.references)
        sums = select(np.concatenate([island, islands + island]), 2 * islands).T.tocsr()
        on_flows = (sums @ self.balance.terms[0])[:, np.concatenate([self.space.p_to, self.space.q_to])]
        return sums, on_flows @ self._losses

    @cached_property
    def device_rows(self) -> list[Rows]:
        """The problem's own rows: its equations, its lower sides and its upper sides."""
        return between(self.widened(self.problem.rows), self.problem.row_lower, self.problem.row_upper)

    @cached_property
    def linear_rows(self) -> list[Rows]:
        """Every constraint that is linear in the coordinates. Only the couplings of controls depend on the box."""
        couplings = self.couplings.rows if self.couplings else []
        return [self.balance, *self.shared(Lifted._branch_rows), *self.device_rows, *couplings]

    def _branch_rows(self) -> list[Rows]:
        space, edges, terminals = self.space, self.edges, self.terminals
        r, x = edges.z.real, edges.z.imag
        drop = self.form(
            (space.w[edges.fr], -1 / np.abs(edges.tap) ** 2),
            (space.w[edges.to], 1),
            (space.p_fr, 2 * r),
            (space.q_fr, 2 * x),
            (space.current, -(np.abs(edges.z) ** 2)),
        )
        limited = np.isfinite(terminals.current_rate)
        family = ("current limits", {"terminals": np.flatnonzero(limited)})
        return [
            Rows(Cone.ZERO, [stacked([self._losses, drop])], family=("losses and drops", {})),
            Rows(Cone.NONNEGATIVE, [-terminals.current[limited]], terminals.current_rate[limited] ** 2, family=family),
        ]

    @cached_property
    def rated(self) -> Indices:
        """The terminals whose rating is under the most that Ohm's law lets them carry."""
        grid, (y_ff, y_ft, y_tf, y_tt) = self.grid, np.abs(self.grid.branch_admittances)
        v_fr, v_to = grid.vmax[grid.fr], grid.vmax[grid.to]
        most = np.concatenate([v_fr * (y_ff * v_fr + y_ft * v_to), v_to * (y_tf * v_fr + y_tt * v_to)])
        return np.flatnonzero(self.terminals.rate < most)

    def rating_cones(self, terminals: Indices) -> Rows:
        power, nothing = self.terminals.power[terminals], np.zeros(len(terminals))
        rate, head = self.terminals.rate[terminals], 0 * power.real
        if self.couplings:  # a variant that is out of use may carry nothing
            bus = self.terminals.bus[terminals]
            rate, head = rate * self.couplings.chosen_offset[bus], scaled(rate, self.couplings.chosen[bus])
        offset = np.column_stack([rate, nothing, nothing]).ravel()
        form = interleaved([head, power.real, power.imag])
        family = ("ratings", {"terminals": terminals})
        return Rows(Cone.SECOND_ORDER, [form], offset, sizes=[3] * len(terminals), family=family)

    def edge_cones(self, edges: Indices) -> Rows:
        """|U|²·|I|² ≥ p² + q²."""
        ends = self.ends
        u, current = (ends.w[edges], ends.gain[edges]), ends.current[edges]
        rows = [self.form(u, (current, 1)), self.form(u, (current, -1))]
        rows += [self.form((ends.p[edges], 2)), self.form((ends.q[edges], 2))]
        return Rows(
            Cone.SECOND_ORDER, [interleaved(rows)], sizes=[4] * len(edges), family=("edge cones", {"edges": edges})
        )
