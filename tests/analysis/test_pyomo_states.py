"""Scenarios and outages in the Pyomo model."""

import pyomo.environ as pyo
import pytest

import sbb
from instances.check.feasibility import check_solution, match_scenarios
from instances.formulation import Formulation
from instances.model.scenarios import scenarios_of
from instances.translation import after_outage, to_point, to_solution
from sbb.experiments.regression.trials import trial_instance
from sbb.pyomo_model import to_pyomo, write_nl
from sbb.pyomo_model.devices import variables_of
from tests.analysis.test_pyomo_model import both_forms, set_network, worst_violation
from tests.outages.cases import lose, ring
from tests.scenarios.cases import weather


def fixed_at(instance, solution, form):
    """The model, with every variable set from a solution."""
    formulation, model = Formulation(instance, for_export=True), to_pyomo(instance, form)
    point = to_point(formulation, solution)
    solutions = match_scenarios(instance, to_solution(formulation, point))
    blocks = [model.scenario[own.id] for own in instance.scenarios] or [model]
    states = list(zip(blocks, scenarios_of(instance), solutions, strict=True))
    states += [
        (block.outage[outage.id], *after_outage(case, own, outage))
        for block, case, own in states
        for outage in case.outages
    ]
    for (block, case, own), variables in zip(states, variables_of(formulation), strict=True):
        set_network(block, case, own)
        block.f.setlb(None), block.f.setub(None)  # the model's reference has the angle 0, even if it is held at another
        for name, members in variables.own.items():
            for key, k in members.items():
                home = (
                    block if block.component(name) is not None and key in block.component(name).index_set() else model
                )
                home.component(name)[key].set_value(float(point.x[k]), skip_validation=True)
        for name, members in variables.derived.items():
            for key, (constant, terms) in members.items():
                block.component(name)[key].value = constant + sum(weight * point.x[k] for k, weight in terms)
        for name, rows in (("tap_position", own.branches), ("shunt_position", own.shunts)):
            paths = {row.id: row.position for row in rows}
            for k, j, t in block.component(name):
                block.component(name)[k, j, t].value = int(paths[k][t] == j)
        for row in (row for row in own.branches if row.closed is not None):
            block.closed[row.id].value = model.closed[row.id].value = int(row.closed)
    return model


@both_forms
def test_the_known_points_of_random_instances_are_feasible_at_the_same_cost(form):
    for seed in range(15) if form == "lifted" else range(20, 35):
        case = trial_instance(seed, states=True)
        instance = case.instance.changed(plain_angles=False)  # whose integers a solution does not state
        model = fixed_at(instance, case.solution, form)
        assert worst_violation(model) < 1e-9, seed
        assert pyo.value(model.cost) == pytest.approx(check_solution(instance, case.solution).cost, rel=1e-9, abs=1e-7)


def test_a_unit_that_moves_after_an_outage_breaks_the_model_unless_it_may():
    corrective = ring(lose("b"), wind={"corrective_mw": 1})
    solution = sbb.solve(corrective, sbb.Options(workers=1, quiet=True)).solution
    assert worst_violation(fixed_at(corrective, solution, "rectangular")) < 1e-6
    assert worst_violation(fixed_at(ring(lose("b")), solution, "rectangular")) == pytest.approx(0.1, abs=1e-3)


def test_scip_finds_the_same_optimum_with_one_activation_for_all_scenarios(tmp_path):
    scip = pytest.importorskip("pyscipopt").Model()
    instance = ring(lose("b")).changed(
        periods=2,
        buses={4: None},
        branches={"spur": None, "c": None, "b": {"to_bus": 1}, "a": {"rate_mva": 3}},
        loads={"farm": None, "town": {"bus": 2, "p_mw": 2, "flexibility": {"fee": 20, "pmin_mw": 1, "pmax_mw": 3}}},
        scenarios=[weather("early", 0.6, [7, 0]), weather("calm", 0.4, [1, 1])],
    )
    instance = instance.changed(buses={3: None})
    result = sbb.solve(instance, sbb.Options(workers=1, quiet=True))
    write_nl(instance, tmp_path / "model.nl", "lifted")
    scip.hideOutput()
    scip.readProblem(str(tmp_path / "model.nl"))
    scip.setParam("limits/absgap", 0.02)
    scip.optimize()
    assert scip.getObjVal() == pytest.approx(result.objective, abs=0.04)
    assert [scip.getVal(v) for v in scip.getVars() if "activated" in v.name] == pytest.approx([1])
    model = to_pyomo(instance)
    assert list(model.activated) == ["town"]
    assert model.scenario["calm"].generator_p["wind", 0].ub == pytest.approx(0.1)
    assert ("b", "from", 0) not in model.scenario["calm"].outage["no b"].flow_p
