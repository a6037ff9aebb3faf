"""Unserved load and assumptions stand in every verdict, and the totals count curtailment under every objective."""

import json
import re

import openpyxl
import pytest

import sbb
from instances.model.instance import Assumption, Unserved
from instances.readers.json_format import dumps
from tests.analysis.cases import generator
from tests.planning.test_questions import OPTIONS, star

ASSUMED = "The <b>tap</b> stays where it is."
CUT_OFF = Unserved(buses=[7, "mill"], p_mw=2.5)
SENTENCE = "Unserved load: 2.5 MW at buses 7, mill is left out"


def restricted(**changes):
    return star(notes=["Angles are in degrees.", Assumption(ASSUMED)], unserved=[CUT_OFF], **changes)


def in_one_line(text):
    return " ".join(str(text).split())


@pytest.fixture(scope="module")
def result():
    return sbb.solve(restricted(generators=[priced_grid()]), OPTIONS)


def priced_grid():
    return generator("grid", 0, pmin=-90, pmax=90, q=90, price=30)


def test_the_summary_opens_with_what_restricts_the_proof(result):
    assert result.status == "optimal"
    head, figures = str(result).split("  status ")
    assert head.startswith(
        "star: optimal only for the supplied part, with 2.5 MW of load unserved, under 1 assumption."
    )
    assert SENTENCE in in_one_line(head)
    assert ASSUMED in head
    assert "Angles" not in head + figures


def test_a_plain_run_has_a_plain_verdict():
    plain = sbb.solve(star(generators=[priced_grid()], notes=["Angles are in degrees."]), OPTIONS)
    assert str(plain).startswith("star: proved globally optimal.\n")
    assert (plain.unserved, plain.assumptions) == ([], [])


def test_an_infeasible_verdict_names_its_assumptions():
    text = str(sbb.solve(star((50.0,), generators=[priced_grid()], notes=[Assumption(ASSUMED)]), OPTIONS))
    assert text.startswith("star: proved infeasible, under 1 assumption.")
    assert ASSUMED in text


def test_the_report_has_them_in_its_header_and_the_other_notes_below(result, tmp_path):
    result.write_report(tmp_path / "report.html")
    header, body = re.split("</?header.*?>", (tmp_path / "report.html").read_text())[1:]
    assert SENTENCE in header
    assert "Proved globally optimal" not in header
    assert "The &lt;b&gt;tap&lt;/b&gt; stays" in header
    assert "Angles are in degrees." in body
    assert "Angles are in degrees." not in header


def test_the_workbook_has_them_in_its_summary(result, tmp_path):
    result.write_xlsx(tmp_path / "book.xlsx")
    rows = dict(openpyxl.load_workbook(tmp_path / "book.xlsx")["summary"].values)
    assert SENTENCE in rows["Verdict"]
    assert (rows["Unserved load (MW)"], rows["Assumption"]) == (2.5, ASSUMED)


def test_the_result_file_has_them_as_fields_and_first_among_the_notes(result, tmp_path):
    result.save(tmp_path / "result.json")
    saved = json.loads((tmp_path / "result.json").read_text())
    assert [(part["buses"], part["p_mw"]) for part in saved["unserved"]] == [([7, "mill"], 2.5)]
    assert saved["assumptions"] == [ASSUMED]
    assert saved["notes"] == [CUT_OFF.note(), ASSUMED, "Angles are in degrees."]
    assert str(sbb.Result.load(tmp_path / "result.json")) == str(result)


def test_a_saved_instance_keeps_them(tmp_path):
    instance = restricted(generators=[priced_grid()])
    (tmp_path / "star.json").write_text(dumps(instance))
    again = sbb.read(tmp_path / "star.json")
    assert (again.unserved, again.assumptions, again.notes) == ([CUT_OFF], [ASSUMED], instance.notes)


@pytest.mark.parametrize(
    "ask", [lambda grid: sbb.hosting(grid, "east", OPTIONS), lambda grid: sbb.exchange_range(grid, 3, OPTIONS)]
)
def test_hosting_and_range_have_them_too(ask):
    answer = ask(restricted())
    assert "with 2.5 MW of load unserved" in str(answer).splitlines()[0]
    assert SENTENCE in in_one_line(answer)
    assert ASSUMED in str(answer)
    assert "No branch has a rating, so each may carry any current." in answer.assumptions
    assert not any("cost" in text for text in answer.assumptions)


def test_an_assumption_on_missing_costs_goes_when_costs_come():
    free = star(generators=[generator("grid", 0, cost=None)])
    assert free.assumptions == ["No generator has a cost, so generation is free."]
    assert sbb.Instance(**dict(free) | {"generators": [priced_grid()]}).assumptions == []


@pytest.mark.parametrize(("price", "count"), [(None, 1), (2.0, 0)])
def test_a_default_price_of_storage_losses_is_an_assumption(price, count):
    goal = sbb.Objective(kind="curtailment", curtailment_price=5, loss_price=1, storage_loss_price=price)
    store = sbb.Storage(id=1, bus=0, charge_mw=1, discharge_mw=1, capacity_mwh=2, initial_mwh=1, charge_efficiency=0.9)
    assert sum("storage_loss_price" in text for text in star(objective=goal, storage=[store]).assumptions) == count


def test_a_relief_that_sheds_load_shows_in_the_next_verdict():
    infeasible = sbb.solve(star((50.0,), generators=[priced_grid()]), OPTIONS)
    kinds = [relief.kind for relief in infeasible.infeasibility.reliefs]
    [assumed] = infeasible.relieved(kinds.index("load_shedding")).assumptions
    assert "Shed load" in assumed


@pytest.mark.parametrize("marks", [{}, {"renewable": True, "cost": sbb.Cost(linear=1)}], ids=["inferred", "marked"])
def test_curtailment_counts_under_generation_costs(marks, tmp_path):
    """The west end sends 10.5 MW at most. The idle diesel saves its fuel, which is no curtailment."""
    wind = generator("wind", "west", pmin=0, pmax=[14, 4], q=0).model_copy(update={"cost": None} | marks)
    diesel = generator("diesel", "east", pmin=0, pmax=[5, 3], q=0).model_copy(update={"cost": sbb.Cost(linear=300)})
    result = sbb.solve(star((1.0, 1.0), generators=[priced_grid(), wind, diesel]), OPTIONS)
    tables = result.tables()
    assert list(tables["totals"].curtailed_mw) == pytest.approx([3.5, 0], abs=1e-3)
    assert set(tables["generators"].dropna(subset="curtailed_mw").id) == {"wind"}
    result.write_report(tmp_path / "report.html")
    assert re.search(r"<dt>Curtailed</dt><dd>7 ", (tmp_path / "report.html").read_text())
