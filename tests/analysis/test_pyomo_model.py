import cmath
import math

import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.contrib.solver.common.factory import SolverFactory

from instances.check.feasibility import check_solution, voltages
from instances.check.operation import moves
from instances.errors import InputError
from instances.formulated.problem import Point
from instances.formulation import Formulation
from instances.model.instance import Branch, Bus, Cost, Generator, Instance
from instances.physics.network import Network
from instances.readers.dispatch import read
from instances.translation import to_solution
from sbb.pyomo_model import to_pyomo, write_nl
from tests.analysis.cases import edited, feeder, optimum, with_flexibility, with_ramp_and_curves, with_storage

both_forms = pytest.mark.parametrize("form", ["rectangular", "lifted"])


def worst_violation_and_cost(instance, solution, form):
    """Sets every variable of the model from a solution."""
    model, base = to_pyomo(instance, form), instance.base_mva
    for t, row in zip(model.periods, voltages(instance, solution), strict=True):
        voltage = dict(zip(model.buses, row, strict=True))
        values = {}
        for i, v in voltage.items():
            values |= {("w", i): abs(v) ** 2, ("e", i): v.real, ("f", i): v.imag}
        for branch, state in zip(instance.branches, solution.branches, strict=True):
            k, near, far = state.id, voltage[branch.from_bus], voltage[branch.to_bus]
            across, closed = near * far.conjugate(), state.closed is not False
            branch = branch.at_position(state.position[t]) if state.position else branch
            near, far = closed * near, closed * far
            for name, value in (("phasor_product", across), ("seen_product", closed * across)):
                values |= {(name, k, 0): value.real, (name, k, 1): value.imag}
            values |= {("switched_w", k, "from"): abs(near) ** 2, ("switched_w", k, "to"): abs(far) ** 2}
            values["tapped_w", k] = abs(near / branch.tap) ** 2
            product, inner = near * far.conjugate(), near / cmath.rect(branch.tap, math.radians(branch.shift_deg))
            current = (inner - far) / complex(branch.r, branch.x)
            values |= {("wr", k): product.real, ("wi", k): product.imag, ("vm_product", k): abs(across)}
            values["squared_current", k] = abs(current) ** 2
            for end, series in (("from", inner * current.conjugate()), ("to", -far * current.conjugate())):
                values |= {("series_p", k, end): series.real, ("series_q", k, end): series.imag}
                values["flow_p", k, end] = getattr(state, f"p_{end}_mw")[t] / base
                values["flow_q", k, end] = getattr(state, f"q_{end}_mvar")[t] / base
        for unit, state in zip(instance.generators, solution.generators, strict=True):
            for axis, power, curve in (("p", state.p_mw[t], unit.cost), ("q", state.q_mvar[t], unit.q_cost)):
                values[f"generator_{axis}", unit.id] = power / base
                if curve and curve.points:
                    values["piecewise_cost", unit.id, axis] = np.interp(power, *zip(*curve.points, strict=True))
            if unit.commitment:
                on, before = state.on[t], [unit.commitment.initially_on, *state.on][t]
                values |= {("on", unit.id): on, ("startup", unit.id): on and not before}
                values |= {} if on else {("piecewise_cost", unit.id, axis): 0 for axis in "pq"}
        for state in solution.dc_lines:
            values["dc_p_from", state.id] = state.p_from_mw[t] / base
            values |= {(f"dc_q_{end}", state.id): getattr(state, f"q_{end}_mvar")[t] / base for end in ("from", "to")}
        values |= {("block_start", state.id): state.start == t for state in solution.loads}
        for state in solution.storage:
            s, p = state.id, state.p_mw[t] / base
            values |= {("charge", s): max(-p, 0), ("discharge", s): max(p, 0), ("charging", s): int(p < 0)}
            values |= {("storage_q", s): state.q_mvar[t] / base, ("energy", s): state.energy_mwh[t] / base}
        values |= {("load_p", state.id): state.p_mw[t] / base for state in solution.loads}
        for (name, *key), value in values.items():
            if isinstance(variable := model.component(name), pyo.Var) and (*key, t) in variable:
                variable[(*key, t)].set_value(float(value), skip_validation=True)
    for state in solution.loads:
        if state.activated is not None:
            model.activated[state.id] = int(state.activated)
    set_controls(model, instance, solution)
    excesses = [-row.slack() for row in model.component_data_objects(pyo.Constraint)]
    for variable in model.component_data_objects(pyo.Var):
        excesses += [variable.lb - variable.value] if variable.has_lb() else []
        excesses += [variable.value - variable.ub] if variable.has_ub() else []
    return max(excesses), pyo.value(model.cost)


def set_controls(model, instance, solution):
    changers = {row.id: own.tap_changer for own, row in zip(instance.branches, solution.branches, strict=True)}
    shunts = {shunt.id: shunt for shunt in instance.shunts}
    for kind, rules, rows in (("tap", changers, solution.branches), ("shunt", shunts, solution.shunts)):
        paths = {row.id: np.array(row.position) for row in rows}
        for (k, j, t), variable in model.component(f"{kind}_position").items():
            variable.set_value(int(paths[k][t] == j))
        for (k, t), variable in model.component(f"{kind}_moves").items():
            variable.set_value(moves(rules[k], paths[k])[t])
    for row in solution.branches:
        if row.closed is not None:
            model.closed[row.id] = int(row.closed)
    if len(model.closed):  # what remains is a linear program in the fictitious supply
        rows = [model.joined_only_if_closed, model.joined_if_closed, model.supply_limit, model.connected]
        topology = pyo.ConcreteModel()
        topology.rows = pyo.ConstraintList()
        model.closed.fix()
        for row in (row for family in rows for row in family.values()):
            topology.rows.add(row.expr)
        topology.nothing = pyo.Objective(expr=0)
        SolverFactory("highs").solve(topology)


def awkward_network():
    """A meshed island, a radial one with reversed parallel branches, and a lone bus; each bus has a free generator."""
    ids = [1, "b", "c", 4, 5, "alone"]
    curve = Cost(points=[(-9000.0, -100.0), (0.0, 5.0), (9000.0, 900.0)])
    free = {"pmin_mw": None, "pmax_mw": None, "qmin_mvar": None, "qmax_mvar": None}
    costs = [{"cost": curve, "q_cost": Cost(quadratic=0.1)}, {"cost": Cost(linear=3, constant=7), "q_cost": curve}]
    return Instance(
        name="awkward\nnetwork",
        base_mva=10.0,
        period_hours=0.5,
        buses=[Bus(id=i, vmin=None, vmax=1.2, gs_mw=0.3, bs_mvar=-0.7, reference=i == "c") for i in ids],
        branches=[
            Branch(from_bus=1, to_bus="b", r=0.1, x=0.3, b=0.2, g=0.05, tap=0.95, shift_deg=150),
            Branch(from_bus="b", to_bus="c", r=0.0, x=-0.2),
            Branch(from_bus="c", to_bus=1, r=-0.02, x=0.25, b=0.1),
            Branch(from_bus=4, to_bus=5, r=0.1, x=0.2, tap=1.05),
            Branch(from_bus=5, to_bus=4, r=0.2, x=0.2, shift_deg=-10),
        ],
        generators=[Generator(id=f"g{k}", bus=i, **free, **costs[k % 2]) for k, i in enumerate(ids)],
        loads=[],
    )


def solution_at(instance, angle_deg):
    """Balances the awkward network with the given angle across its first branch."""
    formulation = Formulation(instance)
    angles = np.radians([20 + angle_deg, 20, 0, 0, -35, 0])
    voltage = np.array([1.1, 0.9, 1.0, 0.8, 1.05, 0.7]) * np.exp(1j * angles)
    x = formulation.problem.lower.copy()
    for own, taken in zip(formulation.tables["generators"], Network.of(instance).withdrawals(voltage), strict=True):
        x[own.p.index], x[own.q.index] = taken.real, taken.imag
    return to_solution(formulation, Point(x, voltage))


@both_forms
@pytest.mark.parametrize(
    "limits", [(None, None), (-30, 30), (-10, -10), (-90, 90), (-120, 150), (None, 20), (60, None)]
)
def test_the_model_admits_exactly_the_angles_that_the_check_admits(form, limits):
    instance = edited(awkward_network(), "branches", 0, angmin_deg=limits[0], angmax_deg=limits[1])
    for angle in (-170, -100, -10, 25, 140, 170):
        solution = solution_at(instance, angle)
        verdict, (violation, cost) = (
            check_solution(instance, solution),
            worst_violation_and_cost(instance, solution, form),
        )
        assert verdict.feasible == ((limits[0] or -180) <= angle <= (limits[1] or 180))
        assert (violation < 1e-9) == verdict.feasible
        assert cost == pytest.approx(verdict.cost, rel=1e-12)


@both_forms
@pytest.mark.parametrize("field", ["rate_mva", "current_rate_mva", "current_rate_to_mva"])
def test_ratings_bind_where_the_check_says(form, field):
    probe = edited(awkward_network(), "branches", 0, **{field: 1.0})
    solution = solution_at(probe, 120)
    for share, feasible in ((1.001, True), (0.999, False)):
        instance = edited(probe, "branches", 0, **{field: share * solution.branches[0].loading[0]})
        assert (worst_violation_and_cost(instance, solution, form)[0] < 1e-9) == feasible


TINY = {
    "storage": with_storage(),
    "storage without power limits": with_storage(charge_mw=None, discharge_mw=None, initial_mwh=1.0, final_mwh=0.0),
    "flexibility that pays": with_flexibility(fee=5.0),
    "flexibility that does not": with_flexibility(fee=500.0),
    "flexibility without an upper limit": with_flexibility(fee=5.0, high=None),
    "ramp and curves": with_ramp_and_curves(),
}


@pytest.mark.parametrize("name", TINY)
def test_scip_agrees_with_the_search(name):
    pytest.importorskip("pyscipopt")
    from benchmarks.peer import solve_with_scip

    solution, cost = optimum(TINY[name])
    for form in ("rectangular", "lifted"):
        assert worst_violation_and_cost(TINY[name], solution, form) == pytest.approx((0, cost), abs=1e-6)
    peer = solve_with_scip(TINY[name], "lifted", gap=1e-5, time_limit=20)
    assert peer.status == "optimal"
    assert peer.objective == pytest.approx(cost, rel=5e-5)


def test_charging_and_discharging_at_once_would_pay():
    pytest.importorskip("pyscipopt")
    model = to_pyomo(with_storage(), "lifted")
    model.charging.domain = pyo.UnitInterval
    pyo.SolverFactory("scip_direct").solve(model)
    assert pyo.value(model.cost) < 0.99 * optimum(with_storage())[1]


@both_forms
def test_a_shipped_optimum_is_feasible_at_the_same_cost(form):
    instance = read("D-curt-4")
    solution, cost = optimum(instance)
    assert worst_violation_and_cost(instance, solution, form) == pytest.approx((0, cost), abs=1e-6)


def test_the_peer_reports_infeasibility():
    pytest.importorskip("pyscipopt")
    from benchmarks.peer import solve_with_scip

    assert solve_with_scip(feeder((9.0,)))[:3] == ("infeasible", math.inf, math.inf)


@both_forms
def test_scip_solves_the_nl_file(tmp_path, form):
    scip = pytest.importorskip("pyscipopt").Model()
    instance = edited(with_flexibility(fee=5.0), "loads", 0, id="old\ntown").model_copy(update={"name": "a\nb"})
    write_nl(instance, tmp_path / "model.nl", form)
    scip.hideOutput()
    scip.readProblem(str(tmp_path / "model.nl"))
    scip.setParam("limits/gap", 1e-4)
    scip.optimize()
    assert scip.getObjVal() == pytest.approx(optimum(instance)[1], rel=3e-4)
    assert [scip.getVal(v) for v in scip.getVars() if v.name.startswith("activated")] == pytest.approx([1])


def test_bad_arguments_are_named(tmp_path):
    with pytest.raises(InputError, match="rectangular, lifted"):
        to_pyomo(feeder(), "polar")
    with pytest.raises(InputError, match="cannot write"):
        write_nl(feeder(), tmp_path / "absent" / "model.nl")
