"""The solver and the checker each read an instance file by themselves. They must arrive at the same problem."""

import copy
import math
from io import BytesIO

import numpy as np
import pytest

import sbb
from instances.devices.catalog import KINDS
from instances.devices.constraint import fields_of
from instances.formulation import Formulation
from instances.model.instance import Instance
from instances.readers.json_format import from_document
from instances.schema.record import _inner_records, _keys
from sbb.runtime.proof.coverage import header
from sbb.verify.constraints import RULES
from sbb.verify.devices import state_problem
from sbb.verify.reading import Refusal
from sbb.verify.records import MAGIC, scan
from tests.verify.proofs import checked

MOVES = {"initial": 1, "max_moves": 1, "move_cost": 1}
PI_MODEL = {"r": 0.05, "x": 0.06, "g": 0.001, "b": 0.01, "tap": 1.01, "shift_deg": 1}
POSITIONS = [PI_MODEL | {"r": 0.04}, {"tap": 1.02}]
RATINGS = {"rate_mva": 9, "current_rate_mva": 3, "current_rate_to_mva": 2.5, "angmin_deg": -30, "angmax_deg": 30}
POWERS = {"pmin_mw": -9, "pmax_mw": 9, "qmin_mvar": -8, "qmax_mvar": 8}
COST = {"quadratic": 1, "linear": [10, 50], "constant": 3}
POINTS = {"points": [[-1, 5], [1, 20], [5, 180]]}
DOCUMENT = {
    "format": "sbb-instance",
    "version": 3,
    "name": "every field",
    "base_mva": 10,
    "periods": 2,
    "period_hours": 2,
    "period_labels": ["a", "b"],
    "notes": ["n"],
    "assumptions": ["n"],
    "unserved": [{"buses": [9], "p_mw": 1, "cause": "c", "outage": "o", "scenario": "x"}],
    "radial": False,
    "plain_angles": True,
    "objective": {"kind": "generation", "storage_loss_price": 3},
    "buses": [
        {"id": 1, "vmin": 1, "vmax": 1.02, "reference": True, "va_deg": 0, "merged": [11], "name": "n"},
        {"id": 2, "vmin": 0.9, "vmax": 1.1, "gs_mw": 0.1, "bs_mvar": 0.1, "coordinates": [1, 2]},
    ],
    "branches": [
        {"id": "a", "name": "n", "from": 1, "to": 2, **PI_MODEL, **RATINGS, "emergency_factor": 1.2}
        | {
            "tap_changer": {
                "positions": [PI_MODEL | {"r": 0.04}, {"tap": 1.02}],
                "group": "g",
                "first_number": -1,
                **MOVES,
            }
        }
        | {"switch": {"closed": True, "cost": 1, "candidate": False}}
    ],
    "generators": [
        {"id": "grid", "bus": 1, **POWERS, "grid": True, "cost": dict(COST), "q_cost": POINTS, "balancing": False},
        {"id": "unit", "bus": 2, "pmin_mw": 0.5, "pmax_mw": [5, 4], "qmin_mvar": -1, "qmax_mvar": 1, "pq": [[1, 1, 5]]}
        | {"cost": copy.deepcopy(POINTS), "q_cost": COST | {"linear": 1}, "ramp_mw_per_hour": 1, "corrective_mw": 0.5}
        | {"commitment": {"startup_cost": 5, "shutdown_cost": 2, "min_up_hours": 4, "min_down_hours": 4}},
        {"id": "park", "bus": 2, "pmin_mw": 0, "pmax_mw": 0.2, "qmin_mvar": 0, "qmax_mvar": 0, "profile": [1, 0.5]}
        | {"renewable": True, "name": "n", "baseline_mw": 0.1, "commitment": {"initially_on": False}},
    ],
    "loads": [
        {"id": "l", "bus": 2, "p_mw": 2, "q_mvar": 0.5}
        | {"flexibility": {"fee": 1, "pmin_mw": 1.5, "pmax_mw": 2.5, "window_hours": 4, "price": [2, 1]}},
        {"id": "b", "bus": 2, "p_mw": 0.1, "q_mvar": 0, "name": "n"}
        | {"block": {"p_mw": [0.3], "q_mvar": [0.1], "fee": 1, "starts": [1], "required": True}},
    ],
    "storage": [
        {"id": "s", "bus": 2, "charge_mw": 0.5, "discharge_mw": [0.5, 0.4], "capacity_mwh": 2, "initial_mwh": 1}
        | {"final_mwh": 0.8, "charge_efficiency": 0.9, "discharge_efficiency": 0.8, "name": "n"}
        | {"qmin_mvar": -0.1, "qmax_mvar": 0.1, "cycle_cost": 1, "linear_cost": 1},
        {"id": "dam", "bus": 2, "charge_mw": 9, "discharge_mw": 9, "capacity_mwh": 2, "initial_mwh": 0, "cyclic": True}
        | {"inflow_mw": [0.3, -0.1], "standing_loss": [0.1, 0.2], "elapsed_hours": [1, 3], "charge_efficiency": 0.9}
        | {"holding_cost": [1, 2], "spill_cost": [3, 4], "cycle_cost": [1, 2], "linear_cost": [2, 1]},
    ],
    "shunts": [
        {"id": "c", "bus": 2, "steps": 2, "bs_mvar": 0.2, "gs_mw": 0.01, "name": "n", **MOVES},
        {"id": "t", "bus": 2, "positions": [{"bs_mvar": -0.1, "gs_mw": 0.01}, {"bs_mvar": 0.2}]},
    ],
    "dc_lines": [
        {"id": "d", "from": 1, "to": 2, "pmin_mw": -0.1, "pmax_mw": 0.2, "loss_mw": 0.01, "loss_share": 0.02}
        | {"qmin_from_mvar": -0.1, "qmax_from_mvar": 0.1, "qmin_to_mvar": -0.1, "qmax_to_mvar": 0.1}
        | {"linear_cost": 1, "name": "n"}
    ],
    "constraints": [
        {
            "id": "total",
            "min": -90,
            "max": 90,
            "terms": [{"table": "loads", "id": "l", "field": "q_mvar", "weight": 2}],
        },
        {"id": "each", "max": [90, None], "each_period": True}
        | {"terms": [{"table": "generators", "id": "unit", "field": "on", "weight": [1, 2]}]},
        {"id": "earlier", "max": 90, "each_period": True}
        | {"terms": [{"table": "loads", "id": "l", "field": "q_mvar", "weight": [1, 2], "previous": True}]},
    ],
}
CURTAILMENT = DOCUMENT | {"objective": {"kind": "curtailment", "curtailment_price": [100, 20], "loss_price": 50}}
UNCERTAIN = CURTAILMENT | {
    "scenarios": [
        {"id": "x", "weight": 0.3, "objective": {"loss_price": 200}}
        | {
            "generators": [{"id": "unit", "pmax_mw": 3, "ramp_mw_per_hour": 2}],
            "storage": [{"id": "s", "final_mwh": 1}],
        }
        | {"loads": [{"id": "l", "flexibility": {"pmax_mw": 3}}, {"id": "b", "block": {"p_mw": [0.2], "fee": 1}}]},
        {"id": "y", "weight": 2, "outage": {"id": "o", "branches": ["a"], "generators": ["park"]}},
        {"id": "z", "weight": 1},
    ]
}
SECURE = DOCUMENT | {
    "branches": [*DOCUMENT["branches"], {"id": "b", "from": 1, "to": 2, "r": 0.1, "x": 0.1}],
    "outages": [{"id": "o", "branches": ["b"], "generators": ["park"]}],
}
ABSENT = object()


def places(value, path=()):
    """The path to each field, and to the first entry of each list of numbers."""
    entries = value.items() if isinstance(value, dict) else enumerate(value) if isinstance(value, list) else ()
    for key, entry in entries:
        if isinstance(key, str) or (key == 0 and not isinstance(entry, dict)):
            yield (*path, key)
        yield from places(entry, (*path, key))


def changed(document, changes):
    document = copy.deepcopy(document)
    for (*steps, last), value in changes.items():
        owner = document
        for step in steps:
            owner = owner[step]
        if value is ABSENT:
            del owner[last]
        else:
            owner[last] = value
    return document


def assert_read_alike(document):
    """False if the solver refuses the document, or says before it starts that no proof can be saved."""
    try:
        formulation = Formulation(from_document(document))
        with np.errstate(all="ignore"):
            theirs = state_problem(document, next(scan(BytesIO(MAGIC + header(formulation)))))
    except sbb.InputError:
        return False
    except Refusal as refusal:
        assert "a bus at a control has no vmax" in str(refusal)
        return False
    ours = formulation.problem.on_circuit()
    rows = np.zeros(ours.rows.shape)
    np.add.at(rows, (theirs.rows.row, theirs.rows.column), theirs.rows.weight.mid)
    state = -1 if document.get("outages") else 0
    grid, network = ours.states[state].network, theirs.networks[state]
    pairs = {
        "limits": (theirs.limits, (ours.lower, ours.upper)),
        "binaries": (theirs.binary, ours.binary),
        "costs": ((theirs.linear.mid, theirs.quadratic.mid), (ours.linear, ours.quadratic)),
        "constants": (theirs.constants.mid, ours.constants),
        "gains": (theirs.gain.mid, ours.gain),
        "fixed injections": (
            np.concatenate([own.mid for own in theirs.fixed_injection]),
            formulation.problem.fixed_injection,
        ),
        "rows": (rows, ours.rows.toarray()),
        "sides": (theirs.sides, (ours.row_lower, ours.row_upper)),
        "buses": ((network.vmin, network.vmax, network.shunt.mid), (grid.vmin, grid.vmax, grid.shunt)),
        "branches": ((network.z.mid, network.charging.mid, network.tap.mid), (grid.z, grid.charging, grid.tap)),
        "ratings": (network.rate, np.tile(grid.rate, 2)),
        "currents": (network.current_rate, np.append(grid.current_rate_fr, grid.current_rate_to)),
        "angles": (network.angles, (grid.edges.angmin, grid.edges.angmax)),
    }
    for name, (one, other) in pairs.items():
        assert np.allclose(one, other, rtol=1e-5, atol=2e-6), name
    return True


def test_the_documents_have_every_field():
    paths = (*places(SECURE), *places(UNCERTAIN))
    stated = {tuple(step for step in path if isinstance(step, str)) for path in paths}
    records = {"": Instance} | dict(_inner_records(Instance))
    declared = {(*filter(None, path.split(".")), key) for path, record in records.items() for key in _keys(record)}
    assert declared - stated == set()


@pytest.mark.parametrize("value", [ABSENT, None, math.inf, -math.inf, 0], ids=["absent", "null", "inf", "-inf", "0"])
def test_each_field_is_read_alike(value):
    cases = [(DOCUMENT, path) for path in places(DOCUMENT)]
    cases += [(CURTAILMENT, path) for path in places(CURTAILMENT) if {"objective", "grid", "pmax_mw"} & set(path)]
    cases += [(UNCERTAIN, path) for path in places(UNCERTAIN) if "scenarios" in path]
    after_outages = {"outages", "corrective_mw", "balancing", "grid", "emergency_factor", "current_rate_to_mva"}
    cases += [(SECURE, path) for path in places(SECURE) if after_outages & set(path)]
    accepted = 0
    for document, path in cases:
        try:
            accepted += assert_read_alike(changed(document, {path: value}))
        except AssertionError as error:
            raise AssertionError(path) from error
    assert accepted > 10


@pytest.mark.parametrize("version", [1, 2, 3])
def test_what_depends_on_the_version_is_read_alike(version):
    nulls = {("storage", 0, "final_mwh"): None, ("branches", 0, "current_rate_to_mva"): None}
    assert assert_read_alike(changed(CURTAILMENT, nulls | {("version",): version}))


def test_the_idle_first_weight_of_a_previous_term_is_read_alike():
    assert assert_read_alike(changed(DOCUMENT, {("constraints", 2, "terms", 0, "weight"): [9, 2]}))


def test_scenarios_are_read_alike():
    assert assert_read_alike(UNCERTAIN)


def test_outages_are_read_alike():
    assert assert_read_alike(SECURE)
    assert assert_read_alike(SECURE | {"scenarios": [{"id": "v", "weight": 1}, {"id": "w", "weight": 2}]})


def test_the_names_of_the_ends_in_python_are_read_alike():
    changes = {}
    for table in ("branches", "dc_lines"):
        changes |= {(table, 0, "from"): ABSENT, (table, 0, "to"): ABSENT}
        changes |= {(table, 0, "from_bus"): 1, (table, 0, "to_bus"): 2}
    assert assert_read_alike(changed(DOCUMENT, changes))


def widened(size, owner, *fields):
    return {(*owner, field): -size if "min" in field else size for field in fields}


@pytest.mark.parametrize(
    "changes",
    [
        widened(1e20, ("generators", 0), *POWERS),
        widened(1e20, ("generators", 1), "pmax_mw", "qmin_mvar", "qmax_mvar", "ramp_mw_per_hour"),
        widened(1e20, ("loads", 0, "flexibility"), "pmin_mw", "pmax_mw"),
        widened(1e9, ("loads", 0, "flexibility"), "pmin_mw", "pmax_mw"),
        widened(1e20, ("storage", 0), "charge_mw", "discharge_mw", "capacity_mwh"),
        {("storage", 0, "final_mwh"): None, ("version",): 2},
        {("generators", 1, "pmax_mw"): [5, 0.4]},
    ],
    ids=["grid", "unit", "band", "wide band", "storage", "old null", "derated"],
)
def test_an_honest_proof_holds_for_the_file_as_it_stands(changes, tmp_path):
    simpler = {("shunts",): [], ("branches", 0, "tap_changer"): None, ("generators", 0, "q_cost"): None}
    document = changed(DOCUMENT, changes | simpler)
    result = sbb.solve(from_document(document), sbb.Options(workers=1, proof=tmp_path / "proof", node_limit=500))
    assert result.status == "optimal"
    assert checked(document, (tmp_path / "proof").read_bytes()).bound == pytest.approx(result.objective, rel=2e-4)


@pytest.mark.parametrize("each_period", [False, True])
def test_every_field_that_a_constraint_may_name_is_read_alike(each_period):
    instance = from_document(DOCUMENT)
    terms = [
        {"table": table, "id": key, "field": field, "weight": 1 + len(field) if decision.once else [len(field), -2]}
        for table in ("branches", *KINDS)
        for field, decision in fields_of(table).items()
        for key, record in instance.rows(table).items()
        if decision.applies(record)
    ]
    assert {(term["table"], term["field"]) for term in terms} == {(key, own) for key in RULES for own in RULES[key]}
    constraints = [{"id": 1, "terms": terms, "min": -3, "max": 5, "each_period": each_period}]
    assert assert_read_alike(DOCUMENT | {"constraints": constraints})
    assert assert_read_alike(UNCERTAIN | {"constraints": constraints})
