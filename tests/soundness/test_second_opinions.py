"""Tiny instances agree with enumeration, which shares no code with the solver, and with SCIP."""

import numpy as np
import pytest

import sbb
from instances.formulation import Formulation
from tests.soundness.cases import search, solved

BASELINE, BAND, FEE = np.array([0.3, 0.5]), 0.2, 0.4


def two_buses(random):
    """A grid at 1 p.u. feeds a flexible load and a generator. Negative prices reward losses, so it is not convex."""
    line = {"r": random.uniform(0.1, 0.4), "x": random.uniform(0.2, 0.5), "b": 0.1, "tap": 1.02, "shift_deg": 5.0}
    prices = random.uniform(-10, 10, (2, 2))
    band = sbb.Flexibility(fee=FEE, pmin_mw=list(BASELINE - BAND), pmax_mw=list(BASELINE + BAND))
    grid = {"id": 1, "bus": 1, "pmin_mw": None, "pmax_mw": None, "qmin_mvar": None, "qmax_mvar": None}
    local = {"id": 2, "bus": 2, "pmin_mw": 0.0, "pmax_mw": 1.0, "qmin_mvar": -0.6, "qmax_mvar": 0.6}
    instance = sbb.Instance(
        name="two buses",
        base_mva=1.0,
        periods=2,
        buses=[sbb.Bus(id=1, vmin=1.0, vmax=1.0), sbb.Bus(id=2, vmin=0.9, vmax=1.1)],
        branches=[sbb.Branch(from_bus=1, to_bus=2, rate_mva=0.7, **line)],
        generators=[
            sbb.Generator(**unit, cost=sbb.Cost(linear=list(price)))
            for unit, price in zip((grid, local), prices, strict=True)
        ],
        loads=[sbb.Load(id=1, bus=2, p_mw=list(BASELINE), q_mvar=list(BASELINE / 4), flexibility=band)],
    )
    return instance, line, prices


def enumerated(line, prices):
    """The least cost on a grid of voltages at bus 2, shifts of the load, and both values of the binary."""
    far = (np.linspace(0.9, 1.1, 161)[:, None] * np.exp(1j * np.linspace(-0.7, 0.7, 1121))).ravel()
    near = 1 / (line["tap"] * np.exp(1j * np.radians(line["shift_deg"])))
    series = (near - far) / complex(line["r"], line["x"])
    sent = near * np.conj(series + 0.5j * line["b"] * near)
    returned = far * np.conj(0.5j * line["b"] * far - series)
    sent, returned = (flow[np.maximum(abs(sent), abs(returned)) <= 0.7] for flow in (sent, returned))

    def period(t, load):
        local = returned + load * (1 + 0.25j)
        allowed = (local.real >= 0) & (local.real <= 1) & (abs(local.imag) <= 0.6)
        return (prices[0, t] * sent.real + prices[1, t] * local.real)[allowed].min(initial=np.inf)

    shifts = np.arange(-10, 11) * BAND / 10
    return min(period(0, BASELINE[0] + d) + period(1, BASELINE[1] - d) + FEE * (d != 0) for d in shifts)


@pytest.mark.parametrize("seed", range(6))
def test_enumeration_agrees(seed):
    instance, line, prices = two_buses(np.random.default_rng(seed))
    least = enumerated(line, prices)
    for split in ("periods", "none"):
        outcome = search(Formulation(instance), split=split)
        assert outcome.status == "optimal"
        assert outcome.final.bound <= least
        assert least - 0.05 <= outcome.final.objective <= least + 1e-4 * abs(least)  # the grid is that coarse


# Seeds that SCIP proves within moments.
@pytest.mark.parametrize("seed", [21, 22, 24, 25, 30, 35, 36, 37, 38, 40, 42, 43, 47, 48, 50, 53, 54, 56, 58])
def test_scip_agrees(seed):
    pytest.importorskip("pyscipopt")
    from benchmarks.peer import solve_with_scip

    ours = solved(seed)
    peer = solve_with_scip(ours.formulation.instance, time_limit=120)
    # SCIP may violate each constraint by 1e-6 per unit.
    slack = 2e-4 * abs(ours.cost) + 1e-5 * np.abs(ours.formulation.problem.linear).max() + 2e-6
    assert peer.status == "optimal"
    assert peer.objective == pytest.approx(ours.cost, abs=slack)
