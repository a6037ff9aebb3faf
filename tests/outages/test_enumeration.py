"""Tiny random instances with scenarios, outages and a candidate line, against a search of a fine grid.

Bus 1 is the grid, at 1 per unit, and parallel lines feed bus 2. The power flow then has a closed form, which is all the
physics that this file needs. Nothing here uses the solver's formulation or its check.
"""

from itertools import product
from types import SimpleNamespace

import numpy as np
import pytest
from scipy.ndimage import maximum_filter1d

import sbb
from instances.model.instance import Switch

STEP = 0.004  # MW, on a base of 1 MVA; every limit on a power is a multiple of it
VMIN, VMAX = 0.9, 1.06
SHIFT = 0.2  # the most that the flexible load moves between the two periods


def drawn(seed):
    random = np.random.default_rng(seed)
    lines = {
        name: SimpleNamespace(z=complex(*random.uniform((0.03, 0.05), (0.12, 0.2))), rate=random.uniform(0.3, 0.6))
        for name in ("a", "b", "new")
    }
    scenarios = [
        SimpleNamespace(
            weight=random.uniform(0.2, 2),
            wind=STEP * random.integers(0, 350, 2),
            demand=STEP * random.integers(50, 90, 2),
            out={"b"} if number and seed % 3 == 0 else set(),
        )
        for number in range(2)
    ]
    return SimpleNamespace(
        lines=lines,
        scenarios=scenarios,
        outages=[[], ["a"], ["a", "new"]][seed % 3],
        emergency=random.choice([1.0, 1.25]),
        corrective=STEP * random.choice([0, 30]),
        price=random.uniform(20, 80, 2),
        fee=random.uniform(0, 25),
        building=random.uniform(0, 30),
    )


def instance_of(case):
    branches = [
        sbb.Branch(
            id=name,
            from_bus=1,
            to_bus=2,
            r=line.z.real,
            x=line.z.imag,
            rate_mva=line.rate,
            emergency_factor=case.emergency,
            switch=Switch(closed=False, cost=case.building) if name == "new" else None,
        )
        for name, line in case.lines.items()
    ]
    grid = {"pmin_mw": -5, "pmax_mw": 5, "qmin_mvar": -5, "qmax_mvar": 5, "cost": sbb.Cost(linear=case.price.tolist())}
    wind = {"pmin_mw": 0, "pmax_mw": 1, "qmin_mvar": 0, "qmax_mvar": 0, "corrective_mw": case.corrective}
    band = sbb.Flexibility(fee=case.fee, pmin_mw=0, pmax_mw=1)
    scenarios = [
        sbb.Scenario(
            id=number,
            weight=own.weight,
            generators={"wind": {"pmax_mw": own.wind.tolist()}},
            loads={
                "town": {
                    "p_mw": own.demand.tolist(),
                    "flexibility": {"pmin_mw": list(own.demand - SHIFT), "pmax_mw": list(own.demand + SHIFT)},
                }
            },
            outage=sbb.Outage(branches=sorted(own.out)) if own.out else None,
        )
        for number, own in enumerate(case.scenarios)
    ]
    return sbb.Instance(
        name="two buses",
        base_mva=1,
        periods=2,
        buses=[sbb.Bus(id=1, vmin=1, vmax=1, reference=True), sbb.Bus(id=2, vmin=VMIN, vmax=VMAX)],
        branches=branches,
        generators=[sbb.Generator(id="grid", bus=1, **grid), sbb.Generator(id="wind", bus=2, **wind)],
        loads=[sbb.Load(id="town", bus=2, p_mw=0.3, q_mvar=0, flexibility=band)],
        scenarios=scenarios,
        outages=[sbb.Outage(id=name, branches=[name]) for name in case.outages],
    )


def power_flow(lines, taken, factor=1.0):
    """What the grid supplies while bus 2 takes these powers, and whether all limits then hold."""
    z = 1 / sum(1 / line.z for line in lines)
    half = 0.5 - z.real * taken
    squared_vm = half + np.sqrt(half**2 - abs(z * taken) ** 2)  # the other root is far below VMIN
    voltage = np.conj(squared_vm + z * taken)
    holds = (squared_vm >= VMIN**2) & (squared_vm <= VMAX**2)
    for line in lines:
        holds &= abs((1 - voltage) / line.z) * np.maximum(1, abs(voltage)) <= factor * line.rate
    return taken + z.real * taken**2 / squared_vm, holds


def least_cost(case, scenario, built, activated):
    names = {"a", "b", *["new"] * built} - scenario.out
    shifts = STEP * np.arange(-50, 51) if activated else np.zeros(1)
    total = 0.0
    for t, sign in enumerate((1, -1)):
        wind = STEP * np.arange(round(scenario.wind[t] / STEP) + 1)
        taken = (scenario.demand[t] + sign * shifts)[:, None] - wind
        supplied, holds = power_flow([case.lines[name] for name in names], taken)
        for lost in case.outages:
            survives = power_flow([case.lines[name] for name in names - {lost}], taken, case.emergency)[1]
            holds &= maximum_filter1d(survives, 2 * round(case.corrective / STEP) + 1, axis=1, mode="constant")
        total = total + np.where(holds, case.price[t] * supplied, np.inf).min(axis=1)
    return total.min()


@pytest.mark.parametrize("seed", range(6))
def test_the_optimum_is_that_of_enumeration(seed):
    case = drawn(seed)
    enumerated = min(
        built * case.building
        + activated * case.fee
        + sum(own.weight * least_cost(case, own, built, activated) for own in case.scenarios)
        for built, activated in product((False, True), repeat=2)
    )
    result = sbb.solve(instance_of(case), sbb.Options(workers=1, gap=1e-3, quiet=True))
    assert result.status == ("optimal" if enumerated < np.inf else "infeasible")
    if enumerated < np.inf:
        one_step = STEP * case.price.sum() * sum(own.weight for own in case.scenarios)
        assert result.bound <= enumerated + 1e-6
        assert enumerated - one_step <= result.objective <= enumerated + 1e-3 * abs(enumerated)
