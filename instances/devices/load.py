"""Loads. A flexible one stays at its baseline unless it is activated, by the binary z:

    baseline + z·(pmin − baseline) ≤ P ≤ baseline + z·(pmax − baseline)        Σ P = Σ baseline

Q keeps each period's power factor, and stays as it is where the baseline's P is 0.
"""

import math
from collections.abc import Iterator

import numpy as np

from instances.arrays import Floats, per_period
from instances.devices.block import Block, BlockLoad, check_block
from instances.devices.contract import Device, Kind, Size, peak
from instances.devices.states import LoadState
from instances.errors import InputError
from instances.formulated.disaggregation import Shift
from instances.formulated.linear_model import WHOLE_HORIZON, Affine, LinearModel, Rows, Variables
from instances.formulated.problem import Multipliers
from instances.formulated.tags import StatedLimit
from instances.schema.fields import Key, Lowers, Number, Numbers, Text, Uppers
from instances.schema.record import Stated
from instances.schema.requirements import inside, require_lengths, require_range
from instances.schema.setting import Setting


class Flexibility(Stated):
    fee: Number
    pmin_mw: Lowers
    pmax_mw: Uppers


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
        activated = Variables("activated", 0.0, 1.0, WHOLE_HORIZON, binary=True, linear=band.fee)
        [self.activated] = model.add_variables(self.owner, activated)

    def constrain(self, model: LinearModel) -> None:
        p = self.p.index
        z = self.activated.index
        usual = self._baseline
        model.add_rows(self.owner, Rows("energy", [(p[None, :], 1.0)], usual.sum(), usual.sum(), WHOLE_HORIZON))
        lower, upper = model.limits_of(self.p)
        self._shifts = model.add_rows(
            self.owner,
            Rows("shift down", [(p, 1.0), (z, usual - np.maximum(self._low, lower))], lower=usual),
            Rows("shift up", [(p, 1.0), (z, usual - np.minimum(self._high, upper))], upper=usual),
        )
        holds_baseline = (np.maximum(self._low, lower) <= usual) & (usual <= np.minimum(self._high, upper))
        if (holds_baseline & np.isfinite(self._high - self._low)).all():
            self.shift = Shift(self.p, usual, floor=self._shifts[0])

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
    columns={
        "baseline_mw": lambda load, row, setting: load.p_mw,
        "activated": lambda load, row, setting: row.activated,
        "block_running": lambda load, row, setting: load.block and load.block.running(row.start, setting.periods),
    },
)
