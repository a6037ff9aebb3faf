"""MATPOWER limits the plain difference of two angles, where our model takes it within ±180°."""

import numpy as np
import pytest

import sbb
from instances.solution import BusState, DeviceState, Solution


def ring(closed):
    """Seven units that are paid to produce, so the more the lines lose, the better."""
    limits = {"pmin_mw": 0 if closed else -100, "pmax_mw": 15 if closed else 100, "qmin_mvar": -200, "qmax_mvar": 200}
    line = {"r": 0.1, "x": 1.0, "angmin_deg": -60 if closed else 40, "angmax_deg": 60}
    return sbb.Instance(
        name="ring",
        base_mva=100,
        buses=[sbb.Bus(id=k, vmin=1, vmax=1, reference=k == 0) for k in range(7)],
        branches=[sbb.Branch(from_bus=k, to_bus=(k + 1) % 7, **line) for k in range(6 + closed)],
        generators=[sbb.Generator(id=k, bus=k, cost=sbb.Cost(linear=-1), **limits) for k in range(7)],
        loads=[],
    )


def differences(result):
    va = {row.id: row.va_deg[0] for row in result.solution.buses}
    return np.array([va[line.from_bus] - va[line.to_bus] for line in result.to_instance().branches])


def test_angles_are_reported_so_that_plain_differences_keep_their_limits():
    result = sbb.solve(ring(closed=False), sbb.Options(workers=1, node_limit=1))
    assert differences(result) == pytest.approx(np.full(6, 60.0), abs=1e-3)
    assert result.solution.buses[0].va_deg == [0.0]
    assert sbb.check(result.to_instance(), result).passed
    assert "MATPOWER" not in str(result)


def test_a_point_that_winds_round_a_loop_is_called_out():
    start = Solution(
        buses=[BusState(id=k, vm=[1.0], va_deg=[k * 360 / 7]) for k in range(7)],
        generators=[DeviceState(id=k, p_mw=[7.0], q_mvar=[70.0]) for k in range(7)],
        loads=[],
    )
    result = sbb.solve(ring(closed=True), sbb.Options(workers=1, node_limit=1), start=start)
    assert np.abs(differences(result)).max() > 180
    for text in (str(result), " ".join(result.notes), str(sbb.check(ring(closed=True), result))):
        assert "would reject this point" in " ".join(text.split())
