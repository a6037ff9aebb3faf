"""The paper's problem with many small flexible loads, several at each bus."""

import numpy as np

import sbb
from instances.readers.json_format import to_document


def with_many_loads(name="C-curt-4", parts=5, seed=0):
    """Each flexible load is cut into parts, whose fees are scattered round what their shifting is worth."""
    document, dice = to_document(sbb.read(name)), np.random.default_rng(seed)
    loads = [load for load in document["loads"] if "flexibility" not in load]
    for load in document["loads"]:
        for part in range(parts if "flexibility" in load else 0):
            power = np.array(load["p_mw"]) / parts * dice.uniform(0.9, 1.1, document["periods"])
            band = {"pmin_mw": (0.7 * power).tolist(), "pmax_mw": (1.3 * power).tolist()}
            fields = {"p_mw": power.tolist(), "q_mvar": (dice.uniform(0.1, 0.5) * power).tolist()}
            offer = band | {"fee": float(power.mean() * dice.uniform(20, 250))}
            loads.append({"id": f"{load['id']}-{part}", "bus": load["bus"], "flexibility": offer} | fields)
    return sbb.read(document | {"loads": loads})
