"""Storage. With the energy E at the start of a period, efficiencies η, and the binary z for charging:

    P = discharge − charge                    E' = E + hours·(η·charge − discharge / η)
    charge ≤ z·charge limit                   discharge ≤ (1 − z)·discharge limit
    E + hours·η·charge ≤ capacity             E − hours·discharge / η ≥ 0

The limits are cut to what fills or empties the store in one period. The last four rows are then the convex hull of one
period's choices: of charging within its limit and the capacity, and of discharging within its limit and the energy.

With a standing loss, E in these rows is what is kept of it. An inflow adds hours·(inflow − spill) to E', where the
spill is a decision between 0 and the inflow. It widens the last two rows by as much as it can help. A cyclic store's
first E is a decision, which equals the last E'.
"""

from collections.abc import Iterator, Sequence

import numpy as np

from instances.arrays import Floats, Indices, Mask, per_period
from instances.devices.contract import Device, Kind, Size, peak
from instances.devices.states import DeviceState
from instances.errors import InputError
from instances.formulated.linear_model import WHOLE_HORIZON, LinearModel, Rows, Values, Variables
from instances.formulated.problem import Multipliers
from instances.formulated.tags import StatedLimit, Tag
from instances.schema.assumptions import Assumption
from instances.schema.fields import Flag, Key, LeastEnergy, Lower, Number, Numbers, Text, Upper, Uppers
from instances.schema.limits import SMALLEST_DIVISOR
from instances.schema.record import Stated
from instances.schema.requirements import require_lengths, require_not_negative, require_range, values_of
from instances.schema.setting import Setting
from instances.schema.wording import listed

UNUSED_STORAGE_PRICE = "storage_loss_price has no effect, since no storage unit has an efficiency under 1."
DEFAULT_STORAGE_PRICE = Assumption(
    "No storage_loss_price is given, so energy lost in storage costs the larger of the curtailment and loss prices.",
    "costs",
)
IDLE_STORAGE = "Storage that can never charge or discharge, given its power limits and its initial and final energy"
_GENERATION_COSTS = ("linear_cost", "holding_cost", "spill_cost")


class Storage(Stated):
    id: Key
    bus: Key
    charge_mw: Uppers
    discharge_mw: Uppers
    capacity_mwh: Upper
    initial_mwh: Number
    final_mwh: LeastEnergy | None = None  # at least this much is left; the initial energy if absent
    charge_efficiency: Number = 1.0
    discharge_efficiency: Number = 1.0
    qmin_mvar: Lower = 0.0
    qmax_mvar: Upper = 0.0
    cycle_cost: Numbers = 0.0  # per MWh delivered
    name: Text | None = None
    linear_cost: Numbers = 0.0  # per MWh delivered, and earned per MWh taken, under the objective of generation
    cyclic: Flag = False  # it starts with the energy that it ends with, which is a decision
    inflow_mw: Numbers = 0.0  # into the store itself; it may be spilled. A negative one is drawn whatever happens.
    standing_loss: Numbers = 0.0  # the share of the energy at a period's start that is lost in that period
    elapsed_hours: Numbers | None = None  # the length of each period in its energy balance; period_hours if absent
    holding_cost: Numbers = 0.0  # per hour, and MWh held at the period's end, under the objective of generation
    spill_cost: Numbers = 0.0  # per MWh spilled, under the objective of generation

    @property
    def follows_power(self) -> bool:
        """Whether its energy follows from its power alone. If not, a solution must state it."""
        return not self.cyclic and peak(self.inflow_mw, 1) == 0

    @property
    def is_plain(self) -> bool:
        """Whether it starts from a known energy, which only charging and discharging change, in equal periods."""
        return not (self.cyclic or peak(self.inflow_mw) or peak(self.standing_loss)) and self.elapsed_hours is None

    @property
    def is_lossy(self) -> bool:
        return self.charge_efficiency * self.discharge_efficiency < 1

    def conversion_loss_mw(self, p_mw: list[float]) -> Floats:
        """By period, when it delivers `p_mw` to the network."""
        charge, discharge = np.maximum(np.negative(p_mw), 0), np.maximum(p_mw, 0)
        return np.asarray((1 - self.charge_efficiency) * charge + (1 / self.discharge_efficiency - 1) * discharge)


class StorageState(DeviceState):
    energy_mwh: list[float] = []  # at the end of each period


def _check_storage(storage: Storage, instance: Setting) -> None:
    require_lengths(storage, instance.periods, "charge_mw", "discharge_mw", "inflow_mw", "standing_loss")
    require_lengths(storage, instance.periods, "elapsed_hours", "cycle_cost", *_GENERATION_COSTS)
    require_not_negative(storage, "charge_mw", "discharge_mw", "capacity_mwh", "initial_mwh", "final_mwh")
    require_range(storage, 1, "initial_mwh", "capacity_mwh")
    require_range(storage, 1, "final_mwh", "capacity_mwh")
    require_range(storage, 1, "qmin_mvar", "qmax_mvar")
    for field in ("charge_efficiency", "discharge_efficiency"):
        if not SMALLEST_DIVISOR <= (share := getattr(storage, field)) <= 1:
            raise InputError(f"{field} is {share:g}; give a share above 0 and at most 1, such as 0.95")
    if strays := [share for share in values_of(storage.standing_loss) if not 0 <= share <= 1]:
        raise InputError(f"standing_loss is {strays[0]:g}; give a share from 0 to 1, such as 0.001")
    if storage.elapsed_hours is not None and (least := min(values_of(storage.elapsed_hours))) < SMALLEST_DIVISOR:
        raise InputError(f"elapsed_hours is {least:g}; it must be positive")
    if storage.cyclic and storage.initial_mwh:
        raise InputError("a cyclic store starts with the energy that it ends with; set initial_mwh to 0")
    if storage.cyclic and storage.capacity_mwh is None:
        raise InputError("nothing limits the energy that a cyclic store starts with; give it a capacity_mwh")


def _notes(stores: Sequence[Storage], setting: Setting) -> dict[str, bool]:
    goal = setting.objective
    is_lossy = any(store.is_lossy for store in stores)
    idle = [store.id for store in stores if store.is_plain and _never_acts(store)]
    return {
        UNUSED_STORAGE_PRICE: not is_lossy and peak(goal.storage_loss_price or 0) > 0,
        DEFAULT_STORAGE_PRICE: is_lossy and goal.storage_loss_price is None and goal.kind != "generation",
        IDLE_STORAGE: False,
        f"{IDLE_STORAGE}: {listed(idle)}.": bool(idle),
    }


def _never_acts(store: Storage) -> bool:
    cannot_charge, cannot_discharge = peak(store.charge_mw) == 0, peak(store.discharge_mw) == 0
    has_nothing_to_spare = store.final_mwh is None or store.initial_mwh <= store.final_mwh
    return (
        store.capacity_mwh == 0
        or (cannot_charge and (cannot_discharge or has_nothing_to_spare))
        or (cannot_discharge and store.initial_mwh == store.capacity_mwh)
    )


class StorageModel(Device):
    def __init__(self, store: Storage, model: LinearModel) -> None:
        super().__init__(store, model)
        self.store = store
        hours = self._hours = per_period(store.elapsed_hours, self.periods, model.setting.period_hours)
        self._kept = 1 - per_period(store.standing_loss, self.periods)
        self._inflow = model.per_unit(store.inflow_mw)
        self._stored = hours * store.charge_efficiency  # the energy gained by charging at one per unit
        self._drawn = hours / store.discharge_efficiency
        self._final_mwh = store.initial_mwh if store.final_mwh is None else store.final_mwh
        self.charging: Tag | None = None  # the binaries z, if it needs them
        self._spill: Tag | None = None

        fill = model.per_unit(store.capacity_mwh, np.inf) / hours
        room, content = fill - self._inflow.clip(max=0), fill + self._inflow.clip(min=0)
        charge = np.minimum(model.per_unit(store.charge_mw, np.inf), room / store.charge_efficiency)
        discharge = np.minimum(model.per_unit(store.discharge_mw, np.inf), content * store.discharge_efficiency)
        q_limits = model.per_unit_range(store.qmin_mvar, store.qmax_mvar)
        self.p = model.add_injection(self.owner, "p", store.bus, 1, -charge, discharge)
        self.q = model.add_injection(self.owner, "q", store.bus, 1j, *q_limits, in_rows=False)
        model.add_cost(self.p, model.loss_price)
        self._is_priced = model.setting.objective.kind == "generation"
        model.add_cost(self.p, model.price(store.linear_cost) * self._is_priced)

    def constrain(self, model: LinearModel) -> None:
        store = self.store
        lowest, discharge_limit = model.limits_of(self.p)
        charge_limit = -lowest
        initial = store.initial_mwh / self.base
        fullest = model.per_unit(store.capacity_mwh)[0] if store.cyclic else initial  # at the start
        inflow = self._hours * self._inflow
        gained, drained = inflow.clip(min=0), -inflow.clip(max=0)
        reachable = np.cumsum(np.append(fullest, self._stored * charge_limit + gained + 1e-6))[1:]
        capacity = np.minimum(model.per_unit(store.capacity_mwh, np.inf), reachable)

        [self._initial] = model.add_variables(self.owner, Variables("initial energy", initial, fullest, WHOLE_HORIZON))
        loss_price = model.price(model.setting.objective.price_of_storage_losses())
        charge_cost = loss_price * (1 - store.charge_efficiency)
        discharge_cost = loss_price * (1 / store.discharge_efficiency - 1) + model.price(store.cycle_cost)
        # Charging and discharging at once can pay only if it wastes energy, or if cycling is rewarded.
        exclusive = store.is_lossy or peak(store.cycle_cost, -1) > 0 or model.for_export
        # Such a store decides its direction in its period's subproblem, which raises the bound.
        variables = [
            Variables("charge", 0.0, charge_limit, shared=not exclusive, linear=charge_cost),
            Variables("discharge", 0.0, discharge_limit, shared=not exclusive, linear=discharge_cost),
            Variables("energy", 0.0, capacity, shared=True, linear=model.price(store.holding_cost) * self._is_priced),
        ]
        if exclusive:
            variables.append(Variables("charging", 0.0, 1.0, binary=True))
        self.charge, self.discharge, self.energy, *binaries = model.add_variables(self.owner, *variables)

        charge = self.charge.index
        discharge = self.discharge.index
        after = self.energy.index
        before = np.append(self._initial.index, after[:-1])
        change: list[tuple[Indices, Values]] = [(after, 1.0), (before, -self._kept)]
        change += [(charge, -self._stored), (discharge, self._drawn)]
        if gained.any():
            price = model.price(store.spill_cost) * self._is_priced
            spill = Variables("spill", 0.0, self._inflow.clip(min=0), shared=True, linear=price)
            [self._spill] = model.add_variables(self.owner, spill)
            change.append((self._spill.index, self._hours))
        rows = [
            Rows("power", [(self.p.index, 1.0), (charge, 1.0), (discharge, -1.0)], 0.0, 0.0),
            Rows("energy balance", change, inflow, inflow),
        ]
        if binaries:
            [self.charging] = binaries
            z = self.charging.index
            rows += [
                Rows("charge switch", [(charge, 1.0), (z, -charge_limit)], upper=0.0),
                Rows("discharge switch", [(discharge, 1.0), (z, discharge_limit)], upper=discharge_limit),
                # Implied once the binary is integral; until then they keep a full or empty store from doing both.
                Rows("room to charge", [(before, self._kept), (charge, self._stored)], upper=capacity + drained),
                Rows("energy to discharge", [(before, self._kept), (discharge, -self._drawn)], lower=0.0 - gained),
            ]
        final = Rows("final energy", [(after[-1:], 1.0)], lower=self._final_mwh / self.base, periods=WHOLE_HORIZON)
        tags = model.add_rows(self.owner, *rows) + model.add_rows(self.owner, final)
        if store.cyclic:
            ends = [(after[-1:], 1.0), (self._initial.index, -1.0)]
            model.add_rows(self.owner, Rows("cycle", ends, 0.0, 0.0, WHOLE_HORIZON))
        self._rows = {tag.rule: tag for tag in tags}

    def _gains_mwh(self, p_mw: Floats) -> Floats:
        """By period, if nothing is spilled."""
        return self._hours * self._inflow * self.base - p_mw * np.where(p_mw > 0, self._drawn, self._stored)

    def _energy_mwh(self, first: float, gains: Floats) -> Floats:
        if (self._kept == 1).all():
            return first + np.cumsum(gains)
        energy = np.empty(self.periods)
        for t, (kept, gain) in enumerate(zip(self._kept, gains, strict=True)):
            first = energy[t] = kept * first + gain
        return energy

    def state(self, x: Floats) -> StorageState:
        p = x[self.p.index] * self.base
        q = x[self.q.index] * self.base
        first = x[self._initial.index[0]] * self.base if self.store.cyclic else self.store.initial_mwh
        spilled = self._hours * x[self._spill.index] * self.base if self._spill else 0.0
        energy = self._energy_mwh(first, self._gains_mwh(p) - spilled)
        return StorageState(id=self.store.id, p_mw=p.tolist(), q_mvar=q.tolist(), energy_mwh=energy.tolist())

    def place(self, state: StorageState, x: Floats) -> None:
        p = np.divide(state.p_mw, self.base)
        x[self.p.index] = p
        x[self.q.index] = np.divide(state.q_mvar, self.base)
        x[self.charge.index] = np.maximum(-p, 0.0)
        x[self.discharge.index] = np.maximum(p, 0.0)
        gains = self._gains_mwh(np.array(state.p_mw))
        is_stated = state.energy_mwh and not self.store.follows_power
        energy = np.array(state.energy_mwh) if is_stated else self._energy_mwh(self.store.initial_mwh, gains)
        first = energy[-1] if self.store.cyclic else self.store.initial_mwh
        x[self._initial.index] = first / self.base
        x[self.energy.index] = energy / self.base
        if self._spill:
            spilled = self._kept * np.append(first, energy[:-1]) + gains - energy
            x[self._spill.index] = (spilled / self._hours / self.base).clip(0.0, self._inflow.clip(min=0))
        if self.charging:
            x[self.charging.index] = p < 0

    def limits(self) -> Iterator[StatedLimit]:
        store = self.store
        yield StatedLimit("qmin_mvar", store.qmin_mvar, "lower", (self.q,))
        yield StatedLimit("qmax_mvar", store.qmax_mvar, "upper", (self.q,))
        yield StatedLimit("charge_mw", store.charge_mw, "upper", (self.charge,))
        yield StatedLimit("discharge_mw", store.discharge_mw, "upper", (self.discharge,))
        yield StatedLimit("capacity_mwh", store.capacity_mwh, "upper", (self.energy,))
        final = (self._rows["final energy"],)
        yield StatedLimit("final_mwh", self._final_mwh, "lower", final, relief="final energy", reach=lambda mwh: mwh)

    def saving(self, limit: StatedLimit, x: Floats, on: Multipliers) -> Floats:
        if limit.field in ("charge_mw", "discharge_mw", "capacity_mwh"):
            return self._savings_on_sizes(x, on)[limit.field]
        return super().saving(limit, x, on)

    def _savings_on_sizes(self, x: Floats, on: Multipliers) -> dict[str, Floats]:
        """Each of these limits is stated in several ways, and the multiplier spreads over them."""

        def pressure(tag: Tag, sign: int = 1) -> Floats:
            return np.maximum(sign * tag.multipliers(on, self.periods), 0.0)

        charging: Mask = x[self.charging.index] > 0.5 if self.charging else x[self.p.index] < 0
        savings = {"capacity_mwh": pressure(self.energy)}
        if self.store.cyclic:  # the energy at the start is that at the end
            savings["capacity_mwh"][-1] += pressure(self._initial).max()
        if self.charging:
            # While the store does not charge, the room to charge limits only the energy of the period before.
            limited = np.maximum(np.arange(self.periods) - ~charging, 0)
            np.add.at(savings["capacity_mwh"], limited, pressure(self._rows["room to charge"]))
        for power, sign, in_use, energy_per_power in (
            (self.charge, -1, charging, self._stored),
            (self.discharge, 1, ~charging, self._drawn),
        ):
            field = f"{power.rule}_mw"
            saving = pressure(self.p, sign) + pressure(power)
            if self.charging:
                saving = (saving + pressure(self._rows[f"{power.rule} switch"])) * in_use
            # Where one period could fill or empty the whole store, it is the capacity that limits the power.
            energy = per_period(getattr(self.store, field), self.periods, np.inf) * energy_per_power
            energy -= np.maximum(sign * self._inflow, 0.0) * self._hours * self.base
            by_capacity = energy > per_period(self.store.capacity_mwh, self.periods, np.inf)
            savings[field] = saving * ~by_capacity
            savings["capacity_mwh"] += saving * by_capacity / energy_per_power
        return savings

    def decide(self, lower: Floats, upper: Floats) -> None:
        if self.charging:
            upper[np.where(upper[self.charging.index], self.discharge.index, self.charge.index)] = 0.0

    def round_for_relief(self, x: Floats) -> None:
        if self.charging:
            x[self.charging.index] = x[self.p.index] < 0


STORAGE = Kind(
    table="storage",
    record=Storage,
    state=StorageState,
    validate=_check_storage,
    formulate=StorageModel,
    size=lambda store: Size(gives=peak(store.discharge_mw), takes=peak(store.charge_mw)),
    has_cost=lambda store: any(peak(getattr(store, name)) for name in _GENERATION_COSTS),
    columns={"conversion_loss_mw": lambda store, row, setting: store.conversion_loss_mw(row.p_mw).tolist()},
    notes=_notes,
)
