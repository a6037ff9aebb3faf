import json
import shutil
from pathlib import Path
from xml.etree import ElementTree

import pytest

from sbb.registry import SHIPPED

ROOT = Path(__file__).resolve().parents[2]
NIGHTLY = ROOT / "regression" / "baseline.json"
MINE = ("regress", "--baseline", "suite/mine.json")


@pytest.fixture
def mine(command):
    """Records a baseline of a user's file, and returns a function that edits its first run."""
    Path("suite").mkdir()
    shutil.copy(ROOT / "tests" / "data" / "inputs" / "base.m", "grid.m")
    assert command(*MINE, "--refresh", "grid.m").code == 0

    def edit(change):
        document = json.loads(Path(MINE[-1]).read_text())
        change(document["runs"][0])
        Path(MINE[-1]).write_text(json.dumps(document))

    return edit


def runs():
    return json.loads(Path(MINE[-1]).read_text())["runs"]


def scaled(factor, *names):
    return lambda run: run["expected"].update({name: run["expected"][name] * factor for name in names})


def test_the_short_slice_of_the_nightly_suite(command):
    """After a change that is meant to move the counts, run `sbb regress --refresh`."""
    done = command("regress", "--baseline", NIGHTLY, "--quick", "--random", 0, "--jobs", 1)
    assert done.code == 0, done.out
    assert "too inexact to trace" not in done.out


def test_the_nightly_suite_is_complete():
    document = json.loads(NIGHTLY.read_text())
    assert document["random"] >= 2000
    assert all("expected" in run for run in document["runs"])
    quick = {run.get("options", {}).get("relaxation", "sdp") for run in document["runs"] if run.get("quick")}
    assert quick == set(SHIPPED.relaxations)


def test_a_users_baseline_passes_from_any_folder(mine, command, monkeypatch):
    assert [run["input"] for run in runs()] == ["../grid.m"]
    monkeypatch.chdir("suite")
    done = command("regress", "--baseline", "mine.json")
    assert done.code == 0
    assert "1 run of the baseline: all passed" in done.out


def test_refreshing_adds_each_run_once_and_keeps_the_others(mine, command):
    first = runs()[0]
    for _ in range(2):
        assert command(*MINE, "--refresh", "D-curt-4", "--relaxations", "sdp,soc", "--gap", 0.01, "--jobs", 1).code == 0
    assert runs()[0] == first
    assert [run["options"] for run in runs()[1:]] == [{"relaxation": name, "gap": 0.01} for name in ("sdp", "soc")]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (scaled(0.99, "objective", "bound"), "(1.01%); the tolerance is"),
        (scaled(0.99, "objective", "bound"), "the new bound"),
        (scaled(1.01, "objective", "bound"), "the baseline's bound"),
        (lambda run: run["expected"].update(status="infeasible", objective=None), "status: infeasible -> optimal"),
        (lambda run: run.pop("expected"), "record them with --refresh"),
    ],
)
def test_a_failure_shows_what_moved(change, message, mine, command):
    mine(change)
    done = command(*MINE)
    assert done.code == 3
    assert message in done.out


def test_counts_have_a_ceiling_and_a_run_on_a_limit_has_a_floor(mine, command):
    mine(lambda run: run.update(input="A-harsh-4", options={"tighten": "none", "node_limit": 40}, expected=None))
    assert command(*MINE, "--refresh").code == 0
    expected = runs()[0]["expected"]
    mine(lambda run: run["expected"].update(nodes=10, convex_solves=2, bound=0.99 * expected["objective"]))
    out = command(*MINE).out
    assert "nodes: 10 -> 40 (+300%); the ceiling is 19" in out
    assert f"convex solves: 2 -> {expected['convex_solves']}" in out
    assert "the floor is" in out


def test_a_large_fall_is_reported_and_fails_nothing(mine, command):
    mine(lambda run: run["expected"].update(nodes=33))
    done = command(*MINE, "--junit", "suite.xml")
    assert done.code == 0
    assert done.out.startswith("FELL") and "nodes: 33 -> 1 (-97%)" in done.out
    assert "33 -> 1" in ElementTree.parse("suite.xml").findtext(".//system-out")


def test_a_reason_comes_at_once_and_goes_into_the_junit_file(mine, command, monkeypatch):
    def cancelled(*_):
        raise KeyboardInterrupt

    mine(scaled(0.99, "objective", "bound"))
    monkeypatch.setattr("sbb.experiments.regression.suite.run_trial", cancelled)
    done = command(*MINE, "--random", 1, "--jobs", 1, "--junit", "suite.xml")
    assert done.code == 130
    assert "the tolerance is" in done.out
    suite = ElementTree.parse("suite.xml").find("testsuite")
    assert (suite.get("tests"), suite.get("failures")) == ("1", "1")
    assert suite.find("testcase").get("name") == "../grid.m --relaxation sdp"
    assert "the tolerance is" in suite.find("testcase/failure").get("message")


def test_a_refresh_does_not_record_a_contradiction(mine, command):
    mine(scaled(0.99, "objective", "bound"))
    before = Path(MINE[-1]).read_bytes()
    assert command(*MINE, "--refresh").code == 3
    assert Path(MINE[-1]).read_bytes() == before


def test_a_crash_fails_its_run_alone(mine, command, monkeypatch):
    monkeypatch.setattr("sbb.runtime.driver.run_search", lambda *_, **__: 1 / 0)
    done = command(*MINE)
    assert done.code == 3
    assert "ZeroDivisionError" in done.out


def test_jobs_side_by_side_repeat_the_counts(mine, command):
    assert command(*MINE, "--refresh", "D-harsh-4").code == 0
    done = command(*MINE, "--random", 2, "--first-seed", 3, "--jobs", 2)
    assert done.code == 0
    assert "2 runs of the baseline and 2 random instances" in done.out
    assert "(was" not in done.out


def test_one_trial_needs_no_baseline(command):
    assert "1 random instance" in command("regress", "--trial", 3).out


@pytest.mark.parametrize(
    ("change", "arguments", "message"),
    [
        (None, ["--baseline", "absent.json"], "no such baseline"),
        (None, ["--baseline", "grid.m"], "is not a valid baseline"),
        (None, ["--baseline", "grid.m", "--refresh", "D-curt-4"], "is not a valid baseline"),
        (None, ["D-curt-4"], "has no run of D-curt-4"),
        (None, ["--refresh", "absent.m"], "no such file"),
        (None, ["--refresh", "grid.m", "--relaxations", "dc"], "choose from sdp"),
        (None, ["--gap", 0.1], "with --refresh"),
        (None, ["--junit", "suite/mine.json"], "is an input"),
        (None, ["--junit", "grid.m"], "is an input"),
        (None, ["--quick"], "nothing to run"),
        (None, ["--trial", 1, "--refresh"], "nothing else"),
        (lambda run: run.update(options={"workers": 2}), [], "'workers' cannot be set"),
        (lambda run: run.update(options={"gap": -1}), [], "gap is -1"),
        (lambda run: run["expected"].update(nodes="many"), [], "runs, entry 1, expected, nodes"),
    ],
)
def test_bad_input_is_refused_and_nothing_is_lost(change, arguments, message, mine, command):
    if change:
        mine(change)
    before = [Path(name).read_bytes() for name in (MINE[-1], "grid.m")]
    done = command(*MINE, *arguments)
    assert (done.code, done.out) == (2, "")
    assert message in done.err
    assert [Path(name).read_bytes() for name in (MINE[-1], "grid.m")] == before
