"""How scenarios are stated, refused, checked and cut."""

import json

import numpy as np
import pytest

import sbb
from instances.model.scenarios import scenarios_of
from instances.readers.json_format import dumps, from_document
from tests.scenarios.cases import stormy, triangle, weather

FAULTS = {
    "scenario 'x': weight is 0; it must be positive": {"weight": 0},
    "weight must be a number": {"weight": "half"},
    "duplicate id 'early'": {"id": "early"},
    "scenario 'x': unknown generator 'wnid'; did you mean 'wind'": {"generators": [{"id": "wnid", "pmax_mw": 1}]},
    "generator 'wind' is listed twice": {"generators": [{"id": "wind"}, {"id": "wind"}]},
    "loads: a row has no id": {"loads": [{"p_mw": 1}]},
    "generator 'wind': pmax_mw has 3 values, but periods is 2": {"generators": {"wind": {"pmax_mw": [1, 2, 3]}}},
    "unknown field 'pmax'; did you mean 'pmax_mw'": {"generators": {"wind": {"pmax": 1}}},
    r"pmin_mw \(0\) exceeds pmax_mw \(-1\)": {"generators": {"wind": {"pmax_mw": -1}}},
    "load 'town': flexibility: fee may not differ": {"loads": {"town": {"flexibility": {"fee": 1}}}},
    "load 'town': flexibility may not differ": {"loads": {"town": {"flexibility": None}}},
    "generator 'wind': commitment may not differ": {"generators": {"wind": {"commitment": {}}}},
    "generator 'wind': bus may not differ": {"generators": {"wind": {"bus": 3}}},
    "objective: kind may not differ": {"objective": {"kind": "curtailment", "curtailment_price": 0, "loss_price": 0}},
    "outage: unknown branch 'z'": {"outage": {"branches": ["z"]}},
    "outage: names nothing": {"outage": {}},
    "unknown field 'shunts'": {"shunts": []},
}


@pytest.fixture(scope="module")
def result():
    return sbb.solve(stormy(), sbb.Options(workers=1))


@pytest.mark.parametrize("message", FAULTS)
def test_a_fault_is_named(message):
    with pytest.raises(sbb.InputError, match=message):
        triangle([weather("early", 1, 3), {"id": "x", "weight": 1} | FAULTS[message]])


def test_nested_records_merge_and_survive_a_file():
    changes = {"loads": {"town": {"flexibility": {"pmax_mw": np.array([6, 7]), "fee": 20}}}}
    instance = triangle([weather("a", 1, np.float32(2), **changes)])
    [case] = scenarios_of(from_document(json.loads(dumps(instance))))
    assert case.loads[0].flexibility == sbb.Flexibility(fee=20, pmin_mw=1, pmax_mw=[6, 7])
    assert case.generators[1].pmax_mw == 2 and case.scenarios == []


def test_periods_are_cut_in_every_scenario():
    cut = sbb.read(stormy(), periods=2)
    assert [case.generators[1].pmax_mw for case in scenarios_of(cut)] == [[0], [1], [0]]
    assert cut.scenarios[1].outage == sbb.Outage(branches=["c"])


def test_another_objective_applies_to_each_scenario_s_own_data():
    for ours, case in zip(scenarios_of(sbb.read(stormy(), objective="losses")), scenarios_of(stormy()), strict=True):
        alone = sbb.read(case, objective="losses")
        assert (ours.objective, ours.generators) == (alone.objective, alone.generators)


def test_the_check_sees_every_scenario(result, tmp_path):
    def faults(edit):
        result.save(path := tmp_path / "result.json")
        assert sbb.Result.load(path).scenarios == result.scenarios
        edit(document := json.loads(path.read_text()))
        path.write_text(json.dumps(document))
        return " ".join(sbb.check(stormy(), path).faults)

    def last(document, table):
        return document["scenarios"][2]["solution"][table][0]

    assert faults(lambda document: None) == ""
    assert "voltage at bus 1 in scenario no spur" in faults(lambda own: last(own, "buses").update(vm=[1.2, 1.2]))
    assert "shared decision `activated` of town" in faults(lambda own: last(own, "loads").update(activated=False))
    assert "scenario early costs" in faults(lambda own: own["scenarios"][0].update(cost=1))
    assert "not that of the first scenario" in faults(lambda own: own["solution"]["buses"][0].update(vm=[1, 1]))
    with pytest.raises(sbb.InputError, match="no 'no spur' under `scenarios`"):
        faults(lambda own: own["scenarios"].pop())


def test_one_scenario_is_a_result_of_its_own(result):
    assert set(result.in_scenario("no spur").tables()["buses"].id) == {1, 2, 3}
