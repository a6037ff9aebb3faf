"""Each kind of device as variables and rows. docs/instance-format.md gives the rules that these must allow.

A device is a generator function. It states its injections, pauses while `implied` makes their limits finite, and
then states the rest.
"""

import math
from collections.abc import Callable, Iterator
from itertools import product
from typing import Any

import numpy as np

from .balls import GROW, TINY, Array, Ball, choose, up
from .circuit import Circuit
from .constraints import add_constraints, hold_named, named_terms
from .controls import Controls
from .fleets import constrain_fleet, named_fleets
from .forms import Box
from .implied import HUGE, LARGE, cap_limits, make_finite
from .network import TiedNetwork
from .outages import HeldControls, Redispatch, after_outage, corrective_mw, hold_injections, hold_tied, stated_outages
from .problem import Builder, Common, Problem, Rank, Term, Variables
from .reading import Fields, current, require
from .records import Record
from .scenarios import Scenario, scenarios_of


def state_problem(document: Any, header: Record) -> Problem:
    common = Common(header)
    instance = Fields("instance", current(document))
    scenarios, outages = scenarios_of(instance), stated_outages(instance, header)
    is_single = len(scenarios) == 1 and not outages
    require(is_single or not header.fields.get("fleets"), "the proof forms fleets across scenarios or outages")
    stated = []
    for number, scenario in enumerate(scenarios, 1):
        builder = Builder(scenario, header, common)
        builder.name = f" of scenario {number}" * (len(scenarios) > 1)
        stated.append((scenario, builder, _state_scenario(builder, scenario.instance, header, bool(outages))))
    for (scenario, before, controls), outage in product(stated, outages):
        left = after_outage(scenario, outage)
        builder = Builder(left, header, common)
        builder.name = f"{before.name} after outage {outage.values['id']!r}"
        _state_outage(builder, left, before, controls, header)
    return Problem(common, header)


def _state_outage(builder: Builder, left: Scenario, before: Builder, held: Controls, header: Record) -> None:
    instance, units = left.instance, []
    hold_injections(builder, before, left.origins)
    for position, unit in enumerate(instance.table("generators")):
        builder.owner = "generators", position
        units.append(Redispatch(builder, unit, corrective_mw(instance, unit)))
    controls = HeldControls(builder, instance, held, left.origins)
    make_finite(builder, controls)
    cap_limits(builder, controls, HUGE)
    for own, position in zip(units, left.origins["generators"], strict=True):
        own.constrain(before, position)
    _finish(builder, instance, controls, header)


def _state_scenario(builder: Builder, instance: Fields, header: Record, has_outages: bool) -> Controls:
    _fixed_loads(builder, [load for load in instance.table("loads") if not load.has("flexibility")])
    named = named_terms(builder, instance)
    fleets = named_fleets(builder, instance.table("generators"), named, header)
    builder.in_fleets = {owner for members in fleets for owner in members}
    devices = {
        (table, position): state(builder, row)
        for table, state in KINDS.items()
        for position, row in enumerate(instance.table(table))
    }

    def advance() -> None:
        for owner, device in devices.items():
            builder.owner = owner
            next(device, None)

    advance()
    controls = Controls(builder, instance)
    hold_named(builder, named)
    if has_outages:
        hold_tied(builder, instance)
    make_finite(builder, controls)
    cap_limits(builder, controls, HUGE)
    advance()
    add_constraints(builder, instance, controls, named)
    for members in fleets:
        constrain_fleet(builder, members)
    _finish(builder, instance, controls, header)
    return controls


def _finish(builder: Builder, instance: Fields, controls: Controls, header: Record) -> None:
    cap_limits(builder, controls, LARGE)
    if controls or f"on_loop{builder.suffix}" in header.places:
        builder.network = Circuit(builder, instance, controls, header)
    elif builder.network.holds:
        leads = header.indices(f"leads{builder.suffix}", None)
        builder.network = TiedNetwork(builder.network, instance, builder.base, leads)


def _generator(model: Builder, unit: Fields) -> Iterator[None]:
    periods = model.periods
    committed = unit.has("commitment")
    curves = [unit.part(name) if model.prices_generation else Fields(name, {}) for name in ("cost", "q_cost")]
    ranges = [model.limits(unit, "pmin_mw", "pmax_mw"), model.limits(unit, "qmin_mvar", "qmax_mvar")]
    curtailment = np.zeros(periods) if unit.flag("grid") else model.objective_series("curtailment_price")
    available = np.where(curtailment != 0, unit.series("pmax_mw", periods, null=np.inf), 0.0)
    require(np.isfinite(available), "curtailment is priced for a generator without a pmax_mw")
    model.constants += Ball.of(curtailment) * available * model.hours
    running_cost = Ball.of(np.zeros(periods))
    powers = []
    for rule, gain, curve, limits in zip("pq", (1, 1j), curves, ranges, strict=True):
        linear, quadratic, constant = (curve.series(name, periods, 0.0) for name in ("linear", "quadratic", "constant"))
        require(quadratic >= 0, "a generator's cost is not convex")
        require(not (curve.has("points") and np.any([linear, quadratic, constant])), "a cost has points and terms")
        prices = [linear, model.loss_price, -curtailment] if rule == "p" else [linear]
        reach = limits.hull(Box(np.zeros(periods), np.zeros(periods))) if committed else limits
        power = model.inject(rule, unit.values["bus"], gain, reach, sum(map(model.price, prices)))
        power.quadratic = model.price(quadratic) * model.base
        is_linked = rule == "p" and (unit.has("ramp_mw_per_hour") or unit.has("profile"))
        if not (committed or is_linked or unit.values.get("pq") or curve.has("points")):
            power.free_prices = prices
        running_cost += Ball.of(constant) * model.hours
        powers.append(power)
    if not committed:
        model.constants += running_cost
    yield

    p, q = powers
    ranges = [own.intersection(Box(power.lower, power.upper)) for own, power in zip(ranges, powers, strict=True)]
    on, starts = _commitment(model, unit, running_cost) if committed else (None, None)
    p.state = q.state = on

    def while_on(rule: str, terms: list[Term], **side: Any) -> None:
        """A row with one side, whose terms are all zero while the unit is off."""
        if on is None:
            model.constrain(rule, terms, **side)
        else:
            [(name, limit)] = side.items()
            model.constrain(rule, [*terms, (on, -limit)], **{name: 0})

    if committed:
        for rule, power, limits in zip("pq", powers, ranges, strict=True):
            while_on(f"least {rule}", [(power.index, 1.0)], lower=limits.lower)
            while_on(f"most {rule}", [(power.index, 1.0)], upper=limits.upper)
    for a, b, c in unit.matrix("pq", 3):
        scale = Ball.of(1 / math.hypot(a, b))  # any positive number will do
        while_on("capability", [(p.index, scale * a), (q.index, scale * b)], upper=scale * c / model.base)
    if unit.has("ramp_mw_per_hour"):
        step = (Ball.of(unit.number("ramp_mw_per_hour")) * model.hours / model.base).upper
        rise: list[Term] = [(p.index[1:], 1.0), (p.index[:-1], -1.0)]
        if on is None or starts is None:
            model.constrain("ramp", rise, -step, step, periods - 1)
        else:
            _committed_ramps(model, rise, step, ranges[0], on, starts)
    if unit.has("profile"):
        shares = unit.series("profile", periods)
        require(shares.min() >= 0 and shares.max() > 0, "a generator's profile is negative, or 0 throughout")
        peak = int(shares.argmax())
        others = np.delete(np.arange(periods), peak)
        terms: list[Term] = [
            (p.index[others], 1.0),
            (np.full(periods - 1, p.index[peak]), -Ball.of(shares[others]) / shares[peak]),
        ]
        model.constrain("profile", terms, 0, 0, periods - 1)
        model.share_size(p.index[[peak]], float(shares[peak]))
    for rule, power, curve in zip("pq", powers, curves, strict=True):
        if curve.has("points"):
            cost, slopes, offsets = _piecewise_cost(model, f"cost of {rule}", power, curve, committed)
            for k in range(len(slopes.mid)):
                while_on(f"cost of {rule}", [(cost.index, 1.0), (power.index, -slopes[k])], lower=offsets[k])


def _piecewise_cost(
    model: Builder, rule: str, power: Variables, curve: Fields, committed: bool
) -> tuple[Variables, Ball, Ball]:
    """A variable that equals the greatest of slopes·power + offsets, or 0 while the unit is off."""
    points = curve.matrix("points", 2)
    require(len(points) > 1 and (np.diff(points[:, 0]) > 0).all(), "the points of a cost do not rise in power")
    at = Ball.of(points[:, 0]) / model.base
    cost = Ball.of(points[:, 1]) * model.hours
    slopes = (cost[1:] - cost[:-1]) * model.base / (Ball.of(points[1:, 0]) - points[:-1, 0])
    scale = float(np.abs(slopes.mid).max()) or 1.0  # any positive number will do
    offsets = (cost[:-1] - slopes * at[:-1]) / scale
    slopes = slopes / scale
    ends = slopes * np.array([power.lower, power.upper])[:, :, None] + offsets  # by end, period and segment
    least = ends.lower.min(axis=0).max(axis=1)
    most = ends.upper.max(axis=(0, 2))
    if committed:
        least = np.minimum(least, 0.0)
        most = np.maximum(most, 0.0)
    return model.add(rule, least, most, scale), slopes, offsets


def _commitment(model: Builder, unit: Fields, running_cost: Ball) -> tuple[Array, Array]:
    """The binaries "is on" and "starts now". No stretch as short as a minimum time holds two starts.

    There are as many stops as starts, one more if the unit is on at first, and one fewer if it is on at the end.
    """
    rules = unit.part("commitment")
    t = np.arange(model.periods)
    initial = float(rules.flag("initially_on", True))
    per_stop = rules.number("shutdown_cost", 0.0)
    at_end = model.fee(per_stop * (t == t[-1]))
    model.constants += at_end * initial
    available = unit.series("pmin_mw", len(t), null=-np.inf) <= unit.series("pmax_mw", len(t), null=np.inf)
    on = model.add_copied_decision("on", 0, available, running_cost - at_end)
    starts = model.add_shared_decision("startup", model.fee(Ball.of(rules.number("startup_cost", 0.0)) + per_stop))
    up_time, down_time = (
        min(max(math.ceil(rules.number(name, 0.0) / model.hours - 1e-9), 1), model.periods)
        for name in ("min_up_hours", "min_down_hours")
    )

    def recent_starts(span: int) -> Term:
        window = t[:, None] - np.arange(span)
        return starts[np.maximum(window, 0)], window >= 0

    def earlier(lag: int) -> Term:
        return on[np.maximum(t - lag, 0)], t >= lag

    def minimum_times(least_up: int, least_down: int) -> dict[str, tuple[list[Term], Any]]:
        return {
            "minimum up time": ([recent_starts(least_up), (on, -1.0)], 0),
            "minimum down time": ([recent_starts(least_down), earlier(least_down)], 1 - initial * (t < least_down)),
        }

    if not model.is_first_to_state("startup"):
        return on, starts
    model.constrain("startup", [(starts, 1.0), (on, -1.0), earlier(1)], lower=-initial * (t < 1))
    if model.owner in model.in_fleets:
        model.ranks[model.owner] = Rank(on, minimum_times(up_time, down_time))
        up_time = down_time = 1
    for rule, (terms, upper) in minimum_times(up_time, down_time).items():
        model.constrain(rule, terms, upper=upper)
    return on, starts


def _committed_ramps(model: Builder, rise: list[Term], step: Array, limits: Box, on: Array, starts: Array) -> None:
    low, high = limits
    if step > HUGE:
        step = np.minimum(step, up(max(high.max(), 0.0) - min(low.min(), 0.0)))

    def less(staying: Array, starting: Array, stopping: Array) -> list[Term]:
        """The rise, less the limit for what the unit does. A stop is starts(t) − on(t) + on(t−1)."""
        weights = Ball.of(stopping) - staying, Ball.of(staying) - starting - stopping, -stopping
        return [*rise, *zip((on[1:], starts[1:], on[:-1]), weights, strict=True)]

    model.constrain("ramp up", less(step, high[1:], -low[:-1]), upper=0, count=model.periods - 1)
    model.constrain("ramp down", less(-step, low[1:], -high[:-1]), lower=0, count=model.periods - 1)


def _fixed_loads(model: Builder, loads: list[Fields]) -> None:
    """All together, because there can be thousands. The arrays are by load and period."""
    periods, buses = model.periods, model.network.size
    p, q = (
        Ball.of(np.array([load.series(name, periods) for load in loads]).ravel()) / model.base
        for name in ("p_mw", "q_mvar")
    )
    period = np.tile(np.arange(periods), len(loads))
    bus = np.repeat(np.array([model.network.position(load.values["bus"]) for load in loads], dtype=np.intp), periods)
    taken = (p + q * 1j).sum_by(period * buses + bus, periods * buses)
    model.fixed_injection -= taken[np.arange(periods * buses).reshape(periods, buses)]
    model.constants -= model.price(model.loss_price) * p.sum_by(period, periods)


def _load(model: Builder, load: Fields) -> Iterator[None]:
    """What a load has besides a fixed power."""
    if load.has("flexibility"):
        require(not load.has("block"), "a load has both a flexibility and a block")
        yield from _flexible_load(model, load, model.power(load, "p_mw"), model.power(load, "q_mvar"))
    elif load.has("block"):
        _block(model, load.values["bus"], load.part("block"))


def _flexible_load(model: Builder, load: Fields, usual: Ball, q: Ball) -> Iterator[None]:
    """Unless it is activated it keeps its usual power. Q keeps its power factor, or its value where P is usually 0."""
    offer = load.part("flexibility")
    band = model.limits(offer, "pmin_mw", "pmax_mw")
    idle = load.series("p_mw", model.periods) == 0
    model.inject_fixed(load.values["bus"], choose(idle, q * -1j, 0j))
    gain = choose(idle, -1 + 0j, q / choose(idle, 1.0, usual) * -1j - 1)
    limits = band.hull(Box(usual.lower, usual.upper))
    p = model.inject("p", load.values["bus"], gain, limits, -model.price(model.loss_price))
    active = model.add_shared_decision("activated", model.fee(offer.number("fee")), count=1)
    yield
    to_shed = usual - np.minimum(p.lower, usual.lower)
    power: list[tuple[Array, float]] = [(p.index, 1.0)]
    floor: Any
    if model.has_variables("shed"):
        # The proof lets `p` stand for max(P, usual), and P = p − shed. Neither moves without the activation.
        shed = model.inject("shed", load.values["bus"], -p.gain, Box(np.zeros(model.periods), to_shed.upper), -p.linear)
        p.lower, p.upper = usual.lower, np.maximum(p.upper, usual.upper)
        p.rival, shed.rival = shed, p
        power.append((shed.index, -1.0))
        floor, down, up_to = 0, to_shed, p.upper
    else:
        band = band.intersection(Box(p.lower, p.upper))
        floor, down, up_to = usual, usual - band.lower, band.upper
    _keep_energy(model, offer, power, usual)
    model.constrain("shift down", [power[-1], (active, down)], lower=floor)
    model.constrain("shift up", [(p.index, 1.0), (active, usual - up_to)], upper=usual)
    if (price := offer.series("price", model.periods, 0.0)).any():
        reduction = model.add("reduction", 0, (2 * to_shed).upper, model.price(price))  # it is max(usual − P, 0)
        model.constrain("reduction", [power[-1], (reduction.index, 1.0)], lower=floor)


def _keep_energy(model: Builder, offer: Fields, power: list[tuple[Array, float]], usual: Ball) -> None:
    """In each window, which is the whole horizon unless the offer says otherwise."""
    length = round(min(offer.number("window_hours", np.inf) / model.hours, model.periods))
    require(length > 0, "a load's window holds no period")
    t = np.arange(0, model.periods, length)[:, None] + np.arange(length)
    energy = usual.sum_by(np.arange(model.periods) // length, len(t))
    terms = [(index.take(t, mode="clip"), sign * (t < model.periods)) for index, sign in power]
    model.constrain("energy", terms, energy, energy, count=len(t))


def _block(model: Builder, bus: Any, block: Fields) -> None:
    """One binary for each start, and one for each period and level: a distinct power of the shape, other than 0."""
    length = len(block.values["p_mw"])
    shape = block.series("p_mw", length) + 1j * block.series("q_mvar", length, 0.0)
    fitting = range(model.periods - length + 1)
    starts = sorted(block.values["starts"] if block.has("starts") else fitting)
    require(len(starts) == len(set(starts) & set(fitting)) > 0, "a block has no valid starts")
    chosen = model.add_shared_decision("start", model.fee(block.number("fee", 0.0)), count=len(starts))
    if model.is_first_to_state("one start"):
        model.constrain("one start", [(chosen[None, :], 1.0)], 1 if block.flag("required") else None, 1, count=1)
    levels = np.array([level for level in dict.fromkeys(shape.tolist()) if level != 0], dtype=complex)
    start_in = np.full(model.periods + length, -1)  # by period, its binary; the end serves the periods before 0
    start_in[np.array(starts, dtype=np.intp)] = chosen
    cause = start_in[np.arange(model.periods)[:, None] - np.arange(length)]  # by period and step of the shape
    added = np.where(cause >= 0, shape, 0.0)
    at_level = []
    for level in levels:
        causes = cause[:, shape == level]
        at_level.append(model.add("level", 0, (causes >= 0).any(axis=1), binary=True).index)
        model.constrain("level", [(at_level[-1], 1.0), (causes, -1.0 * (causes >= 0))], 0, 0)
    if len(levels) > 1:
        model.constrain("one level", [(own, 1.0) for own in at_level], upper=1)
    for rule, gain, part in (("p", -1, np.real), ("q", -1j, np.imag)):
        if part(levels).any():
            least = -model.at_most(-part(added).min(axis=1, initial=0.0))
            most = model.at_most(part(added).max(axis=1, initial=0.0))
            power = model.inject(rule, bus, gain, Box(least, most), model.price(model.loss_price) * np.real(gain))
            terms = [(own, -Ball.of(value) / model.base) for own, value in zip(at_level, part(levels), strict=True)]
            model.constrain(f"added {rule}", [(power.index, 1.0), *terms], 0, 0)


def _generation_cost(model: Builder, device: Fields, name: str = "linear_cost") -> Ball:
    return model.price(device.series(name, model.periods, 0.0) if model.prices_generation else 0.0)


def _storage(model: Builder, store: Fields) -> Iterator[None]:
    """A store charges by max(−P, 0) and discharges by max(P, 0), and "charging" is P < 0."""
    periods = model.periods
    gain, loss = (store.number(f"{way}_efficiency", 1.0) for way in ("charge", "discharge"))
    size = store.number("capacity_mwh", null=np.inf)
    first = store.number("initial_mwh")
    rates = [store.series(f"{way}_mw", periods, null=np.inf) for way in ("charge", "discharge")]
    is_valid = 1e-30 < gain <= 1 and 0 < loss <= 1 and 0 <= first <= size and np.min(rates) >= 0
    require(is_valid, "a store has no valid efficiencies, limits or initial energy")
    hours = store.series("elapsed_hours", periods, model.hours)
    leak, inflow = (store.series(name, periods, 0.0) for name in ("standing_loss", "inflow_mw"))
    cyclic = store.flag("cyclic")
    require((hours > 1e-30) & (leak >= 0) & (leak <= 1), "a store has no valid standing loss or elapsed hours")
    require(not cyclic or (first == 0 and size < np.inf), "a cyclic store has an initial energy, or no capacity")
    kept = 1 - Ball.of(leak)
    added = Ball.of(inflow) * hours / model.base  # the energy that flows in, if none is spilled
    gained, drained = np.where(inflow > 0, added.upper, 0.0), np.where(inflow < 0, -added.lower, 0.0)
    stored = Ball.of(hours) * gain  # the energy gained by charging at one per unit; its lower end is positive
    drawn = Ball.of(hours) / loss
    capacity = model.at_most(size)
    # No period can take or give more than the capacity, and what flows out or in meanwhile.
    most_in = np.minimum(model.at_most(rates[0]), up(up(capacity + drained) / stored.lower))
    most_out = np.minimum(model.at_most(rates[1]), up(up(capacity + gained) / drawn.lower))
    cost = model.price(model.loss_price) + _generation_cost(model, store)
    p = model.inject("p", store.values["bus"], 1, Box(-most_in, most_out), cost)
    q = model.inject("q", store.values["bus"], 1j, model.limits(store, "qmin_mvar", "qmax_mvar", 0.0))
    q.free_prices = [np.zeros(periods)]
    yield

    initial = Ball.of(first) / model.base
    fullest = capacity if cyclic else initial.upper  # at the start
    capacity = np.minimum(capacity, GROW * (fullest + np.cumsum(stored.upper * -p.lower + gained)) + TINY)
    waste_price = model.price(model.storage_loss_price)
    wear = store.series("cycle_cost", periods, 0.0)
    start = model.add("initial energy", initial.lower, fullest, count=1).index
    charge = model.add("charge", 0, -p.lower, waste_price * (1 - Ball.of(gain))).index
    discharge = model.add(
        "discharge", 0, p.upper, waste_price * (Ball.of(loss).inverse() - 1) + model.price(wear)
    ).index
    after = model.add("energy", 0, capacity, _generation_cost(model, store, "holding_cost")).index
    before = np.append(start, after[:-1])
    model.constrain("power", [(p.index, 1.0), (charge, 1.0), (discharge, -1.0)], 0, 0)
    change: list[Term] = [(after, 1.0), (before, -kept), (charge, -stored), (discharge, drawn)]
    if (inflow > 0).any():
        spill = model.add("spill", 0, model.at_most(inflow.clip(min=0)), _generation_cost(model, store, "spill_cost"))
        change.append((spill.index, hours))
    model.constrain("energy balance", change, added, added)
    if cyclic:
        model.constrain("cycle", [(after[-1:], 1.0), (start, -1.0)], 0, 0, count=1)
    if gain * loss != 1 or (wear < 0).any():
        charging = model.add("charging", 0, 1, binary=True).index
        model.constrain("charge switch", [(charge, 1.0), (charging, p.lower)], upper=0)
        model.constrain("discharge switch", [(discharge, 1.0), (charging, p.upper)], upper=p.upper)
        model.constrain("room to charge", [(before, kept), (charge, stored)], upper=up(capacity + drained))
        model.constrain("energy to discharge", [(before, kept), (discharge, -drawn)], lower=-gained)
    final = Ball.of(store.number("final_mwh", first, null=0.0)) / model.base
    model.constrain("final energy", [(after[-1:], 1.0)], lower=final, count=1)


def _dc_line(model: Builder, line: Fields) -> Iterator[None]:
    limits = model.limits(line, "pmin_mw", "pmax_mw")
    sent = model.inject("p from", line.values["from"], -1, limits, _generation_cost(model, line))
    received = model.inject("p to", line.values["to"], 1 - Ball.of(line.number("loss_share", 0.0)), limits)
    model.inject_fixed(line.values["to"], -Ball.of(line.number("loss_mw", 0.0)) / model.base)
    for end in ("from", "to"):
        q = model.inject(
            f"q {end}", line.values[end], 1j, model.limits(line, f"qmin_{end}_mvar", f"qmax_{end}_mvar", 0)
        )
        q.free_prices = [np.zeros(model.periods)]
    yield
    model.constrain("transfer", [(sent.index, 1.0), (received.index, -1.0)], 0, 0)


KINDS: dict[str, Callable[[Builder, Fields], Iterator[None]]] = {
    "generators": _generator,
    "loads": _load,
    "storage": _storage,
    "dc_lines": _dc_line,
}
