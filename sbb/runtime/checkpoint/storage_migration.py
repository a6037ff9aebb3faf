"""Restates a version 1 checkpoint now that a lossy store's charge, discharge and direction belong to their period.

In version 1 a period knew only the store's net power, which is discharge − charge. At most one of the two is positive,
so a value, a range or a price of the net power translates exactly into theirs.
"""

import numpy as np

from instances.arrays import Floats, Indices
from instances.devices.storage import StorageModel
from instances.formulation import Formulation
from sbb.runtime.checkpoint import records


def with_storage_in_periods(saved: records.Checkpoint, formulation: Formulation) -> records.Checkpoint:
    stores = [
        [store.p.index, store.charge.index, store.discharge.index, store.charging.index]
        for store in formulation.devices()
        if isinstance(store, StorageModel) and store.charging
    ]
    if saved.base_mva is not None or saved.split is None or not stores:
        return saved
    # By kind (net power, charge, discharge, direction), period and store.
    storage = np.array(stores).transpose(1, 2, 0)
    periods = [_period(own, formulation, period, storage[:, period]) for period, own in enumerate(saved.split.periods)]
    lower = saved.tree.lower.reshape(-1, formulation.problem.size).copy()
    upper = saved.tree.upper.reshape(-1, formulation.problem.size).copy()
    for node in range(len(lower)):
        _narrow_by_net_power(lower[node], upper[node], storage)
    tree = saved.tree.model_copy(update={"lower": lower, "upper": upper})
    # Unfinished evaluations had prices on the net powers, which are no longer links. Their bounds stay, as cuts.
    return saved.model_copy(update={"tree": tree, "split": records.Split(periods=periods, proofs=[])})


def _period(saved: records.Period, formulation: Formulation, period: int, storage: Indices) -> records.Period:
    problem = formulation.problem
    net, charge, discharge, charging = storage
    own = np.flatnonzero(problem.state_of == period)
    coupling = own[(problem.linking | problem.binary)[own]]
    old_own = np.setdiff1d(own, storage[1:])
    old_coupling = np.union1d(np.setdiff1d(coupling, storage[1:]), net)

    cuts = []
    for old_cut in saved.cuts:
        charges = np.zeros(problem.size)
        lower = np.zeros(problem.size)
        upper = np.where(problem.binary, 1.0, np.inf)
        charges[old_coupling], lower[old_coupling], upper[old_coupling] = old_cut
        charges[charge] = -charges[net]
        charges[discharge] = charges[net]
        _narrow_by_net_power(lower, upper, storage)
        cuts.append([charges[coupling], lower[coupling], upper[coupling]])

    samples = []
    for old_sample in saved.samples:
        x = np.zeros(problem.size)
        x[old_own] = old_sample[: len(old_own)]
        x[charge] = np.maximum(-x[net], 0.0)
        x[discharge] = np.maximum(x[net], 0.0)
        x[charging] = x[net] < 0
        samples.append(np.concatenate([x[own], old_sample[len(old_own) :]]))
    return saved.model_copy(update={"cuts": np.array(cuts), "samples": np.array(samples)})


def _narrow_by_net_power(lower: Floats, upper: Floats, storage: Indices) -> None:
    net, charge, discharge, _ = storage
    lower[charge] = np.maximum(lower[charge], -upper[net])
    upper[charge] = np.minimum(upper[charge], np.maximum(-lower[net], 0.0))
    lower[discharge] = np.maximum(lower[discharge], lower[net])
    upper[discharge] = np.minimum(upper[discharge], np.maximum(upper[net], 0.0))
