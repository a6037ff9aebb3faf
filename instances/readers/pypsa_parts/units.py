"""Generators, with their costs, commitment and ramps. A link that no DC line can state has such a unit too."""

import re
from typing import Any

import numpy as np

from instances.arrays import Floats
from instances.devices.constraint import Constraint
from instances.model.instance import Commitment, Cost, Generator
from instances.readers.origins import Technology
from instances.readers.pypsa_parts.assembly import Assembly
from instances.readers.pypsa_parts.attributes import RAMPS, require_zero
from instances.readers.pypsa_parts.components import Component, compact, product, varies

SETPOINT_ROUNDING = 1e-6  # in MW, and as a share: how far a p_set that a solver has left may lie beyond a limit


def technology(unit: Component) -> Technology | None:
    carrier = unit.text("carrier").lower()
    return "wind" if "wind" in carrier else "solar" if re.search(r"solar|photovolt|\bpv\b", carrier) else None


def add_generator(assembly: Assembly, own: Component) -> None:
    if not (sign := own.number("sign")):
        raise own.error("sign is 0, so it feeds nothing; correct it, or set active to False")
    q = None if assembly.circuit.has_free_q(own) else compact(assembly.fixed_q(own))
    fields: dict[str, Any] = {"bus": own.text("bus"), "qmin_mvar": q, "qmax_mvar": q}
    # Under another objective the slack balances the network, and its unused power is no curtailment.
    fields["grid"] = own.name in assembly.circuit.slacks and not assembly.with_costs
    if technology(own) and sign > 0 and not own.flag("committable"):
        fields["renewable"] = True
    Unit(assembly, own, sign).add(**fields)
    least, most = (own.number(name, finite=False) for name in ("e_sum_min", "e_sum_max"))
    if np.isfinite([least, most]).any():
        energy = assembly.term("generators", own.id, "p_mw", assembly.components.weighting("generators") / sign)
        assembly.constraints.append(Constraint(id=f"{own.id} e_sum", terms=[energy], min=least, max=most))


class Unit:
    """PyPSA's variable p, of which `sign` times as much is injected. That product is the P of our generator."""

    def __init__(self, assembly: Assembly, own: Component, sign: float) -> None:
        self._assembly, self._own, self._sign = assembly, own, sign
        self._is_committed = own.flag("committable")
        self._size = own.number("p_nom", finite=self._is_committed)
        self._power = assembly.term("generators", own.id, "p_mw", 1 / sign)

    def add(self, **fields: Any) -> Generator:
        low, high = (self._sign * limit for limit in self._range()[:: 1 if self._sign > 0 else -1])
        # Only series may cross, which keeps a unit off.
        pmin, pmax = (own.tolist() if (low > high).any() else compact(own) for own in (low, high))
        if self._is_committed:
            fields["commitment"] = self._commitment()
        fields |= {"pmin_mw": pmin, "pmax_mw": pmax, "cost": self._cost(), "ramp_mw_per_hour": self._ramp()}
        unit = Generator(id=self._own.id, **fields)
        self._assembly.generators.append(unit)
        return unit

    def _range(self) -> tuple[Floats, Floats]:
        own = self._own
        low, high, held = own.times("p_min_pu", "p_nom"), own.times("p_max_pu", "p_nom"), own.optional("p_set")
        note_setpoint(self._assembly, own, held)
        if self._is_committed:
            self._assembly.limit(f"{own.id} p_set", [self._power], held, held)
            return low, high
        if (low > high).any():
            raise own.error(f"p_min_pu exceeds p_max_pu in snapshot {(low > high).argmax() + 1}; correct one of them")
        if (outside := np.abs(held - held.clip(low, high)) > SETPOINT_ROUNDING * (1 + np.abs(held))).any():
            t = outside.argmax()
            raise own.error(
                f"p_set is {held[t]:g} in snapshot {t + 1}, but p_nom allows only {low[t]:g} to {high[t]:g}; "
                "correct one of them, or set p_set to NaN to leave the power free"
            )
        return np.where(np.isnan(held), low, held), np.where(np.isnan(held), high, held)

    def _cost(self) -> Cost:
        linear, quadratic, stand_by = (
            self._assembly.price(self._own, name)
            for name in ("marginal_cost", "marginal_cost_quadratic", "stand_by_cost")
        )
        if (quadratic < 0).any():
            raise self._own.error("marginal_cost_quadratic is negative, so the cost is not convex; give 0 or more")
        return Cost(
            linear=compact(linear / self._sign),
            quadratic=compact(quadratic / self._sign**2),
            constant=compact(stand_by * self._is_committed),
        )

    def _commitment(self) -> Commitment:
        """PyPSA counts the minimum times in snapshots, whatever their weights."""
        assembly, own = self._assembly, self._own
        if assembly.components.network.has_scenarios:
            raise own.error(
                "is committable, which PyPSA decides in each scenario, and sbb once for all; "
                "solve each network.get_scenario(name) alone"
            )
        require_zero(own, "p_nom_mod", "with committable it counts the modules that run, so give each as a unit")
        start, stop = (own.number(name) * assembly.with_costs for name in ("start_up_cost", "shut_down_cost"))
        if min(start, stop) < 0:
            raise own.error("start_up_cost or shut_down_cost is negative, which PyPSA earns without a change; give 0")
        up, down = own.number("min_up_time"), own.number("min_down_time")
        was_up, was_down = own.number("up_time_before"), own.number("down_time_before")
        periods = np.arange(assembly.periods)
        stays_on, stays_off = (periods < up - was_up) & (was_up > 0), (periods < down - was_down) & (was_down > 0)
        if (stays_on & stays_off).any():
            raise own.error("up_time_before keeps it on, and down_time_before keeps it off; set one of them to 0")
        on = assembly.term("generators", own.id, "on")
        assembly.limit(f"{own.id} initial state", [on], np.where(stays_on, 1, np.nan), np.where(stays_off, 0, np.nan))
        hours = {"min_up_hours": up * assembly.hours, "min_down_hours": down * assembly.hours}
        return Commitment(startup_cost=start, shutdown_cost=stop, initially_on=was_up > 0, **hours)

    def _ramp(self) -> float | None:
        """Its ramp_mw_per_hour, where that says it all. Otherwise constraints state PyPSA's rows, with u for on:

        p − p⁻ ≤ up·u⁻ + start·(u − u⁻)        p − p⁻ ≥ −down·u − stop·(u⁻ − u)
        """
        assembly, own = self._assembly, self._own
        shares = [own.optional(name) for name in RAMPS]
        up, down, start, stop = (product(np.where(np.isnan(share), 1.0, share), self._size) for share in shares)
        rises_freely, falls_freely = (np.isnan(shares[k]) & np.isnan(shares[k + 2]) for k in (0, 1))
        if (rises_freely & falls_freely).all():
            return None
        was_on = own.number("up_time_before") > 0
        if not was_on and not self._is_committed:
            raise own.error("up_time_before is 0, but it has ramp limits and is not committable; give 1, and p_init")
        # What the rows take from before the first snapshot. It is NaN, and so no limit, without a p_init.
        first = np.arange(assembly.periods) == 0
        before = np.where(first, own.optional("p_init") if was_on else 0.0, 0.0)
        change = [self._power, assembly.term("generators", own.id, "p_mw", -1 / self._sign, previous=True)]
        if not self._is_committed:
            up, down = np.where(rises_freely, np.inf, up), np.where(falls_freely, np.inf, down)
            if np.isnan(before[0]) and not varies(np.append(up, down)):
                return float(up[0] * abs(self._sign) / assembly.hours)
            assembly.limit(f"{own.id} ramp", change, before - down, before + up)
            return None
        if not np.isfinite([up, down, start, stop]).all():
            raise own.error("a ramp limit is infinite; give NaN for none")

        def states(now: Floats, earlier: Floats) -> list[Any]:
            terms = ((now, False), (earlier, True))
            return [assembly.term("generators", own.id, "on", weight, previous) for weight, previous in terms]

        most = np.where(rises_freely, np.nan, before + first * was_on * (up - start))
        least = np.where(falls_freely, np.nan, before - first * was_on * stop)
        assembly.limit(f"{own.id} ramp up", change + states(-start, start - up), high=most)
        assembly.limit(f"{own.id} ramp down", change + states(down - stop, stop), low=least)
        return None


def note_setpoint(assembly: Assembly, own: Component, p_set: Floats) -> None:
    """People often give it for a power flow alone."""
    if not np.isnan(p_set).all():
        assembly.remarks.assume("As in PyPSA's optimiser, p_set holds the power of", own.id)
