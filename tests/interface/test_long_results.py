"""A long horizon's totals, duration curves and critical periods, and files that hold all of it and still open."""

import gzip
import json
import re
from datetime import datetime, timedelta
from pathlib import Path

import numpy as np
import pytest

import sbb
from sbb.cli import run
from sbb.output import compact
from sbb.output.report.chart import FULL, Chart, PeriodSlots
from sbb.output.report.coarsening import coarsened
from tests.analysis.cases import edited, windy_feeder
from tests.interface.made_up_year import stretched

TAPS = Path(__file__).parents[1] / "devices" / "D-taps-24.json"
PERIODS, HOURS = 60, 2.0  # five days
PEAK, NEXT_TO_PEAK, SECOND_PEAK, GALE = 17, 18, 40, 50


@pytest.fixture(scope="module")
def result():
    """From 30 December. The load is 1 MW but for three periods, and the wind blows in one."""
    load, wind = np.ones(PERIODS), np.zeros(PERIODS)
    load[[PEAK, NEXT_TO_PEAK, SECOND_PEAK]], wind[GALE] = (4.0, 3.5, 3.0), 14.0
    labels = [f"{datetime(2024, 12, 30) + timedelta(hours=HOURS * t):%Y-%m-%d %H:%M}" for t in range(PERIODS)]
    goal = sbb.Objective(kind="curtailment", curtailment_price=100.0, loss_price=10.0)
    instance = edited(windy_feeder(), "branches", 1, rate_mva=20.0)
    instance = instance.changed(
        periods=PERIODS,
        period_labels=labels,
        objective=goal,
        loads=[instance.loads[0].model_copy(update={"p_mw": load.tolist(), "q_mvar": 0.0})],
        generators=[instance.generators[0], instance.generators[1].model_copy(update={"pmax_mw": wind.tolist()})],
    )
    return sbb.solve(instance, sbb.Options(workers=1, gap=1e-2))


@pytest.fixture(scope="module")
def year():
    return stretched(sbb.solve("D-storage-24", sbb.Options(workers=1, gap=0.5)), 365)


def relabelled(result, labels):
    fields = result.model_dump()
    fields["instance_data"]["period_labels"] = labels
    return sbb.Result.model_validate(fields)


def test_totals_are_by_calendar_year_and_month(result):
    overview = result.overview
    assert [(row.span, row.hours) for row in overview.years] == [("2024", 48), ("2025", 72)]
    assert [row.span for row in overview.months] == ["2024-12", "2025-01"]
    assert [row.load_mwh for row in overview.years] == pytest.approx([48 + 2 * (3 + 2.5), 72 + 2 * 2])
    total, wind = overview.total, result.solution.generators[1].p_mw[GALE]
    assert (total.hours_curtailed, total.hours_at_voltage_limit, total.hours_at_rating) == (2, 2, 0)
    assert total.curtailed_mwh == pytest.approx(2 * (14 - wind), abs=1e-5)
    supplied = total.generation_mwh + total.imported_mwh - total.exported_mwh
    assert total.exported_mwh > 0 and supplied == pytest.approx(total.load_mwh + total.network_loss_mwh)


def test_months_need_dates(result):
    dotted = [f"{datetime.fromisoformat(label):%d.%m.%Y %H:%M}" for label in result.to_instance().period_labels]
    assert relabelled(result, dotted).overview == result.overview
    for labels in (None, [f"step {t}" for t in range(PERIODS)]):
        overview = relabelled(result, labels).overview
        assert overview.months == [] and [(row.span, row.hours) for row in overview.years] == [("year 1", 120)]


def test_a_duration_curve_says_for_how_long_a_value_is_reached(result):
    curves = result.overview.duration_curves
    assert curves["hours"][:4] == [2, 4, 6, 8] and curves["hours"][-1] == 120
    assert curves["load_mw"][:4] == pytest.approx([4, 3.5, 3, 1])
    assert curves["highest_vm"][0] == pytest.approx(1.05)
    assert curves["highest_vm"][1] < 1  # the source's set point does not count


def test_critical_periods_are_the_worst_and_a_day_apart(result):
    rows = {(row.reason, row.rank): row for row in result.overview.critical_periods}
    assert [rows["peak load", rank].period for rank in (1, 2)] == [PEAK, SECOND_PEAK]
    assert (rows["lowest voltage", 1].period, rows["lowest voltage", 1].id) == (PEAK, "end")
    assert (rows["highest loading", 1].period, rows["highest loading", 1].id) == (GALE, "lower")
    assert rows["peak export", 1].value == pytest.approx(-result.solution.generators[0].p_mw[GALE])
    assert rows["most curtailment", 1].period == GALE and ("most curtailment", 2) not in rows


def test_the_summary_and_the_tables_have_the_overview(result):
    assert "peak load        4 MW, in period 18 (2024-12-31 10:00)" in str(result)
    tables = result.tables()
    assert list(tables["annual_totals"]["span"]) == ["all", "2024", "2025", "2024-12", "2025-01"]
    assert tables["duration_curves"].query("curve == 'load_mw' and hours == 4")["value"].item() == pytest.approx(3.5)
    assert tables["critical_periods"].query("reason == 'peak load' and rank == 1")["period"].item() == PEAK + 1


def test_a_short_horizon_has_none(tmp_path):
    short = sbb.solve(windy_feeder(), sbb.Options(workers=1))
    short.save(tmp_path / "short.json")
    assert short.overview is None and "overview" not in json.loads((tmp_path / "short.json").read_bytes())


def test_a_year_is_saved_whole_with_its_overview_first(year, tmp_path, monkeypatch):
    """Its flows are made up, so they must be kept although the file is compact."""
    monkeypatch.setattr(compact, "COMPACT_FROM", 1)
    plain, packed = tmp_path / "year.json", tmp_path / "year.json.gz"
    year.save(plain)
    year.save(packed)
    content = plain.read_bytes()
    assert gzip.decompress(packed.read_bytes()) == content and packed.stat().st_size < len(content) / 2
    assert content.index(b'"overview"') < content.index(b'"solution"') < 100_000
    assert json.loads(content)["overview"] == year.overview.model_dump()
    for module in ("instances.readers.files", "sbb.output.result_file"):  # a network file's limit is no result's
        monkeypatch.setattr(f"{module}.MAX_FILE_BYTES", 1000)
    assert year.sensitivities.binding_limits and sbb.Result.load(packed).model_dump() == year.model_dump()


@pytest.mark.parametrize("has_taps", [False, True])
def test_a_large_result_leaves_out_only_what_reading_restores(result, has_taps, tmp_path, monkeypatch):
    if has_taps:
        result = sbb.solve(sbb.read(TAPS, periods="11-12"), sbb.Options(workers=1, gap=0.9))
    whole, short = tmp_path / "whole.json", tmp_path / "short.json"
    result.save(whole)
    monkeypatch.setattr(compact, "COMPACT_FROM", 1)
    result.save(short)
    document = json.loads(short.read_bytes())
    assert (json.loads(whole.read_bytes())["version"], document["version"]) == (1, 2)
    assert "p_from_mw" not in document["solution"]["branches"][0] and result.sensitivities.binding_limits
    assert sbb.Result.load(short).model_dump() == result.model_dump()
    assert sbb.check(result.to_instance(), short).passed
    document["sensitivities"]["binding_limits"]["saving"].pop()
    short.write_text(json.dumps(document))
    with pytest.raises(sbb.InputError, match="is damaged"):
        sbb.Result.load(short)


def test_a_packed_result_is_checked_and_reported(result, tmp_path):
    result.save(tmp_path / "days.json.gz")
    assert sbb.check(result.to_instance(), tmp_path / "days.json.gz").passed
    assert run(["report", str(tmp_path / "days.json.gz")]) == 0
    assert "Critical hours" in (tmp_path / "days.html").read_text(encoding="utf-8")


def test_the_report_of_a_year_is_small_and_its_map_shows_the_critical_periods(year, tmp_path):
    year.write_report(tmp_path / "year.html")
    page = (tmp_path / "year.html").read_text(encoding="utf-8")
    assert len(page) < 1e6
    assert all(text in page for text in ("<td>2025-07</td>", "Duration curves", "Means of each day"))
    periods = {row.period for row in year.overview.critical_periods}
    assert {len(levels) for levels in re.findall(r'data-levels="(\w+)"', page)} == {1 + len(periods)}


def test_a_coarse_chart_keeps_a_lines_peak_and_both_signs_of_its_bars():
    chart = Chart("", "MW", PeriodSlots([str(t) for t in range(8760)], 1.0), FULL)
    chart.stack([("storage", np.tile([2.0, -4.0], 4380)), ("wind", np.full(8760, 3.0))])
    chart.line("load", "main", np.where(np.arange(8760) == 30, 25.0, 1.0))
    up, down, wind, band, mean = coarsened(chart).layers
    assert [(layer.low[0], layer.high[0]) for layer in (up, down, wind)] == [(0, 1), (0, -2), (1, 4)]
    assert len(mean.low) == 365 and (mean.low[1], band.low[1], band.high[1]) == (2, 1, 25)
