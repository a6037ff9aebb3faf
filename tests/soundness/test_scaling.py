"""Neither the MVA base nor one very weak branch decides the outcome."""

import pytest

import sbb
from instances.model.scaling import working_base
from instances.readers.json_format import from_document, to_document
from instances.shipped import shipped_paths
from tests.reference.check_result import faults

ONE_WORKER = sbb.Options(workers=1, node_limit=50)


def restated(instance, base):
    document = to_document(instance)
    factor = base / document["base_mva"]
    for line in document["branches"]:
        line |= {key: line[key] * factor for key in "rx"} | {key: line.get(key, 0.0) / factor for key in "bg"}
    return from_document(document | {"base_mva": base})


def street(base, load_mw):
    """Eight houses on a 400 V cable. At 6.5 kW each, the last one's voltage is too low."""
    limits = {"pmin_mw": -9999, "pmax_mw": 9999, "qmin_mvar": None, "qmax_mvar": None}
    return sbb.Instance(
        name="street",
        base_mva=base,
        buses=[sbb.Bus(id=0, vmin=1, vmax=1), *(sbb.Bus(id=k, vmin=0.96, vmax=1.05) for k in range(1, 9))],
        branches=[sbb.Branch(from_bus=k, to_bus=k + 1, r=0.2 * base, x=0.025 * base) for k in range(8)],
        generators=[sbb.Generator(id="grid", bus=0, cost=sbb.Cost(linear=300), **limits)],
        loads=[sbb.Load(id=k, bus=k, p_mw=load_mw, q_mvar=load_mw / 5) for k in range(1, 9)],
    )


def test_the_shipped_instances_keep_their_base():
    for name in shipped_paths():
        instance = sbb.read(name)
        assert working_base(instance) == instance.base_mva


@pytest.mark.parametrize("base", [1e-3, 0.1, 1e4, 1e7])
def test_costs_prices_and_savings_are_the_same_on_any_base(base):
    usual = sbb.solve("D-curt-4", ONE_WORKER)
    instance = restated(usual.to_instance(), base)
    result = sbb.solve(instance, ONE_WORKER)
    assert result.status == "optimal"
    assert result.objective == pytest.approx(usual.objective, rel=1e-6)
    assert faults(to_document(instance), result.model_dump(exclude_none=True), usual.objective) == []
    ours, theirs = result.sensitivities, usual.sensitivities
    assert ours.prices[-1].p_per_mwh == pytest.approx(theirs.prices[-1].p_per_mwh, rel=1e-3, abs=1e-3)
    assert max(row.saving for row in ours.binding_limits) == pytest.approx(
        max(row.saving for row in theirs.binding_limits), rel=1e-3
    )
    assert result.solution.branches[0].p_from_mw == pytest.approx(usual.solution.branches[0].p_from_mw, abs=1e-3)


@pytest.mark.parametrize("base", [0.1, 100.0, 1e4])
def test_an_overloaded_street_is_infeasible_on_any_base(base):
    result = sbb.solve(street(base, 0.0065), ONE_WORKER)
    assert result.status == "infeasible"
    assert sbb.solve(result.relieved(), ONE_WORKER).status == "optimal"


def test_an_oversized_base_excuses_no_imbalance():
    light = sbb.solve(street(1e4, 0.003), ONE_WORKER)
    assert sbb.check(street(1e4, 0.003), light).passed
    heavier = sbb.check(street(1e4, 0.0031), light)
    assert any("power of load" in violation.what for violation in heavier.violations)


@pytest.mark.parametrize("x", [100.0, 1e4])
def test_a_very_weak_branch_leaves_the_bound(x):
    document = to_document(sbb.read("C-gen-4"))
    ends = {"from": document["buses"][0]["id"], "to": document["buses"][-1]["id"]}
    document["branches"].append(ends | {"r": 0.0, "x": x})
    assert sbb.solve(from_document(document), ONE_WORKER).status == "optimal"
