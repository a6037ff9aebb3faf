import cmath
import locale
import math

import numpy as np
import pyomo.environ as pyo
import pytest

from instances.check.feasibility import check_solution, voltages
from instances.errors import InputError
from instances.formulated.problem import Point
from instances.formulation import Formulation
from instances.model.instance import Branch, Bus, Cost, Generator, Instance
from instances.physics.network import Network
from instances.readers.dispatch import read
from instances.translation import to_point, to_solution
from sbb.pyomo_model import to_pyomo, write_nl
from sbb.pyomo_model.devices import variables_of
from tests.analysis.cases import edited, feeder, optimum, with_flexibility, with_ramp_and_curves, with_storage

both_forms = pytest.mark.parametrize("form", ["rectangular", "lifted"])


def worst_violation_and_cost(instance, solution, form):
    """Sets every variable of the model from a solution."""
    model = to_pyomo(instance, form)
    set_network(model, instance, solution)
    set_devices(model, instance, solution)
    return worst_violation(model), pyo.value(model.cost)


def set_network(model, instance, solution):
    base = instance.base_mva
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
        for (name, *key), value in values.items():
            if isinstance(variable := model.component(name), pyo.Var) and (*key, t) in variable:
                variable[(*key, t)].set_value(float(value), skip_validation=True)


def worst_violation(model):
    excesses = [-row.slack() for row in model.component_data_objects(pyo.Constraint)]
    for variable in model.component_data_objects(pyo.Var):
        excesses += [variable.lb - variable.value] if variable.has_lb() else []
        excesses += [variable.value - variable.ub] if variable.has_ub() else []
    return max(excesses)


def set_devices(model, instance, solution):
    """The documented variables come from the solution's own fields, and only the others from the formulation."""
    formulation = Formulation(instance, for_export=True)
    x = to_point(formulation, solution).x
    for name, members in variables_of(formulation)[0].own.items():
        for key, k in members.items():
            model.component(name)[key].set_value(float(x[k]), skip_validation=True)
    powers = {
        "generators": {"generator_p": "p_mw", "generator_q": "q_mvar"},
        "loads": {"load_p": "p_mw", "load_q": "q_mvar"},
        "storage": {"storage_q": "q_mvar", "energy": "energy_mwh"},
        "dc_lines": {"dc_p_from": "p_from_mw", "dc_q_from": "q_from_mvar", "dc_q_to": "q_to_mvar"},
    }
    values = {}
    for t in model.periods:
        for table, fields in powers.items():
            for row in getattr(solution, table):
                values |= {(name, row.id, t): getattr(row, field)[t] for name, field in fields.items()}
        for row in solution.storage:
            values |= {("charge", row.id, t): max(-row.p_mw[t], 0), ("discharge", row.id, t): max(row.p_mw[t], 0)}
        for line, row in zip(instance.dc_lines, solution.dc_lines, strict=True):
            values["dc_p_to", row.id, t] = (1 - line.loss_share) * row.p_from_mw[t] - line.loss_mw
    values = {key: value / instance.base_mva for key, value in values.items()}
    for name, rows in (("tap_position", solution.branches), ("shunt_position", solution.shunts)):
        paths = {row.id: row.position for row in rows}
        values |= {(name, k, j, t): paths[k][t] == j for k, j, t in model.component(name)}
    values |= {("closed", row.id): row.closed for row in solution.branches if row.closed is not None}
    values |= {("activated", row.id): row.activated for row in solution.loads if row.activated is not None}
    values |= {("on", row.id, t): on for row in solution.generators for t, on in enumerate(row.on or [])}
    starts = {row.id: row.start for row in solution.loads}
    values |= {("block_start", d, t): starts[d] == t for d, t in model.block_start}
    for (name, *key), value in values.items():
        model.component(name)[tuple(key)].set_value(float(value), skip_validation=True)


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
    model.storage_room_to_charge_rows.deactivate()  # it forbids that of a full store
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
    locale.setlocale(locale.LC_NUMERIC, "C")  # importing pypowsybl sets another, which PySCIPOpt may fail to restore
    scip.readProblem(str(tmp_path / "model.nl"))
    scip.setParam("limits/gap", 1e-4)
    scip.optimize()
    assert scip.getObjVal() == pytest.approx(optimum(instance)[1], rel=3e-4)
    assert [scip.getVal(v) for v in scip.getVars() if v.name.startswith("activated")] == pytest.approx([1])


def test_the_documented_components_serve_a_users_own_rows():
    instance = edited(with_storage(), "storage", 0, charge_efficiency=1.0, discharge_efficiency=1.0)
    instance = instance.model_copy(update={"base_mva": 1e4})
    model = to_pyomo(instance)
    [store], load = instance.storage, instance.loads[0]
    assert model.charging[store.id, 0].is_binary()
    assert model.energy[store.id, 0].ub <= store.capacity_mwh / 1e4
    assert [power.value * 1e4 for power in model.load_p[load.id, :]] == pytest.approx(load.p_mw)
    assert len(model.on) == len(model.closed) == len(model.dc_p_to) == 0


def test_bad_arguments_are_named(tmp_path):
    with pytest.raises(InputError, match="rectangular, lifted"):
        to_pyomo(feeder(), "polar")
    with pytest.raises(InputError, match="cannot write"):
        write_nl(feeder(), tmp_path / "absent" / "model.nl")
