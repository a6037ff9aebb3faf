"""A whole comparison: its common start, its workers, its files, and resuming it."""

import csv
import json
import os
import signal
import subprocess
import sys
from contextlib import closing
from dataclasses import replace
from functools import partial
from pathlib import Path
from xml.etree import ElementTree

import pytest

import sbb
from instances.readers.json_format import to_document
from sbb.experiments.comparison import ledger
from sbb.experiments.comparison.trial import make_trial
from sbb.runtime import driver
from sbb.runtime.workers.cluster import ClusterCrew
from sbb.runtime.workers.side_by_side import SideBySide
from tests.search.processes import PATIENCE, wait_until
from tests.search.test_parallel import POSIX, dask_cluster

SMALL = ["D-harsh-4", "--relaxations", "sdp,soc", "--gap", 1e-3, "--node-limit", 100]
TIMES = ("seconds", "cpu_seconds", "root_seconds")
ENDLESS = sbb.Options(relaxation="nfr", tighten="none", workers=1)


def read_rows(path):
    return list(csv.DictReader(Path(path).read_text(encoding="utf-8-sig").splitlines()))


def untimed(rows):
    return [{name: cell for name, cell in row.items() if name not in TIMES} for row in rows]


@pytest.fixture
def searches(monkeypatch):
    """The options and the start of every search that this process makes."""
    made, search = [], driver.run_search

    def watched(formulation, options, **keywords):
        made.append((options, keywords["start"] and formulation.problem.cost(keywords["start"].x)))
        return search(formulation, options, **keywords)

    monkeypatch.setattr(driver, "run_search", watched)
    return made


def test_every_method_and_seed_from_one_start(command, searches):
    design = ["--tighten", "none, CUTOFF", "--seeds", 2, "--seed", 4, "--common-start", "--workers", 1]
    done = command("compare", *SMALL, *design, "-o", "runs.csv", "--summary", "s.csv", "--report", "page.html")
    assert done.code == 0
    rows = read_rows("runs.csv")
    assert [(row["relaxation"], row["tighten"], row["seed"]) for row in rows] == [
        (relaxation, tighten, seed) for relaxation in ("sdp", "soc") for tighten in ("none", "cutoff") for seed in "45"
    ]
    [start] = {cost for _, cost in searches[1:]}
    assert [float(row["objective"]) for row in rows] == pytest.approx([start] * 8, rel=1e-6)
    for row in rows:
        alone = next(own for own in rows if (own["relaxation"], own["tighten"]) == (row["relaxation"], "none"))
        assert float(row["root_bound_untightened"]) == pytest.approx(float(alone["root_bound"]), rel=1e-6)
        assert int(row["bounding_solves"]) + int(row["tightening_solves"]) == int(row["convex_solves"])
        assert 0 < int(row["outer_nodes"]) < int(row["nodes"])
        assert float(row["cpu_seconds"]) > 0
        assert (row["tightening_solves"] == "0") == (row["tighten"] == "none")
        assert row["closed_by_tightening"] == "0" or row["tighten"] != "none"
    assert [(row["runs"], row["solved"]) for row in read_rows("s.csv")] == [("2", "2")] * 4
    page = Path("page.html").read_text(encoding="utf-8")
    assert "Performance profiles" in page and 'class="band"' in page
    for text in (done.prose, page):
        assert "SDP did the proof, or much of it, in 2 of 2 runs of soc + cutoff" in text


def test_the_page_keeps_names_as_text_and_copes_without_a_gap(tmp_path):
    document = to_document(sbb.read("D-curt-4", periods=1)) | {"name": "<script>alert(1)</script>"}
    overloaded = json.loads(json.dumps(document))
    overloaded["buses"][-1] |= {"vmin": 1.5, "vmax": 1.6}
    options = sbb.Options(workers=1, tighten="none", node_limit=1)
    outputs = {"report": tmp_path / "page.html", "plot": tmp_path / "gaps.svg"}
    table = sbb.compare([document, overloaded], "sdp,nfr", options, common_start=True, **outputs)
    assert list(table.status[2:]) == ["infeasible"] * 2
    page = outputs["report"].read_text(encoding="utf-8")
    assert "<script" not in page and "&lt;script&gt;" in page and "://" not in page
    charts = [ElementTree.fromstring("<svg" + part.split("</svg>")[0] + "</svg>") for part in page.split("<svg")[1:]]
    assert not any("n" in path.get("d") for chart in charts for path in chart.iter("path"))  # no nan and no inf


def test_a_comparison_resumes_and_ends_as_if_undisturbed(command, searches, monkeypatch):
    flags = [*SMALL, "--tighten", "none", "--seeds", 2, "--workers", 1]
    assert command("compare", *flags, "-o", "whole.csv").code == 0
    flags += ["--checkpoint", "state.json", "-o", "runs.csv"]
    watched = driver.run_search

    def stopped_in_the_third_run(formulation, options, **keywords):
        if options.relaxation == "soc":
            keywords["on_progress"] = lambda now: now.nodes > 3 and signal.raise_signal(signal.SIGINT)
        return watched(formulation, options, **keywords)

    with monkeypatch.context() as patch:
        patch.setattr(driver, "run_search", stopped_in_the_third_run)
        assert command("compare", *flags).code == 130
    assert [row["stopped_by"] for row in read_rows("runs.csv")] == ["gap", "gap", "interrupt"]
    with Path("state-runs.json").open("a") as file:
        file.write('{"key": "a line that a crash cut sh')
    searches.clear()
    done = command("compare", *flags)
    assert "Took 2 finished runs of 4" in done.err
    assert [options.relaxation for options, _ in searches] == ["soc", "soc"]
    assert untimed(read_rows("runs.csv")) == untimed(read_rows("whole.csv"))
    searches.clear()
    assert command("compare", *flags).code == 0 and not searches
    assert command("compare", *flags, "--gap", 0.01).code == 0 and len(searches) == 4


@pytest.mark.parametrize("listed", [True, False])
def test_a_long_or_unlisted_search_goes_on_from_its_own_file(listed, tmp_path, monkeypatch):
    def compare(**limits):
        options = sbb.Options(tighten="none", workers=1, checkpoint=tmp_path / "state.json", **limits)
        return sbb.compare("D-harsh-4", "sdp", options).iloc[0]

    first = compare(node_limit=12)
    assert (tmp_path / "state-1-sdp.json").exists() and not first.resumed
    monkeypatch.setattr(ledger, "WORTH_RESUMING", -1.0) if listed else (tmp_path / "state-runs.json").unlink()
    second = compare(node_limit=1)
    assert second.resumed and second.bound >= first.bound


@pytest.mark.parametrize("content", ["notes\n", ledger.HEADER.decode() + "\nnonsense\n"])
def test_a_foreign_or_damaged_list_of_runs_is_left_alone(command, content, no_search):
    Path("state-runs.json").write_text(content)
    done = command("compare", *SMALL, "--checkpoint", "state.json")
    assert (done.code, Path("state-runs.json").read_text()) == (2, content)
    assert "state-runs.json" in done.err


@pytest.mark.parametrize(
    ("flags", "said"),
    [
        (["--tighten", "none,tight"], "no tightening 'tight'; choose from"),
        (["--tighten", ","], "No tightening is named"),
        (["--seeds", 0], "--seeds"),
        (["--backend", "highs"], "lacks the"),
        (["--summary", "a.csv", "-o", "a.csv"], "two outputs"),
        (["--report", "nowhere/page.html"], "no folder"),
    ],
)
def test_bad_flags_are_refused_before_any_run(command, flags, said, no_search):
    done = command("compare", *SMALL, "--workers", 1, *flags)
    assert done.code == 2 and said in done.err


def test_workers_and_a_cluster_give_the_rows_of_one_process(command, searches, tmp_path):
    flags = [*SMALL, "--tighten", "none"]
    assert command("compare", *flags, "--workers", 2, "-o", "workers.csv").code == 0
    with dask_cluster(n_workers=1, threads_per_worker=1) as cluster:
        address = cluster.scheduler_address
        endless = replace(ENDLESS, checkpoint=tmp_path / "endless.json")
        with closing(ClusterCrew(address)) as crew:
            assert crew.size() == 1
            future = crew.submit(partial(make_trial, sbb.read("B-curt-4"), endless, None))
            wait_until(endless.checkpoint.exists)
            crew.interrupt()
            assert future.result(PATIENCE).stopped_by == "interrupt"
        assert command("compare", *flags, "--scheduler", address, "-o", "cluster.csv").code == 0
    assert not searches
    assert command("compare", *flags, "--workers", 1, "-o", "alone.csv").code == 0
    assert untimed(read_rows("workers.csv")) == untimed(read_rows("cluster.csv")) == untimed(read_rows("alone.csv"))


def test_a_run_whose_worker_dies_is_made_once_more(tmp_path):
    def dies_once():
        if not (tmp_path / "died").exists():
            (tmp_path / "died").touch()
            os._exit(1)
        return "done"

    with SideBySide(2, 2) as workers:
        assert list(workers.run([dies_once])) == [(0, "done")]
        with pytest.raises(sbb.InputError, match="lost its worker twice"):
            list(workers.run([partial(os._exit, 1)]))


@POSIX
def test_a_stop_signal_keeps_the_rows_of_the_runs_on_workers(tmp_path):
    flags = "C-curt-8 --relaxations nfr --tighten none --seeds 3 --workers 2 --checkpoint state.json -o runs.csv"
    environment = os.environ | {"PYTHONPATH": str(Path(sbb.__file__).parents[1])}
    program = [sys.executable, "-m", "sbb", "compare", *flags.split()]
    with subprocess.Popen(program, cwd=tmp_path, env=environment, stdout=subprocess.PIPE) as process:
        try:
            wait_until(lambda: len(list(tmp_path.glob("state-1-nfr-seed*.json"))) == 2)
            process.terminate()
            process.communicate(timeout=PATIENCE)
        finally:
            process.kill()
    assert process.returncode == 143
    assert [row["stopped_by"] for row in read_rows(tmp_path / "runs.csv")] == ["interrupt"] * 2
