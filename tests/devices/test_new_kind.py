"""A device that exists only in tests/devices/cable.py works from the file to the report."""

import pyomo.environ as pyo
import pytest

import sbb
from instances.check.rules import RULES
from instances.devices.catalog import KINDS
from instances.formulation import Formulation
from instances.readers.json_format import dumps
from instances.translation import to_point
from sbb.runtime.driver import run_search
from tests.analysis.cases import generator
from tests.devices.cable import CABLES, CableRule

OPTIONS = sbb.Options(workers=1, gap=1e-6)


@pytest.fixture(autouse=True)
def _registered(monkeypatch):
    monkeypatch.setitem(KINDS, "cables", CABLES)
    monkeypatch.setitem(RULES, "cables", CableRule)


def island(local_mw=20, **cable):
    """Power costs 20 on the mainland, and 90 on the island."""
    return sbb.Instance(
        name="island",
        base_mva=10,
        periods=2,
        buses=[sbb.Bus(id=name, vmin=0.95, vmax=1.05) for name in ("mainland", "shore", "town")],
        branches=[sbb.Branch(from_bus="shore", to_bus="town", r=0, x=0.05)],
        generators=[generator("cheap", "mainland", price=20), generator("diesel", "town", pmax=local_mw, price=90)],
        loads=[sbb.Load(id="homes", bus="town", p_mw=[2, 6], q_mvar=0)],
        cables=[
            {"id": "c", "from_bus": "mainland", "to_bus": "shore", "rate_mw": 5, "efficiency": 0.8, "toll": 4} | cable
        ],
    )


@pytest.mark.parametrize("split", ["periods", "none"])
def test_it_is_solved_priced_and_traced(split):
    options = sbb.Options(workers=1, gap=1e-6, split=split)
    result = sbb.solve(island(), options)
    assert result.status == "optimal"
    assert result.objective == pytest.approx(24 * (2.5 + 5) + 90 * 2, rel=1e-5)
    prices = {row.id: row.p_per_mwh for row in result.sensitivities.prices}
    assert prices["town"] == pytest.approx([24 / 0.8, 90], rel=1e-5)
    [rating] = [limit for limit in result.sensitivities.binding_limits if limit.element == "cable"]
    assert (rating.period, rating.saving) == (1, pytest.approx(90 * 0.8 - 24, rel=1e-5))

    formulation = Formulation(island())
    traced = run_search(formulation, options, traced=to_point(formulation, result.solution), heuristics=False)
    assert traced.final.bound == pytest.approx(result.objective, rel=1e-4)


def test_it_is_in_files_checks_tables_and_the_report(tmp_path):
    (tmp_path / "island.json").write_text(dumps(island()))
    saving = sbb.Options(workers=1, checkpoint=tmp_path / "search.json")
    sbb.solve(tmp_path / "island.json", saving)
    sbb.solve(tmp_path / "island.json", saving).save(tmp_path / "result.json")
    assert sbb.check(tmp_path / "island.json", tmp_path / "result.json").passed
    assert "flow in cable c" in sbb.check(island(rate_mw=4), tmp_path / "result.json").faults[0]

    result = sbb.Result.load(tmp_path / "result.json")
    assert list(result.tables()["cables"].sent_mw) == pytest.approx([2.5, 5], rel=1e-3)
    assert list(result.tables()["cables"].lost_mw) == pytest.approx([0.5, 1], rel=1e-3)
    result.write_report(tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert "<h2>Cables</h2>" in page
    assert "sent: 2.5" in page
    assert "lost: 0.5" in page


@pytest.mark.parametrize("form", ["rectangular", "lifted"])
def test_it_is_in_the_pyomo_model(form):
    pytest.importorskip("pyscipopt")
    model = sbb.to_pyomo(island(), form)
    pyo.SolverFactory("scip_direct").solve(model)
    assert pyo.value(model.cost) == pytest.approx(24 * (2.5 + 5) + 90 * 2, rel=1e-5)
    assert [10 * model.cable_sent["c", t].value for t in model.periods] == pytest.approx([2.5, 5], rel=1e-4)


def test_its_limit_explains_an_infeasibility():
    result = sbb.solve(island(local_mw=1), OPTIONS)
    assert result.status == "infeasible"
    [(number, change)] = [
        (number, change)
        for number, relief in enumerate(result.infeasibility.reliefs)
        for change in relief.changes
        if change.element == "cable"
    ]
    assert change.after == pytest.approx(5 / 0.8, rel=5e-3)
    assert sbb.solve(result.relieved(number), OPTIONS).status == "optimal"


def test_its_faults_are_named():
    with pytest.raises(sbb.InputError, match="cable 'c': efficiency is 2"):
        island(efficiency=2)
    with pytest.raises(sbb.InputError, match="cable 'c': unknown field 'tol'; did you mean 'toll'"):
        island(tol=2)
    with pytest.raises(sbb.InputError, match="cable 'c': unknown bus 'moon'"):
        island(to_bus="moon")
