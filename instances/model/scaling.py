"""The MVA base on which the solver works.

Solvers' tolerances are absolute, so they suit powers of about 1 per unit. The user's base is only a convention, and
where it is far from the powers in the instance, a base that fits the data takes its place.
"""

import math

import numpy as np

from instances.model.instance import Instance

REASONABLE = (0.01, 25.0)  # per unit; the stated base is kept while the typical power lies in this range
LEAST_IMPEDANCE = 1e-8  # per unit; behind a smaller one, doubles cannot balance a bus to the check's tolerance


def working_base(instance: Instance) -> float:
    """In MVA: the stated base if it is reasonable, or else the power of ten nearest to the typical power."""
    stated = instance.base_mva
    impedances = [math.hypot(branch.r, branch.x) for branch in instance.branches]
    short_circuit_power = stated / float(np.median(impedances)) if impedances else math.inf
    typical = _typical_power(instance, short_circuit_power)
    if typical is None or REASONABLE[0] <= typical / stated <= REASONABLE[1]:
        return stated
    smallest = stated * min(1.0, LEAST_IMPEDANCE / min(impedances, default=math.inf))
    return max(10.0 ** round(math.log10(typical)), smallest)


def _typical_power(instance: Instance, short_circuit_power: float) -> float | None:
    """The mean size of the devices, in MVA. None if the instance gives no hint.

    A unit counts with no more than the other devices could take from it or give to it. A limit beyond the
    short-circuit power of a typical branch, such as 9999, only stands for "no limit".
    """
    devices = [kind.size(record) for kind, records in instance.devices().items() for record in records]
    loads = [size.demand for size in devices]
    ranges = [(size.gives, size.takes) for size in devices]
    limits = np.array(ranges).reshape(-1, 2)  # by unit: the most that it gives, and the most that it takes
    unlimited = (limits > short_circuit_power) | np.isinf(limits)
    limits[unlimited] = 0.0
    of_others = limits.sum(axis=0) - limits + sum(loads)
    of_others[unlimited.sum(axis=0) - unlimited > 0] = np.inf
    units = np.minimum(limits, of_others[:, ::-1]).max(axis=1)
    sizes = [size for size in (*loads, *units) if size > 0]
    if sizes:
        return float(np.mean(sizes))
    return 0.1 * short_circuit_power if math.isfinite(short_circuit_power) else None
