"""The optimum of a tiny instance with controls, from solving every setting as an instance without any."""

import math
from functools import cache
from itertools import product

import numpy as np

import sbb
from instances.check.operation import Operation
from instances.formulation import Formulation
from instances.model.periods import keep_periods
from instances.schema.setting import tap_groups
from sbb.experiments.regression.random_controls import with_controls
from sbb.experiments.regression.random_instances import random_instance
from sbb.experiments.regression.random_networks import Dice
from sbb.runtime.driver import run_search


def tiny_instance(seed, kinds):
    """A random one, or None if more than its controls would link its periods."""
    planted = random_instance(seed)
    problem = Formulation(planted.instance).problem
    if planted.solution is None or (len(problem.states) > 1 and problem.linking.any()):
        return None
    return with_controls(planted, Dice(seed, 7), kinds).instance


def count_settings(instance):
    switches = 2 ** sum(branch.switch is not None for branch in instance.branches)
    return instance.periods * switches * math.prod(_positions(instance))


def _positions(instance):
    counts = [len(instance.branches[group[0]].tap_changer.positions) for group in tap_groups(instance)]
    return counts + [shunt.last_position + 1 for shunt in instance.shunts]


def enumerated(instance, node_limit=300):
    """A bound on the optimum, and the cost of the best point."""
    groups = tap_groups(instance)

    @cache
    def solved(period, closed, positions):
        position = {k: own for group, own in zip(groups, positions, strict=False) for k in group}
        branches = [
            branch.at_position(position.get(k)).model_copy(update={"tap_changer": None, "switch": None})
            for k, branch in enumerate(instance.branches)
            if closed[k]
        ]
        buses = {bus.id: bus for bus in instance.buses}
        for shunt, steps in zip(instance.shunts, positions[len(groups) :], strict=True):
            bus = buses[shunt.bus]
            powers = {name: getattr(bus, name) + steps * getattr(shunt, name) for name in ("gs_mw", "bs_mvar")}
            buses[shunt.bus] = bus.model_copy(update=powers)
        fields = {"branches": branches, "buses": list(buses.values()), "shunts": [], "radial": False}
        fixed = keep_periods(sbb.Instance(**dict(instance) | fields), period + 1)
        final = run_search(Formulation(fixed), sbb.Options(workers=1, gap=1e-5, node_limit=node_limit)).final
        return np.array([final.bound, final.objective])

    best = np.full(2, np.inf)
    settings = list(product(*map(range, _positions(instance))))
    for closed in product(*([True, False] if branch.switch else [True] for branch in instance.branches)):
        for schedule in product(settings, repeat=instance.periods):
            paths = list(np.array(schedule, dtype=int).T)
            taps = {k: path for group, path in zip(groups, paths, strict=False) for k in group}
            operation = Operation(instance, taps, np.array(closed, dtype=bool), paths[len(groups) :])
            if all(excess.max() <= 0 for _, excess in operation.excesses()):
                total = sum(solved(period, closed, positions) for period, positions in enumerate(schedule))
                best = np.minimum(best, total + operation.cost())
    return tuple(best)
