import json

import openpyxl
import pandas as pd
import pytest

import sbb


def test_the_workbook_holds_every_table(command, stored):
    assert command("report", stored.result, "-o", "book.xlsx").code == 0
    result = sbb.Result.load(stored.result)
    sheets = pd.read_excel("book.xlsx", sheet_name=None)
    assert set(sheets) == {"summary", "notes", *result.tables()}
    assert dict(sheets["summary"].to_numpy())["Cost"] == pytest.approx(result.objective)
    for name, table in result.tables().items():
        assert (list(sheets[name].columns), len(sheets[name])) == (list(table.columns), len(table))
    assert sheets["buses"].vm.tolist() == pytest.approx(result.tables()["buses"].vm.tolist())


@pytest.mark.parametrize("flag", ["-o", "--xlsx"])
def test_solve_writes_it(command, flag):
    assert command("solve", "D-curt-4", "--workers", 1, flag, "result.xlsx").code == 0
    assert dict(openpyxl.load_workbook("result.xlsx")["summary"].values)["Status"] == "optimal"


@pytest.mark.parametrize("name", ["=1+1", "{=SUM(A1)}", "#N/A", "http://example.org", "007", "<r>a & b</r>"])
def test_names_stay_text(stored, tmp_path, name):
    (path := tmp_path / "result.json").write_text(
        stored.result.read_text("utf-8").replace('"wind"', json.dumps(name)), "utf-8"
    )
    sbb.Result.load(path).write_xlsx(tmp_path / "book.xlsx")
    cells = [cell for cell in openpyxl.load_workbook(tmp_path / "book.xlsx")["generators"]["A"] if name in cell.value]
    assert cells and all(cell.data_type == "s" and cell.hyperlink is None for cell in cells)


def test_a_long_table_goes_on_in_further_sheets(stored, tmp_path, monkeypatch):
    result = sbb.Result.load(stored.result)
    monkeypatch.setattr("sbb.output.workbook.MOST_ROWS", 5)
    result.write_xlsx(tmp_path / "book.xlsx")
    sheets = pd.read_excel(tmp_path / "book.xlsx", sheet_name=None)
    parts = [sheet for name, sheet in sheets.items() if name.startswith("buses")]
    assert len(parts) > 1
    assert pd.concat(parts).vm.tolist() == pytest.approx(result.tables()["buses"].vm.tolist())


def test_conversion_losses_close_the_energy_balance(stored):
    result = sbb.Result.load(stored.result)
    instance = result.to_instance()
    totals = result.tables()["totals"]
    gained = totals.energy_mwh.iloc[-1] - sum(store.initial_mwh for store in instance.storage)
    lost = (totals.charge_mw - totals.discharge_mw).sum() * instance.period_hours - gained
    assert lost > 1e-3
    assert totals.conversion_loss_mw.sum() * instance.period_hours == pytest.approx(lost)
    assert result.tables()["storage"].conversion_loss_mw.sum() * instance.period_hours == pytest.approx(lost)
