import json
import math
from pathlib import Path

import numpy as np
import pytest

import sbb
from instances.errors import InputError
from instances.model import validation
from instances.model.instance import Branch, Bus, Generator, Instance, Load
from instances.readers import files
from instances.readers.dispatch import read
from instances.readers.json_format import dumps, from_document, parse, to_document
from instances.shipped import shipped_paths
from tests.readers.cases import INPUTS, noted
from tests.reference import check_result

TEXT = shipped_paths()["D-curt-4"].read_text()
ABSENT = object()
STORAGE = {"id": "s", "bus": 4, "charge_mw": 1, "discharge_mw": 1, "capacity_mwh": 2, "initial_mwh": 1}


def changed(path, value):
    """The shipped document with the value at a path such as "buses/0/id" replaced."""
    document = json.loads(TEXT) | {"storage": [dict(STORAGE)]}
    *steps, last = [int(step) if step.isdigit() else step for step in path.split("/")]
    owner = document
    for step in steps:
        owner = owner[step]
    if value is ABSENT:
        del owner[last]
    else:
        owner[last] = value
    return document


def test_shipped_instances_survive_a_round_trip_without_notes():
    for name in shipped_paths():
        instance = read(name)
        assert instance.notes == []
        assert from_document(parse(dumps(instance))) == instance


def test_written_file_is_laid_out_like_the_shipped_ones():
    expected = json.loads(TEXT) | {"version": 3}
    expected["objective"]["storage_loss_price"] = 0
    assert json.loads(dumps(read("D-curt-4"))) == expected
    assert len(dumps(read("D-curt-4")).splitlines()) == len(TEXT.strip().splitlines())


@pytest.mark.parametrize("name", ["cost_piecewise.m", "cost_reactive.m", "infinite_limits.m", "capability_curve.m"])
def test_independent_checker_reads_what_we_write(name):
    instance = read(INPUTS / name)
    document = json.loads(dumps(instance))
    assert from_document(document) == instance
    solution = {
        "buses": [{"id": bus.id, "vm": [1], "va_deg": [0]} for bus in instance.buses],
        "generators": [{"id": unit.id, "p_mw": [10], "q_mvar": [0]} for unit in instance.generators],
        "loads": [{"id": load.id, "p_mw": [load.p_mw], "q_mvar": [load.q_mvar]} for load in instance.loads],
    }
    cost = {"cost_piecewise.m": 310 + 375 + 535.5, "cost_reactive.m": 1237.2}.get(name, 311.2 + 378.5 + 535.5)
    faults = check_result.faults(document, {"solution": solution, "objective": cost})
    assert faults
    assert all(fault.startswith("power balance") for fault in faults)  # a flat start is no power flow


@pytest.mark.parametrize(
    ("path", "value", "words"),
    [
        ("version", 4, "version 4 is newer"),
        ("version", True, "version is true"),
        ("format", ABSENT, '"format" is missing'),
        ("format", "sbb-result", "is a result"),
        ("period_hour", 1, "unknown field 'period_hour'; did you mean 'period_hours'"),
        ("periods", 0, "periods is 0"),
        ("periods", 4.5, "periods must be a whole number"),
        ("periods", 10**9, "limit of 200,000"),
        ("period_labels", ["a"], "period_labels has 1 values"),
        ("base_mva", 0, "base_mva is 0"),
        ("base_mva", 10**400, "base_mva must be a finite number"),
        ("buses", [], "buses is empty"),
        ("buses", {}, "buses must be a list"),
        ("buses/1", 3, "buses, row 2 must be an object"),
        ("buses/1/id", 1, "duplicate id 1 in rows 1 and 2"),
        ("buses/1/id", "1", "duplicate id '1'"),
        ("buses/1/id", True, "buses, row 2: id must be an integer or a name"),
        ("buses/1/merged", [3], "duplicate id 3"),
        ("buses/1/vmin", ABSENT, "bus 2: vmin is missing"),
        ("buses/1/vmin", 1.2, r"bus 2: vmin \(1.2\) exceeds vmax"),
        ("buses/1/vmin", math.nan, "bus 2: vmin is NaN"),
        ("buses/1/vmax", -math.inf, "bus 2: vmax must be a finite number"),
        ("buses/1/vmax", "1.05", "bus 2: vmax must be a number, not the text"),
        ("buses/1/gs_mw", True, "gs_mw must be a number, not true"),
        ("buses/1/reference", "no", "reference must be true or false"),
        ("branches/2/to", 9, "branches, row 3 .*unknown bus 9"),
        ("branches/2/to", "4", "unknown bus '4'.*write 4"),
        ("branches/2/to", 3, "same bus"),
        ("branches/2/from", ABSENT, "row 3: from is missing"),
        ("branches/2/from_bus", 2, "unknown field 'from_bus'"),
        ("branches/2/rate", 5, "did you mean 'rate_mva'"),
        ("branches/2/rate_mva", 0, "rate_mva is 0.*null for none"),
        ("branches/2/tap", 0, "tap is 0"),
        ("branches/2/angmin_deg", 200, "no angle difference"),
        ("branches/2", {"from": 3, "to": 4, "r": 0, "x": 0}, "impedance"),
        ("generators/1/id", "grid", "generators: duplicate id 'grid'"),
        ("generators/1/pmax_mw", [1, 2], "'g4': pmax_mw has 2 values, but periods is 4"),
        ("generators/1/pmax_mw/2", -1, "exceeds pmax_mw .* in period 3"),
        ("generators/1/pmax_mw/2", None, "'g4': its curtailment is priced"),
        ("generators/1/pq/1", [0, 0, 1], "pq, entry 2 has a = b = 0"),
        ("generators/1/pq/1", [1, 1], "pq, entry 2 has too few numbers"),
        ("generators/1/pq/1", [1, 1, 1, 1], "must have 3 numbers"),
        ("generators/1/ramp_mw_per_hour", -1, "ramp_mw_per_hour is -1"),
        ("generators/1/cost", {"lineer": 1}, "'g4': cost: unknown field 'lineer'; did you mean 'linear'"),
        ("generators/1/q_cost", {"quadratic": [0, 0, -1, 0]}, "q_cost: quadratic is -1.*not convex"),
        ("generators/1/cost", {"points": [[0, 0], [1, 5], [2, 6]]}, "slope falls from 5 to 1"),
        ("generators/1/cost", {"points": [[0, 0], [0, 5]]}, "must rise in power"),
        ("generators/1/cost", {"points": [[0, 0]]}, "at least two"),
        ("generators/1/cost", {"points": [[0, 0], [1, 5]], "linear": 2}, "both given"),
        ("loads/1/bus", 9, "load 'l4': unknown bus 9"),
        ("loads/1/p_mw/1", None, "load 'l4': p_mw in period 2 must be a number, not null"),
        ("loads/1/flexibility/pmin_mw", 2, "flexibility: pmin_mw .* in period 1"),
        ("loads/1/flexibility/fees", 2, "did you mean 'fee'"),
        ("storage/0/charge_efficiency", 95, "storage 's': charge_efficiency is 95"),
        ("storage/0/discharge_efficiency", 0, "discharge_efficiency is 0"),
        ("storage/0/charge_mw", -1, "charge_mw is -1"),
        ("storage/0/initial_mwh", 3, "initial_mwh .* exceeds capacity_mwh"),
        ("objective/loss_price", ABSENT, "objective: loss_price is missing"),
        ("objective/loss_price", [1], "objective: loss_price has 1 values"),
        ("objective/kind", "generation", "curtailment_price has no meaning"),
        ("objective/kind", "losses", "must be 'generation' or 'curtailment'"),
    ],
)
def test_one_fault_is_named(path, value, words):
    with pytest.raises(InputError, match=words):
        from_document(changed(path, value))


@pytest.mark.parametrize(
    ("path", "value"),
    [
        ("buses/1/vmax", None),
        ("buses/0/reference", False),
        ("branches", []),
        ("branches/2/r", -0.01),
        ("generators/0/pmax_mw", None),
        ("loads/1/flexibility/fee", -5),
        ("loads/1/flexibility/pmin_mw", 1.5),
        ("objective/loss_price", [-1, 0, 1, 2]),
        ("generators/1/cost", {"points": [[0, 0], [0.1, 0.3], [0.3, 0.9], [0.7, 2.1]]}),
    ],
)
def test_unusual_values_are_kept(path, value):
    instance = from_document(changed(path, value))
    assert instance != from_document(changed("name", "D-curt-4"))
    assert from_document(to_document(instance)) == instance


@pytest.mark.parametrize(
    ("path", "value", "note"),
    [
        ("generators/1/cost", {"linear": 3}, "costs are not used"),
        ("objective", {"kind": "generation"}, "generation is free"),
        ("objective", ABSENT, "No kind of objective"),
        ("period_hours", ABSENT, "lasts 1 hour"),
        ("buses/3/reference", True, "several reference buses"),
    ],
)
def test_unused_and_assumed_fields_get_a_note(path, value, note):
    assert noted(from_document(changed(path, value)), note)


@pytest.mark.parametrize(
    ("text", "words"),
    [
        (TEXT.replace('"id": 2,', '"id": 2, "vmin": 0.5,'), "duplicate key 'vmin' in the object with id 2"),
        (TEXT.replace("1.03,", "1,03,"), "line 10, column"),
        (TEXT.replace("true}", "true,}"), "remove the comma"),
        (TEXT[:300].rpartition(",")[0], "ends too early"),
        (TEXT.replace("10.0", "9" * 5000), "thousands of digits"),
        ("[" * 50 + "]" * 50, "limit of 40"),
        ("[" * 100_000, "limit of 40"),
        ("[]", "an instance is one object"),
        (" \n", "is empty"),
    ],
    ids=lambda value: value[:20],
)
def test_faulty_text_is_refused_with_the_file_name(tmp_path, text, words):
    (tmp_path / "bad.json").write_text(text)
    with pytest.raises(InputError, match=rf"bad\.json: .*{words}"):
        read(tmp_path / "bad.json")


@pytest.mark.parametrize(
    ("module", "limit"), [(files, "MAX_FILE_BYTES"), (validation, "MAX_BUSES"), (validation, "MAX_ELEMENT_PERIODS")]
)
def test_size_limits(monkeypatch, module, limit):
    monkeypatch.setattr(module, limit, 5)
    with pytest.raises(InputError, match="limit of"):
        read("D-curt-4")


def built(**changes):
    fields = {
        "buses": [Bus(id=number, vmin=0.9, vmax=math.inf) for number in np.arange(1, 3)],
        "branches": [Branch(from_bus=1, to_bus=2, r=np.float32(0.5), x=1)],
        "generators": [Generator(id="g", bus=1, pmin_mw=0, pmax_mw=(5, np.inf), qmin_mvar=-np.inf, qmax_mvar=None)],
        "loads": [Load(id="l", bus=2, p_mw=np.array([1, 2]), q_mvar=0)],
    }
    return Instance(name="built", base_mva=10, periods=np.int64(2), **fields | changes)


def test_code_may_use_numpy_and_infinity():
    document = json.loads(dumps(built()))
    assert document["buses"][1] == {"id": 2, "vmin": 0.9, "vmax": None}
    assert document["branches"] == [{"from": 1, "to": 2, "r": 0.5, "x": 1}]
    assert (document["generators"][0]["pmax_mw"], document["loads"][0]["p_mw"]) == ([5, None], [1, 2])


def test_code_gets_the_same_messages():
    with pytest.raises(InputError, match=r"^load 'l': unknown bus 7"):
        built(loads=[Load(id="l", bus=7, p_mw=1, q_mvar=0)])
    with pytest.raises(InputError, match=r"^load 'l': p_mw in period 2 is NaN"):
        Load(id="l", bus=2, p_mw=np.array([1, np.nan]), q_mvar=0)
    with pytest.raises(InputError, match=r"^bus 1: unknown field 'v_min'; did you mean 'vmin'"):
        Bus(id=1, v_min=0.9, vmax=1.1)


def test_documented_example_reads_without_notes():
    page = (Path(__file__).parents[2] / "docs" / "instance-format.md").read_text(encoding="utf-8")
    instance = from_document(parse(page.split("```json")[1].split("```")[0]))
    assert (instance.periods, instance.notes) == (2, [])


@pytest.mark.parametrize(("version", "limits"), [(1, (None, None)), (2, (None, None)), (3, (0, float("inf")))])
def test_a_null_is_no_limit_but_stood_for_the_default_in_earlier_versions(version, limits):
    document = to_document(sbb.read("D-storage-24")) | {"version": version}
    document["storage"][0]["final_mwh"] = None
    document["branches"][0] |= {"current_rate_mva": 50, "current_rate_to_mva": None}
    instance = sbb.read(document)
    assert (instance.storage[0].final_mwh, instance.branches[0].current_rate_to_mva) == limits
    assert from_document(parse(dumps(instance))) == instance
