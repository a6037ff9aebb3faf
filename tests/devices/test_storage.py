import json
import subprocess
import sys

import numpy as np
import pytest
from scipy.optimize import linprog

import sbb
from instances.formulation import Formulation
from instances.readers.json_format import from_document, to_document
from tests.analysis.test_pyomo_model import worst_violation_and_cost
from tests.reference.check_result import faults

OPTIONS = sbb.Options(workers=1)


def market(prices=(20, 90), loss_price=0.0, **fields):
    """One bus, where a store can buy and sell at the grid's prices."""
    limits = {"pmin_mw": -9, "pmax_mw": 9, "qmin_mvar": 0, "qmax_mvar": 0}
    fields = {"charge_mw": 1, "discharge_mw": 1, "capacity_mwh": 9, "initial_mwh": 0} | fields
    return sbb.Instance(
        name="market",
        base_mva=10,
        periods=len(prices),
        period_hours=2,
        objective=sbb.Objective(storage_loss_price=loss_price),
        buses=[sbb.Bus(id=1, vmin=0.9, vmax=1.1)],
        branches=[],
        generators=[sbb.Generator(id="grid", bus=1, cost=sbb.Cost(linear=list(prices)), **limits)],
        loads=[],
        storage=[sbb.Storage(id="s", bus=1, **fields)],
    )


def full_batteries():
    """A line that is too weak for the sun, and two batteries with no room."""
    unlimited = dict.fromkeys(("pmin_mw", "pmax_mw", "qmin_mvar", "qmax_mvar"))
    sizes = dict.fromkeys(("charge_mw", "discharge_mw", "capacity_mwh", "initial_mwh"), 1)
    sizes |= {"charge_efficiency": 0.95, "discharge_efficiency": 0.95}
    return sbb.Instance(
        name="burn",
        base_mva=1,
        periods=4,
        objective=sbb.Objective(kind="curtailment", curtailment_price=100, loss_price=100),
        buses=[sbb.Bus(id=1, vmin=1, vmax=1, reference=True), sbb.Bus(id=2, vmin=0.9, vmax=1.1)],
        branches=[sbb.Branch(from_bus=1, to_bus=2, r=0.001, x=0.001, rate_mva=1)],
        generators=[
            sbb.Generator(id="grid", bus=1, grid=True, **unlimited),
            sbb.Generator(id="pv", bus=2, pmin_mw=0, pmax_mw=1.1, qmin_mvar=0, qmax_mvar=0),
        ],
        loads=[],
        storage=[sbb.Storage(id=name, bus=2, **sizes) for name in "ab"],
    )


LOSSY = {"charge_efficiency": 0.9, "discharge_efficiency": 0.8}
# The store buys 2 MWh. With losses it keeps 1.8, and delivers 1.44.
CASES = {
    "wear": (market(cycle_cost=10), 40 - 180 + 20),
    "too much wear": (market(cycle_cost=80), 0),
    "rewarded cycling": (market((50, 50), cycle_cost=-10), -20),
    "losses": (market(loss_price=[30, 50], cycle_cost=5, **LOSSY), 40 - 1.44 * 85 + 0.2 * 30 + 0.36 * 50),
    "rewarded losses": (market((0, 0), loss_price=-10, **LOSSY), -5.6),
    "away": (market((10, 20, 99, 90), charge_mw=[0, 1, 0, 0], discharge_mw=[None, 0, 0, 3]), 40 - 180),
}


@pytest.mark.parametrize("split", ["periods", "none"])
@pytest.mark.parametrize("name", CASES)
def test_the_search_the_checks_and_pyomo_agree_with_a_cost_worked_out_directly(name, split):
    instance, cost = CASES[name]
    result = sbb.solve(instance, sbb.Options(workers=1, split=split, abs_gap=1e-4))
    assert result.status == "optimal"
    assert result.objective == pytest.approx(cost, abs=0.02)
    assert sbb.check(instance, result).passed
    assert faults(to_document(instance), result.model_dump(exclude_none=True), cost, 1e-6) == []
    violation, in_pyomo = worst_violation_and_cost(instance, result.solution, "rectangular")
    assert violation < 1e-7
    assert in_pyomo == pytest.approx(result.objective, abs=1e-6)


def test_charging_while_away_fails_the_check_and_pyomo():
    solution = sbb.solve(market(), OPTIONS)
    away = market(charge_mw=[0, 1])
    assert [(fault.what, fault.period) for fault in sbb.check(away, solution).violations] == [
        ("charging of storage s", 0)
    ]
    assert worst_violation_and_cost(away, solution.solution, "rectangular")[0] > 0.099


@pytest.mark.parametrize("fields", [{}, {"cycle_cost": 1}, {"loss_price": None}, {"discharge_mw": [1, None]}])
def test_a_store_is_written_and_read_back(fields):
    assert from_document(to_document(market(**fields))) == market(**fields)


def test_losses_cost_the_larger_price_of_each_period_by_default():
    objective = sbb.Objective(kind="curtailment", curtailment_price=[10, 80], loss_price=50)
    assert objective.price_of_storage_losses() == [50, 80]
    assert sbb.Objective().price_of_storage_losses() == 0


@pytest.mark.parametrize(("version", "price"), [(1, 0), (2, 0), (3, 100)])
def test_only_earlier_files_let_storage_lose_energy_for_free(version, price):
    document = to_document(full_batteries()) | {"version": version}
    assert "storage_loss_price" not in document["objective"]
    assert sbb.read(document).objective.price_of_storage_losses() == price


def test_full_batteries_do_not_waste_energy_by_default():
    result = sbb.solve(full_batteries(), OPTIONS)
    assert (result.status, result.objective) == ("optimal", pytest.approx(40.4, abs=0.01))
    assert "Storage loses" not in str(result)
    assert faults(to_document(full_batteries()), result.model_dump(exclude_none=True)) == []


@pytest.mark.parametrize(
    ("fields", "message"),
    [
        ({"charge_mw": [1]}, "storage 's': charge_mw has 1 values, but periods is 2"),
        ({"discharge_mw": [1, -1]}, "discharge_mw is -1 in period 2"),
        ({"loss_price": [1, 2, 3]}, "objective: storage_loss_price has 3 values"),
        ({"cycle_cost": "5"}, "cycle_cost must be a number"),
    ],
)
def test_bad_fields_are_named(fields, message):
    with pytest.raises(sbb.InputError, match=message):
        market(**fields)


def test_the_price_outlasts_a_change_of_objective_and_yields_to_the_option():
    instance = market(loss_price=30, **LOSSY)
    assert sbb.read(instance) == instance
    assert sbb.read(instance, objective="losses").objective.storage_loss_price == 30
    replaced = sbb.read(instance, storage_loss_price=0)
    assert (replaced.objective.kind, replaced.objective.storage_loss_price) == ("generation", 0)
    assert any("replaces that of the file" in note for note in replaced.notes)
    assert any("has no effect" in note for note in sbb.read(market(), storage_loss_price=5).notes)
    with pytest.raises(sbb.InputError, match="storage_loss_price is NaN"):
        sbb.read(instance, storage_loss_price=float("nan"))


def test_wasted_energy_is_reported_and_the_flag_stops_it(tmp_path):
    wasteful = sbb.solve(sbb.read(full_batteries(), storage_loss_price=0), sbb.Options(workers=1, node_limit=30))
    lost = -sum(sum(row.p_mw) for row in wasteful.solution.storage)
    text = " ".join(str(wasteful).split())
    assert f"Storage loses {lost:.3g} MWh" in text
    assert "--storage-loss-price" in text

    source = tmp_path / "burn.json"
    source.write_text(json.dumps(to_document(full_batteries()) | {"version": 2}))
    arguments = [
        "solve",
        str(source),
        "--storage-loss-price",
        "150",
        "--workers",
        "1",
        "-o",
        str(tmp_path / "out.json"),
    ]
    assert subprocess.run([sys.executable, "-m", "sbb", *arguments], capture_output=True).returncode == 0
    priced = sbb.Result.load(tmp_path / "out.json")
    assert priced.objective == pytest.approx(40.4, abs=0.01)
    assert "Storage loses" not in str(priced)


def test_ordinary_trading_is_not_called_waste():
    assert "Storage loses" not in str(sbb.solve(market(**LOSSY), OPTIONS))


@pytest.mark.parametrize("limits", [(1, 1), (0.2, 9), (None, 0.3)])
def test_the_relaxed_rows_of_a_period_are_the_convex_hull_of_its_choices(limits):
    """Whatever the cost, relaxing the binary gains nothing over the better of its two values."""
    sizes = {"charge_mw": [None, limits[0]], "discharge_mw": [None, limits[1]], "capacity_mwh": 3, "final_mwh": 0}
    formulation = Formulation(market(**sizes, **LOSSY))
    problem = formulation.problem
    [store] = formulation.tables["storage"]
    own = [tag.index[1] for tag in formulation.tags if tag.block == "row" and len(tag.index) == 2]
    rows = problem.rows[own].toarray()
    matrix = np.vstack([rows, -rows])
    sides = np.append(problem.row_upper[own], -problem.row_lower[own])
    z = store.charging.index[1]

    def least(cost, z_limits):
        bounds = np.column_stack([problem.lower, problem.upper])
        bounds[z] = z_limits
        return linprog(cost, matrix[np.isfinite(sides)], sides[np.isfinite(sides)], bounds=bounds).fun

    for weights in np.random.default_rng(0).normal(size=(25, 4)):
        cost = np.zeros(problem.size)
        cost[[store.energy.index[0], store.charge.index[1], store.discharge.index[1], z]] = weights * [1, 3, 3, 0.05]
        assert least(cost, (0, 1)) == pytest.approx(min(least(cost, (0, 0)), least(cost, (1, 1))), abs=1e-9)
