"""The optimum belongs to the physical problem, not to the way in which it is written."""

import numpy as np
import pytest

from instances.formulation import Formulation
from instances.readers.json_format import from_document, to_document
from tests.soundness.cases import search, solved

SEEDS = [2, 3, 4, 5, 6, 8, 9]
PRICES = {
    "curtailment_price",
    "loss_price",
    "storage_loss_price",
    "cycle_cost",
    "quadratic",
    "linear",
    "constant",
    "fee",
}


def renumber(document):
    """Also moves the reference, since the first bus that asks to be it wins."""
    random = np.random.default_rng(0)
    for table in ("buses", "branches", "generators", "loads", "storage"):
        rows = document.get(table, [])
        rows[:] = [rows[k] for k in random.permutation(len(rows))]
        for row in rows:
            for key in {"id"} if table == "buses" else {"bus", "from", "to"} & set(row):
                row[key] = f"bus {17 - row[key]}"
    for bus in document["buses"]:
        bus["reference"] = not bus.get("reference")
    return 1.0


def reverse_plain_lines(document):
    for line in document["branches"]:
        if "tap" not in line and not line.get("shift_deg"):
            line["from"], line["to"] = line["to"], line["from"]
            limits = line.get("angmax_deg"), line.get("angmin_deg")
            line["angmin_deg"], line["angmax_deg"] = (None if limit is None else -limit for limit in limits)
            if "current_rate_to_mva" in line:
                ends = line["current_rate_to_mva"], line["current_rate_mva"]
                line["current_rate_mva"], line["current_rate_to_mva"] = ends
    return 1.0


def change_base(factor):
    def change(document):
        document["base_mva"] *= factor
        for line in document["branches"]:
            line |= {key: line[key] * factor for key in "rx"} | {key: line.get(key, 0.0) / factor for key in "bg"}
        return 1.0

    return change


def scale_costs(factor):
    def scale(document):
        curves = [unit[key] for unit in document["generators"] for key in ("cost", "q_cost") if key in unit]
        bands = [load["flexibility"] for load in document["loads"] if "flexibility" in load]
        for priced in (document["objective"], *curves, *bands, *document.get("storage", [])):
            for key in PRICES & set(priced):
                priced[key] = np.multiply(priced[key], factor).tolist()
            if "points" in priced:
                priced["points"] = np.multiply(priced["points"], [1.0, factor]).tolist()
        return factor

    return scale


CHANGES = {
    "renumbered": renumber,
    "reversed": reverse_plain_lines,
    "larger base": change_base(3.0),
    "smaller base": change_base(0.1),
    "dearer": scale_costs(1e4),
    "cheaper": scale_costs(1e-4),
}


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize("change", CHANGES)
def test_the_optimum_stays(seed, change):
    original = solved(seed)
    document = to_document(original.formulation.instance)
    factor = CHANGES[change](document)
    outcome = search(Formulation(from_document(document)), abs_gap=1e-6 * factor, node_limit=300)
    assert outcome.status == "optimal"
    assert outcome.final.objective / factor == pytest.approx(original.cost, rel=1.01e-4, abs=1.01e-6)
    assert outcome.final.bound / factor <= original.cost + 1e-7 * (1 + abs(original.cost))
