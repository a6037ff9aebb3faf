import json
import re
from html.parser import HTMLParser
from pathlib import Path

import numpy as np
import pytest

import sbb
from sbb.output.report.chart import Chart, round_ticks
from sbb.output.report.layout import place
from sbb.output.report.page import render

HOSTILE = "</title></script><img src=x onerror='alert(1)'>\"&{{ 7*7 }}"


class Page(HTMLParser):
    def __init__(self, html):
        super().__init__()
        self.tags, self.attributes, self.text = [], [], ""
        self.feed(html)

    def handle_starttag(self, tag, attributes):
        self.tags.append(tag)
        self.attributes += attributes

    def handle_data(self, data):
        self.text += data


def test_the_page_needs_only_the_result_and_opens_with_the_decisions(command, stored):
    assert command("report", stored.result, "-o", "page.html").code == 0
    page, result = Page(Path("page.html").read_text(encoding="utf-8")), sbb.Result.load(stored.result)
    headings = ["Activate 1 contract", "Proved globally optimal", "Doing nothing", f"{result.objective:.2f}"]
    headings += ["Worst violation", "not a map", "Totals"]
    headings += ["Flexible loads", "Curtailment by period", "Voltages", "Prices", "Both bounds"]
    places = [page.text.index(heading) for heading in [*headings, "Notes on the input"]]
    assert places == sorted(places)
    assert result.notes[0] in page.text
    assert [value for name, value in page.attributes if name in ("src", "href")] == ["data:,"]
    assert not any(re.search("nan|inf", value) for name, value in page.attributes if name in ("d", "x", "y"))


def test_an_infeasible_result_shows_its_reliefs(stored):
    result = sbb.Result.load(stored.infeasible)
    page = Page(render(result))
    assert "Proved infeasible" in page.text
    assert result.infeasibility.reliefs[0].changes[0].description in page.text
    assert any(name == "class" and value.startswith("level-x") for name, value in page.attributes)


def test_names_stay_text(stored, tmp_path):
    text = stored.result.read_text(encoding="utf-8")
    for name in ("version-1", "wind", "factory", "battery", "far end", "2025-06-21 00:00"):
        assert f'"{name}"' in text
        text = text.replace(f'"{name}"', json.dumps(name + HOSTILE))
    (path := tmp_path / "hostile.json").write_text(text, encoding="utf-8")
    page, plain = Page(render(sbb.Result.load(path))), Page(render(sbb.Result.load(stored.result)))
    assert f"factory{HOSTILE}" in page.text
    assert set(page.tags) == set(plain.tags)
    assert page.tags.count("script") == 1
    assert {name for name, _ in page.attributes} == {name for name, _ in plain.attributes}


def test_one_bus_without_limits_or_branches_has_a_page():
    unit = sbb.Generator(id=1, bus=1, pmin_mw=0, pmax_mw=None, qmin_mvar=None, qmax_mvar=None, cost=sbb.Cost(linear=3))
    load, bus = sbb.Load(id=1, bus=1, p_mw=2, q_mvar=0), sbb.Bus(id=1, vmin=None, vmax=1.1)
    instance = sbb.Instance(name="one", base_mva=1, buses=[bus], branches=[], generators=[unit], loads=[load])
    assert "costs 6," in render(sbb.solve(instance))


def test_a_line_is_drawn_at_the_height_of_its_ticks():
    chart = Chart("", "", ["a", "b", "c"], 400)
    chart.line("", "", [0.0, np.nan, 4.0])
    drawing = chart.draw()
    height = {label: y for y, label in drawing.y_ticks()}
    assert re.findall(r"M[\d.]+ ([\d.]+)H", drawing.path(chart.layers[0])) == [str(height["0"]), str(height["4"])]


@pytest.mark.parametrize(("low", "high"), [(0, 0), (0.95, 1.05), (-3e9, 17), (1e5, 1e5 + 1e-9), (-1e-12, 1e-12)])
def test_ticks_span_any_range(low, high):
    ticks = round_ticks(low, high)
    assert 2 <= len(ticks) <= 8
    unseen = 1e-3 * np.ptp(ticks)  # under a pixel
    assert ticks[0] <= low + unseen and ticks[-1] >= high - unseen


@pytest.mark.parametrize("size", [40, 1500])
def test_neighbours_lie_near_each_other_even_with_islands(size):
    fr = np.delete(np.arange(size - 1), size - 5)
    points = place(size, fr, fr + 1)
    lengths = np.linalg.norm(points[fr] - points[fr + 1], axis=1)
    assert np.median(lengths) < 0.1 * np.ptp(points[:, 0])
