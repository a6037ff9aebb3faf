"""Storage that is cyclic, or has an inflow, a standing loss or periods of its own; and terms of the period before."""

import json

import pytest

import sbb
from instances.formulation import Formulation
from instances.translation import to_point
from tests.devices.test_storage import market

OPTIONS = sbb.Options(workers=1, quiet=True, gap=1e-7)


@pytest.mark.parametrize(
    ("fields", "cost"),
    [
        ({}, 0),  # it is empty while the price is high
        ({"cyclic": True}, -2 * 90 + 2 * 20),
        ({"cyclic": True, "standing_loss": [0.5, 0], "charge_mw": 9}, -2 * 90 + 4 * 20),
        ({"cyclic": True, "elapsed_hours": [1, 2]}, -2 * 90 + 1 * 20),
        ({"cyclic": True, "holding_cost": [0, 5]}, -2 * 90 + 2 * 20 + 2 * 2 * 5),
        ({"inflow_mw": [3, 0], "capacity_mwh": 0, "spill_cost": 7}, -2 * 90 + 4 * 7),
        ({"inflow_mw": [0, -1], "capacity_mwh": 0, "charge_efficiency": 0.5, "charge_mw": 9}, 4 * 20),
    ],
)
def test_each_field_has_its_cost(fields, cost):
    instance = market(prices=(90, 20), **fields)
    result = sbb.solve(instance, OPTIONS)
    assert result.status == "optimal" and result.objective == pytest.approx(cost, abs=1e-3)
    formulation = Formulation(instance)
    assert formulation.problem.cost(to_point(formulation, result.solution).x) == pytest.approx(cost, abs=1e-3)


@pytest.mark.parametrize(("fields", "energy"), [({"cyclic": True}, [1, 2]), ({"inflow_mw": [3, 0]}, [5, 3])])
def test_the_check_refuses_energy_from_nowhere(fields, energy, tmp_path):
    instance, path = market(prices=(90, 20), **fields), tmp_path / "result.json"
    sbb.solve(instance, OPTIONS).save(path)
    assert sbb.check(instance, path).faults == []
    document = json.loads(path.read_text())
    document["solution"]["storage"][0]["energy_mwh"] = energy
    path.write_text(json.dumps(document))
    assert "energy balance of storage s" in str(sbb.check(instance, path).faults)


@pytest.mark.parametrize(
    "fields", [{"cyclic": True, "initial_mwh": 1}, {"cyclic": True, "capacity_mwh": None}, {"standing_loss": 2}]
)
def test_fields_that_contradict_are_refused(fields):
    with pytest.raises(sbb.InputError, match=next(iter(fields))):
        market(**fields)


def test_a_term_may_take_the_period_before():
    power = {"table": "storage", "id": "s", "field": "p_mw"}
    terms = [sbb.Term(weight=1, **power), sbb.Term(weight=-1, previous=True, **power)]
    rise = sbb.Constraint(id="rise", terms=terms, max=0.25, each_period=True)
    instance = market(prices=(9, 9, 9), initial_mwh=9, final_mwh=0).changed(constraints=[rise])
    assert sbb.solve(instance, OPTIONS).solution.storage[0].p_mw == pytest.approx([0.25, 0.5, 0.75], abs=1e-5)
    assert sbb.read(instance, periods="2-3").constraints[0].max == [None, 0.25]
