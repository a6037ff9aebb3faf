"""Loads. A flexible one stays at its baseline unless it is activated, by the binary z:

    baseline + z·(pmin − baseline) ≤ P ≤ baseline + z·(pmax − baseline)        Σ P = Σ baseline

The last holds in each window, if there are windows. With a price, the reduction r ≥ baseline − P, r ≥ 0, costs it.
Q keeps each period's power factor, and stays as it is where the baseline's P is 0.
"""

import math
from collections.abc import Iterator

import numpy as np

from instances.arrays import Floats, per_period
from instances.devices.block import Block, BlockLoad, check_block
from instances.devices.contract import Decision, Device, Kind, Size, peak
from instances.devices.states import LoadState
from instances.errors import InputError
from instances.formulated.disaggregation import Shift
from instances.formulated.linear_model import WHOLE_HORIZON, Affine, LinearModel, Rows, Variables
from instances.formulated.problem import Multipliers
from instances.formulated.tags import NO_PERIOD, StatedLimit, Tag
from instances.schema.fields import Key, Lowers, Number, Numbers, Text, Uppers
from instances.schema.record import Stated
from instances.schema.requirements import inside, require_lengths, require_not_negative, require_range
from instances.schema.setting import Setting


class Flexibility(Stated):
    fee: Number
    pmin_mw: Lowers
    pmax_mw: Uppers
    window_hours: Number | None = None  # the energy is kept within each consecutive window of this length
    price: Numbers = 0.0  # per MWh taken below the baseline

    def window_periods(self, setting: Setting) -> int:
        """The last window may have fewer."""
        periods = math.inf if self.window_hours is None else self.window_hours / setting.period_hours
        return round(min(periods, setting.periods))


def check_window(hours: float, periods: int, period_hours: float) -> None:
    length = hours / period_hours
    if length <= 0 or (length < periods and not math.isclose(length, round(length), rel_tol=1e-3)):
        raise InputError(f"window_hours is {hours:g}; give a whole number of periods, which last {period_hours:g} h")


class Load(Stated):
    id: Key
    bus: Key
    p_mw: Numbers
    q_mvar: Numbers
    flexibility: Flexibility | None = None
    name: Text | None = None
    block: Block | None = None


def _check_load(load: Load, instance: Setting) -> None:
    require_lengths(load, instance.periods, "p_mw", "q_mvar")
    if load.flexibility is not None:
        with inside("flexibility"):
            require_range(load.flexibility, instance.periods, "pmin_mw", "pmax_mw")
            require_lengths(load.flexibility, instance.periods, "price")
            require_not_negative(load.flexibility, "price")
            if load.flexibility.window_hours is not None:
                check_window(load.flexibility.window_hours, instance.periods, instance.period_hours)
    if load.block is not None:
        if load.flexibility is not None:
            raise InputError("flexibility and block are both given; keep one, or give the block a load of its own")
        with inside("block"):
            check_block(load.block, instance.periods)


class FixedLoad(Device):
    """It has no variables."""

    def __init__(self, load: Load, model: LinearModel) -> None:
        super().__init__(load, model)
        self.load = load
        self._p, self._q = model.per_unit(load.p_mw), model.per_unit(load.q_mvar)
        model.add_fixed_injection(load.bus, -(self._p + 1j * self._q))
        model.constants -= model.loss_price * self._p

    def constrain(self, model: LinearModel) -> None:
        pass

    def derived(self) -> dict[str, Affine]:
        return {"p": Affine([], self._p), "q": Affine([], self._q)}

    def state(self, x: Floats) -> LoadState:
        p = per_period(self.load.p_mw, self.periods)
        q = per_period(self.load.q_mvar, self.periods)
        return LoadState(id=self.load.id, p_mw=p.tolist(), q_mvar=q.tolist())

    def place(self, state: LoadState, x: Floats) -> None:
        pass

    def limits(self) -> Iterator[StatedLimit]:
        return iter(())


class FlexibleLoad(Device):
    def __init__(self, load: Load, band: Flexibility, model: LinearModel) -> None:
        super().__init__(load, model)
        self.load = load
        self._band = band
        self._baseline = p = model.per_unit(load.p_mw)
        self._low, self._high = model.per_unit_range(band.pmin_mw, band.pmax_mw)
        q = model.per_unit(load.q_mvar)
        self._fixed_q = np.where(p == 0, q, 0.0)
        self._q_per_p = np.divide(q, p, out=np.zeros_like(q), where=p != 0)
        model.add_fixed_injection(load.bus, -1j * self._fixed_q)
        gain = -1 - 1j * self._q_per_p
        self.p = model.add_injection(
            self.owner, "p", load.bus, gain, np.minimum(self._low, p), np.maximum(self._high, p)
        )
        model.add_cost(self.p, -model.loss_price)
        fee = band.fee * model.share_of_fees(self.owner)
        activated = Variables("activated", 0.0, 1.0, WHOLE_HORIZON, binary=True, linear=fee, decided_once=True)
        [self.activated] = model.add_variables(self.owner, activated)

    def constrain(self, model: LinearModel) -> None:
        p = self.p.index
        z = self.activated.index
        usual = self._baseline
        length = self._band.window_periods(model.setting)
        times = np.arange(0, self.periods, length)[:, None] + np.arange(length)  # by window
        counted = (times < self.periods).astype(float)
        energy = (usual.take(times, mode="clip") * counted).sum(axis=1)
        terms = [(p.take(times, mode="clip"), counted)]
        model.add_rows(self.owner, Rows("energy", terms, energy, energy, np.full(len(times), NO_PERIOD)))
        lower, upper = model.limits_of(self.p)
        self._shifts = model.add_rows(
            self.owner,
            Rows("shift down", [(p, 1.0), (z, usual - np.maximum(self._low, lower))], lower=usual),
            Rows("shift up", [(p, 1.0), (z, usual - np.minimum(self._high, upper))], upper=usual),
        )
        floors = [self._shifts[0]]
        self._reduction: Tag | None = None
        if (price := model.price(self._band.price)).any():
            # Its upper limit is out of reach, so that it takes no share of the multiplier on pmin.
            # A limit on P that the network implies can lie above the baseline.
            reduction = Variables("reduction", 0.0, 2 * np.maximum(usual - lower, 0.0), linear=price)
            [self._reduction] = model.add_variables(self.owner, reduction)
            floors += model.add_rows(self.owner, Rows("reduction", [(p, 1.0), (self._reduction.index, 1.0)], usual))
        holds_baseline = (np.maximum(self._low, lower) <= usual) & (usual <= np.minimum(self._high, upper))
        if (holds_baseline & np.isfinite(self._high - self._low)).all():
            self.shift = Shift(self.p, usual, floors, ceiling=self._shifts[1])

    def derived(self) -> dict[str, Affine]:
        return {"q": Affine([(self.p.index, self._q_per_p)], self._fixed_q)}

    def _is_activated(self, x: Floats) -> bool:
        return bool(x[self.activated.index[0]] > 0.5)

    def state(self, x: Floats) -> LoadState:
        p = per_period(self.load.p_mw, self.periods)
        q = per_period(self.load.q_mvar, self.periods)
        if self._is_activated(x):
            shifted = x[self.p.index] * self.base
            q = q * np.divide(shifted, p, out=np.ones_like(p), where=p != 0)
            p = shifted
        return LoadState(id=self.load.id, p_mw=p.tolist(), q_mvar=q.tolist(), activated=self._is_activated(x))

    def place(self, state: LoadState, x: Floats) -> None:
        x[self.p.index] = np.divide(state.p_mw, self.base)
        x[self.activated.index] = bool(state.activated)
        if self._reduction:
            x[self._reduction.index] = np.maximum(self._baseline - x[self.p.index], 0.0)

    def limits(self) -> Iterator[StatedLimit]:
        tags = (self.p, *self._shifts)
        yield StatedLimit("pmin_mw", self._band.pmin_mw, "lower", tags)
        yield StatedLimit("pmax_mw", self._band.pmax_mw, "upper", tags)

    def saving(self, limit: StatedLimit, x: Floats, on: Multipliers) -> Floats:
        return super().saving(limit, x, on) * self._is_activated(x)

    def decide(self, lower: Floats, upper: Floats) -> None:
        p = self.p.index
        activated = self._is_activated(upper)
        lower[p] = np.maximum(lower[p], self._low if activated else self._baseline)
        upper[p] = np.minimum(upper[p], self._high if activated else self._baseline)
        if self._reduction and not activated:
            upper[self._reduction.index] = 0.0

    def round_for_relief(self, x: Floats) -> None:
        """A band that holds the baseline can do no harm, so the least sign of use activates it."""
        forces_a_shift = ((self._low > self._baseline) | (self._high < self._baseline)).any()
        x[self.activated.index] = x[self.activated.index] > (0.5 if forces_a_shift else 1e-3)


def _formulate(load: Load, model: LinearModel) -> Device:
    if load.block:
        return BlockLoad(load, load.block, model)
    return FlexibleLoad(load, load.flexibility, model) if load.flexibility else FixedLoad(load, model)


def _size(load: Load) -> Size:
    added = float(np.abs(load.block.shape()).max()) if load.block else 0.0
    return Size(demand=math.hypot(peak(load.p_mw), peak(load.q_mvar)) + added)


LOADS = Kind(
    table="loads",
    record=Load,
    state=LoadState,
    validate=_check_load,
    formulate=_formulate,
    size=_size,
    decisions={
        "activated": Decision("a flexibility", lambda load: load.flexibility, once=True),
        "start": Decision("a required block", lambda load: load.block and load.block.required, once=True),
    },
    columns={
        "baseline_mw": lambda load, row, setting: load.p_mw,
        "activated": lambda load, row, setting: row.activated,
        "block_running": lambda load, row, setting: load.block and load.block.running(row.start, setting.periods),
    },
)
