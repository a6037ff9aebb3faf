"""Unusual values in an instance file do not make the checker assume a limit that the file lacks."""

import copy

import pytest

import sbb
from instances.readers.json_format import from_document
from sbb.verify.reading import Refusal
from tests.verify.proofs import checked, packed, steps_of

GENERATOR = {"pmin_mw": 0, "pmax_mw": 2, "qmin_mvar": -2, "qmax_mvar": 2}
STORE = {"charge_mw": 1, "discharge_mw": 1, "capacity_mwh": 1, "initial_mwh": 0.1, "charge_efficiency": 0.9}
# The tap makes the current larger at the to end, so the limit binds there.
DOCUMENT = {
    "format": "sbb-instance",
    "version": 3,
    "name": "two buses",
    "base_mva": 1,
    "periods": 1,
    "buses": [{"id": 1, "vmin": 1.05, "vmax": 1.1, "reference": True}, {"id": 2, "vmin": 0.9, "vmax": 1.1}],
    "branches": [{"id": 1, "from": 1, "to": 2, "r": 0.01, "x": 0.02, "tap": 1.1, "current_rate_mva": 0.5}],
    "generators": [{"id": bus, "bus": bus, "cost": {"linear": 10**bus}} | GENERATOR for bus in (1, 2)],
    "loads": [{"id": 1, "bus": 2, "p_mw": 1, "q_mvar": 0}],
    "storage": [{"id": 1, "bus": 2} | STORE],
}


@pytest.fixture(scope="module")
def proof(tmp_path_factory):
    path = tmp_path_factory.mktemp("edge") / "proof"
    sbb.solve(from_document(DOCUMENT), sbb.Options(workers=1, proof=path))
    return path.read_bytes()


def with_value(table, field, value):
    document = copy.deepcopy(DOCUMENT)
    document[table][0][field] = value
    return document


@pytest.mark.parametrize(
    ("table", "field", "loose"), [("storage", "final_mwh", 0), ("branches", "current_rate_to_mva", 99)]
)
def test_a_null_limit_is_no_limit(proof, table, field, loose):
    optimum = sbb.solve(from_document(with_value(table, field, loose)), sbb.Options(workers=1)).objective
    assert optimum < checked(DOCUMENT, proof).bound - 1
    with pytest.raises(Refusal, match="reaches only"):
        checked(with_value(table, field, None), proof)


def test_a_vanishing_efficiency_does_not_prove_infeasibility(proof):
    steps = steps_of(proof)
    steps[0]["base_mva"] = 1e60  # the proof may choose any
    steps[-1]["claim"] = None
    with pytest.raises(Refusal, match="no valid efficiencies"):
        checked(with_value("storage", "charge_efficiency", 1e-200), packed(steps))
