import csv
from pathlib import Path

import pytest

import sbb
from sbb.runtime import driver

PROMISED = "instance relaxation status objective bound gap root_bound root_gap root_infeasibility nodes seconds"


def test_one_row_per_input_and_relaxation_against_the_best_objective(command):
    flags = ["--relaxations", "sdp, SOC", "--node-limit", 1, "--tighten", "none", "--workers", 1]
    done = command("compare", "D-curt-4", "A-gen-4", *flags, "-o", "table.csv", "--plot", "gaps.svg")
    assert done.code == 0
    rows = list(csv.DictReader(Path("table.csv").read_text().splitlines()))
    assert " ".join(rows[0]).startswith(PROMISED)
    assert [(row["instance"], row["relaxation"]) for row in rows] == [
        (name, relaxation) for name in ("D-curt-4", "A-gen-4") for relaxation in ("sdp", "soc")
    ]
    for row in rows:
        best = min(float(other["objective"]) for other in rows if other["instance"] == row["instance"])
        bound = float(row["root_bound"])
        assert float(row["root_gap"]) == pytest.approx((best - bound) / best, abs=1e-9)
        assert float(row["paper_gap"]) == pytest.approx((best - bound) / bound, abs=1e-9)
        assert int(row["convex_solves"]) > 0
        assert row["binaries_bound"] == ""
    assert "paper gap" in done.out
    assert "<svg" in Path("gaps.svg").read_text()


def test_the_papers_nfr_also_branches_on_its_binaries():
    options = sbb.Options(split="none", node_limit=1, tighten="paper", workers=1)
    [row] = sbb.compare("D-curt-4", ["nfr"], options).itertuples()
    assert row.nodes == 1
    assert row.root_bound * (1 - 1e-6) <= row.binaries_bound <= 843.515
    assert row.binaries_nodes > 1


@pytest.mark.parametrize(("error", "code"), [(KeyboardInterrupt(), 130), (sbb.InputError("no licence"), 2)])
def test_finished_rows_outlive_a_run_that_does_not_finish(command, monkeypatch, error, code):
    search = driver.run_search

    def only_sdp(formulation, options, **keywords):
        if options.relaxation != "sdp":
            raise error
        return search(formulation, options, **keywords)

    monkeypatch.setattr(driver, "run_search", only_sdp)
    assert command("compare", "A-gen-4", "--relaxations", "sdp,soc,lr", "--workers", 1, "-o", "table.csv").code == code
    rows = list(csv.DictReader(Path("table.csv").read_text().splitlines()))
    assert rows[0]["status"] == "optimal"
    assert "lr" not in [row["relaxation"] for row in rows]
