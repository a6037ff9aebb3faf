"""Paired ratios, on made-up runs and on a family."""

import csv
import math

import pytest
from scipy import stats

import sbb
from sbb.cli import run
from sbb.experiments.comparison.plan import plan_runs
from sbb.experiments.comparison.ratios import Ratios
from sbb.experiments.comparison.rows import make_rows
from sbb.experiments.comparison.summary import Summary
from tests.experiments.test_summary import INSTANCE, trial


def ratios_of(nodes, seeds=1):
    """`nodes` has those of NFR's runs and then of LR's, for each instance. A negative count did not finish."""
    plan = plan_runs(len(nodes), "nfr,lr", "none", seeds, sbb.Options(gap=1e-3))
    trials = [trial((abs(count), 100 if count > 0 else 50)) for own in nodes for count in own]
    rows = make_rows([INSTANCE] * len(nodes), plan, dict(zip(plan, trials, strict=True)))
    return Ratios(Summary(plan, rows).standings)


def test_the_interval_is_that_of_a_paired_test_on_logarithms():
    nodes = [(10, 20), (10, 80), (300, 150), (7, 21)]
    ratios = ratios_of(nodes)
    cells = ratios.records()[0]
    nfr, lr = ([math.log(own[k]) for own in nodes] for k in (0, 1))
    expected = [math.exp(end) for end in stats.ttest_rel(lr, nfr).confidence_interval()]
    assert (cells["method"], cells["against"], cells["measure"]) == ("lr alone", "nfr alone", "nodes")
    assert cells["ratio"] == pytest.approx(24**0.25) and [cells["low"], cells["high"]] == pytest.approx(expected)
    assert not ratios.remarks()


def test_seeds_are_not_taken_for_instances():
    cells = ratios_of([(10, 40, 20, 80)], seeds=2).records()[0]
    assert (cells["ratio"], cells["low"], cells["instances"]) == (pytest.approx(2), None, 1)


def test_an_unfinished_run_enters_no_ratio_and_decides_only_what_it_can():
    ratios = ratios_of([(10, 10), (10, 40), (-100, 5), (-100, 200), (30, -100), (-100, -100)])
    cells = ratios.records()[0]
    assert cells["ratio"] == pytest.approx(2)
    assert [cells[f"{who}_finished"] for who in ("both", "only_method", "only_against")] == [2, 2, 1]
    assert [cells[name] for name in ("fewer", "same", "more", "undecided")] == [1, 1, 2, 2]
    assert "leave out 4 instances" in ratios.remarks()[0]
    assert ratios_of([(-9, 5), (-9, 5)]).readable().rows[0][2:4] == ["-", "0 of 2"]


def test_a_family_has_its_ratios_in_the_text_the_page_the_file_and_python(tmp_path, capsys):
    page, table = tmp_path / "page.html", tmp_path / "ratios.csv"
    family = ["--family", "3", "--kind", "generation", "--horizon", "1", "--flexible", "0"]
    methods = ["--relaxations", "sdp,soc", "--tighten", "none", "--gap", "0.05", "--workers", "1", "-q"]
    assert run(["compare", "A-gen-4", *family, *methods, "--report", str(page), "--ratios", str(table)]) == 0
    assert "soc alone / sdp alone" in capsys.readouterr().out and "Paired ratios" in page.read_text(encoding="utf-8")
    instances = sbb.generate_family("A-gen-4", 3, kind="generation", horizon=1, flexible=0)
    frame = sbb.compare(instances, "sdp,soc", sbb.Options(tighten="none", gap=0.05, workers=1))
    written = next(csv.DictReader(table.read_text().splitlines()))
    assert written == {name: str(value) for name, value in frame.attrs["ratios"][0].items()}
    assert written["both_finished"] == "3"
