"""Held reference buses and plain angle limits for a random instance, placed so that its known point keeps them."""

import numpy as np

from instances.check.feasibility import operation_of, voltages
from instances.model.instance import Instance
from instances.physics.network import Network
from sbb.experiments.regression.random_instances import Planted
from sbb.experiments.regression.random_networks import Dice, Fields

PLAIN_SHARE = 0.5  # of the instances
HELD_SHARE = 0.4  # of the instances with one period; in the others the known angles change from period to period


def with_angle_rules(planted: Planted, dice: Dice) -> Planted:
    instance, solution = planted.instance, planted.solution
    if solution is None:
        return planted
    closed = operation_of(instance, solution).closed
    voltage = voltages(instance, solution)
    if dice.chance(PLAIN_SHARE):
        plain = instance.model_copy(update={"plain_angles": True})
        network = Network.of(plain).with_closed(closed)
        if not any(len(network.winding(np.angle(own))) for own in voltage):
            instance = plain
    if instance.periods == 1 and dice.chance(HELD_SHARE):
        network = Network.of(instance).with_closed(closed)
        angles = np.degrees(network.plain_angles(network.rotated(voltage))[0]) + dice.pick(0.0, 30.0, -170.0)
        buses = [
            bus.model_copy(update={"reference": True, "va_deg": angle})
            if dice.chance(0.6) and (bus.reference or not instance.radial)
            else bus
            for bus, angle in zip(instance.buses, angles.tolist(), strict=True)
        ]
        changes: Fields = {"buses": buses}
        instance = Instance(**dict(instance) | changes)
    return Planted(instance, solution)
