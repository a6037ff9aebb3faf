"""The suite's history, its test for drift, its page and its time limit."""

import csv
import datetime as dt
import json
import os
import re
import shutil
import subprocess
from pathlib import Path
from xml.etree import ElementTree

import pytest

import sbb
from sbb.experiments.regression import runs
from sbb.experiments.regression.drift import drifts
from sbb.experiments.regression.history import Effort, History, Key, Night
from tests.search.processes import PATIENCE

ROOT = Path(__file__).resolve().parents[2]
SUITE = ("regress", "--baseline", "mine.json", "--jobs", 1)
NIGHT = (*SUITE, "--history", "history.csv", "--report", "trends.html")
DAY = dt.date(2025, 1, 2)
A, B = Key("A-curt-4", ""), Key("Süd.m", "gap=0.001 tighten=none")
HEADINGS = "date,version,input,nodes,convex_solves,cpu_seconds,options,verdict\n"
CLEAN = f"""{HEADINGS}2025-01-02,0.2.0,A-curt-4,15,1895,0.25,,ok
2025-01-02,0.2.0,Süd.m,7,24,1.50,gap=0.001 tighten=none,failed
2025-01-13,0.2.0,A-curt-4,16,1900,0.75,,ok
"""


@pytest.fixture
def slow_down(command, monkeypatch):
    """Records a baseline of two runs. Returns a function that makes every later search take more solves."""
    solve, results, factor = runs.solve, {}, [1.0]

    def planted(instance, options, *arguments, **settings):
        if instance.name not in results:
            results[instance.name] = solve(instance, options, *arguments, **settings)
        result = results[instance.name]
        solves = round(factor[0] * result.statistics["convex_solves"])
        return result.model_copy(update={"statistics": result.statistics | {"convex_solves": solves}})

    # Each search is made once, and without the proof and the trace that other tests look at.
    monkeypatch.setattr(runs, "solve", planted)
    monkeypatch.setattr(runs, "replayed", lambda _, options, search: (search(options), 0.0))
    monkeypatch.setattr(runs, "_trace_optimum", lambda *_: True)
    assert command(*SUITE, "--refresh", "A-curt-4", "D-curt-8").code == 0
    return lambda by: factor.__setitem__(0, by)


def rows():
    with open("history.csv", encoding="utf-8-sig", newline="") as file:
        return list(csv.DictReader(file))


def test_a_planted_slowdown_of_15_percent_in_every_run_fails_the_suite_and_shows_on_the_page(slow_down, command):
    assert command(*NIGHT).code == 0
    assert "The suite passed" in Path("trends.html").read_text()
    slow_down(1.15)
    done = command(*NIGHT, "--junit", "suite.xml")
    assert done.code == 3
    assert re.findall("FAILED  (.*)", done.out) == ["geometric mean of convex solves"]  # and no run by itself
    assert "against the baseline" in ElementTree.parse("suite.xml").find(".//failure").get("message")
    page = Path("trends.html").read_text()
    assert "The suite has drifted" in page
    before, after = map(float, re.findall(r"geometric mean: (\S+) % over the baseline", page)[:2])
    assert (before, after) == (0, pytest.approx(15, abs=1)) and "ceiling: 10 %" in page
    assert [row["input"] for row in rows()] == ["A-curt-4", "D-curt-8"] * 2
    first, expected = rows()[0], json.loads(Path("mine.json").read_text())["runs"][0]["expected"]
    assert (first["version"], first["options"], first["verdict"]) == (sbb.__version__, "", "ok")
    assert (int(first["nodes"]), int(first["convex_solves"])) == (expected["nodes"], expected["convex_solves"])
    assert command(*SUITE).code == 3  # it needs no history


def test_a_drift_that_each_refresh_takes_in_fails_until_it_is_accepted(slow_down, command):
    codes = []
    for night in range(4):
        slow_down(1.04**night)
        assert command(*SUITE, "--refresh").code == 0
        codes.append((done := command(*NIGHT)).code)
    assert codes == [0, 0, 0, 3] and "against the night of" in done.out
    assert json.loads(Path("mine.json").read_text())["version"] == 1
    assert command(*SUITE, "--refresh", "--accept-drift").code == 0
    assert command(*NIGHT).code == 0
    assert len(rows()) == 10


def night(day, *efforts):
    return Night(DAY + dt.timedelta(day), {Key(str(k), ""): effort for k, effort in enumerate(efforts)})


@pytest.mark.parametrize(
    ("earlier", "ratio"),
    [
        ([night(k, *[Effort(1000 + k, 50)] * 3) for k in range(200)], 1.2),  # a thousandth each night
        ([night(0, *[Effort(2000, 50)] * 3), night(1, *[Effort(1000, 50)] * 3)], 1.2),  # a gain was lost again
        ([night(0, Effort(1000, 50), Effort(1000, 50))], 1.2),  # a run has joined
        ([night(0, Effort(600, 50), Effort(2400, 50), Effort())], 1.0),
        ([night(0, *[Effort(10, 50, failed=True)] * 3)], 1.0),
        ([night(0, Effort(10, 50))], 1.0),  # too few runs
    ],
)
def test_the_reference_is_the_best_night_that_can_be_compared(earlier, ratio):
    tonight = night(200, *[Effort(1200, 50)] * 3).efforts
    solves, nodes = drifts(tonight, tonight, earlier)
    assert (solves.fails, nodes.fails, nodes.ratio) == (False, ratio > 1, pytest.approx(ratio))


def test_a_rise_of_exactly_10_percent_and_a_count_of_zero_pass():
    assert not any(drift.fails for drift in drifts({A: Effort(110, 0)}, {A: Effort(100, 0)}, []))


def german(text):
    text = re.sub(r"(\d),(\d+)\.(\d\d),", r"\1,\2|\3,", text).replace(",", ";").replace("|", ",")
    return re.sub(r"(\d{4})-(\d\d)-(\d\d)", r"\3.\2.\1", text).replace("1895", "1.895")


@pytest.mark.parametrize(
    "saved",
    [
        CLEAN.encode("utf-8-sig"),
        CLEAN.rstrip().replace("\n", "\r\n").encode("cp1252"),
        CLEAN.replace(",", "\t").encode("utf-16"),
        german(CLEAN).encode("cp1252"),
        re.sub(r"(\d{4})-0(\d)-0?(\d+)", r"\2/\3/\1", CLEAN).replace("1895", '"1,895"').encode(),
        re.sub(r"(\d{4})-(\d\d)-(\d\d)", r"\3/\2/\1", CLEAN).encode(),
        CLEAN.replace("2025-01-02", "45659").encode(),
        f"Our nights\n\n{CLEAN},,,,\nTotal,,,38\n".encode(),
        (HEADINGS + "\n".join(CLEAN.splitlines()[:0:-1])).encode(),
        "\n".join(",".join(["mine", *line.split(",")[::-1]]) for line in CLEAN.splitlines()).encode(),
    ],
    ids=["bom", "cp1252", "unicode", "german", "american", "british", "serial", "title", "sorted", "columns"],
)
def test_a_history_that_a_spreadsheet_saved_reads_the_same_and_grows(saved, tmp_path):
    path = tmp_path / "history.csv"
    path.write_bytes(saved)
    nights = [
        Night(DAY, {A: Effort(15, 1895, 0.25), B: Effort(7, 24, 1.5, failed=True)}),
        Night(dt.date(2025, 1, 13), {A: Effort(16, 1900, 0.75)}),
    ]
    history = History(path)
    assert history.nights == nights and path.read_bytes() == saved
    history.add(dt.date(2025, 2, 1), B, Effort(8, 1234, 2.25))
    assert History(path).nights == [*nights, Night(dt.date(2025, 2, 1), {B: Effort(8, 1234, 2.25)})]
    assert all(path.read_bytes().count(word) == saved.count(word) for word in (b"Our nights", b"Total", b"mine"))


@pytest.mark.parametrize("dates", [("1/2/2025", "1/3/2025"), ("02/01/2025", "03/01/2025"), ("1/2/25", "2025-01-03")])
def test_dates_that_could_be_read_both_ways_are_read_as_nights_that_follow_each_other(dates, tmp_path):
    (path := tmp_path / "history.csv").write_bytes(
        CLEAN.replace("2025-01-02", dates[0]).replace("2025-01-13", dates[1]).encode()
    )
    history = History(path)
    assert [own.day for own in history.nights] == [DAY, dt.date(2025, 1, 3)]
    assert "was read as 2025-01-02" in history.notes[0]


@pytest.mark.parametrize("content", ["", HEADINGS, "date,version,input,nodes,convex_solves,cpu_seconds\n"])
def test_a_history_may_be_begun_by_hand_and_keeps_names_as_text(content, tmp_path):
    path, key = tmp_path / "history.csv", Key("=cmd, 1.m", "gap=0.1")
    path.write_text(content)
    History(path).add(DAY, key, Effort(failed=True))
    assert History(path).nights == [Night(DAY, {key: Effort(failed=True)})]
    assert "'=cmd" in path.read_text()


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("my notes\n", "no column named 'date'"),
        (CLEAN.replace("verdict", "nodes"), "two columns named 'nodes'"),
        (CLEAN.replace("1895", "many"), "row 2, column 'convex_solves'"),
        (CLEAN.replace("1895", "-3"), "'-3' is not possible"),
        (CLEAN.replace("2025-01-13", "soon"), "row 4, column 'date'"),
    ],
)
def test_a_file_that_is_no_history_is_refused_before_any_run_and_kept(content, message, command):
    Path("history.csv").write_text(content, encoding="utf-8")
    done = command("regress", "--trial", 3, "--history", "history.csv")
    assert (done.code, done.out) == (2, "") and message in done.err
    assert Path("history.csv").read_text(encoding="utf-8") == content


def test_a_crash_keeps_the_rows_of_the_runs_that_had_finished(slow_down, command, monkeypatch):
    solve, seen = runs.solve, []

    def watched(*arguments, **settings):
        seen.append(len(rows()) if Path("history.csv").exists() else 0)  # what `kill -9` would leave
        return solve(*arguments, **settings) if len(seen) == 1 else 1 / 0

    monkeypatch.setattr(runs, "solve", watched)
    assert command(*NIGHT).code == 3
    assert seen == [0, 1]
    assert [(bool(row["nodes"]), row["verdict"]) for row in rows()] == [(True, "ok"), (False, "failed")]
    assert "ZeroDivisionError" in Path("trends.html").read_text()


def test_neither_a_full_disk_nor_another_suite_costs_a_row(tmp_path, monkeypatch):
    def full(_):
        raise OSError(28, "No space left on device")

    path = tmp_path / "history.csv"
    one, other = History(path), History(path)
    one.add(DAY, A, Effort(1, 1, 1))
    before = path.read_bytes()
    with monkeypatch.context() as patch:
        patch.setattr(os, "fsync", full)
        one.add(DAY, A, Effort(2, 2, 2))
    assert path.read_bytes() == before
    other.add(DAY, B, Effort(3, 3, 3))
    one.save()
    assert [own.efforts for own in History(path).nights] == [
        {A: Effort(1, 1, 1), B: Effort(3, 3, 3)},
        {A: Effort(2, 2, 2)},
    ]


def test_the_time_limit_fails_an_unfinished_run_and_only_ends_the_random_instances(slow_down, command, monkeypatch):
    done = command(*NIGHT, "--random", 10**4, "--time-limit", 1)
    assert done.code == 0 and "The time limit left out" in done.out
    endless = sbb.Options(tighten="none", split="none", gap=1e-9, abs_gap=0, workers=1, time_limit=PATIENCE)
    monkeypatch.setattr(runs, "solve", lambda *_, **__: sbb.solve("B-curt-4", endless))
    done = command(*NIGHT, "--time-limit", 0.3)
    assert done.code == 3 and done.out.count("before it had finished") == 2
    assert len(rows()) == 2 and "The suite failed" in Path("trends.html").read_text()


@pytest.mark.skipif(os.name != "posix" or not shutil.which("git"), reason="needs bash and git")
def test_the_workflow_carries_the_history_from_night_to_night(tmp_path):
    def run(*command, folder="clone"):
        return subprocess.run(command, cwd=tmp_path / folder, capture_output=True).returncode

    def step(action, folder):
        return run("bash", ROOT / ".ci/history", action, "nights", tmp_path / folder)

    run("git", "init", "--bare", "origin", folder=".")
    run("git", "clone", "origin", "clone", folder=".")
    for number, folders in enumerate([["first"], ["second", "rival"]]):
        for folder in folders:
            assert step("fetch", folder) == 0
            History(tmp_path / folder / "history.csv").add(DAY, Key(folder, ""), Effort(number, 1, 1))
        assert [step("push", folder) == 0 for folder in folders] == [folder != "rival" for folder in folders]
    assert step("fetch", "last") == 0
    assert [key.input for key in History(tmp_path / "last/history.csv").nights[0].efforts] == ["first", "second"]
    shutil.rmtree(tmp_path / "origin")
    assert step("fetch", "cut off") != 0  # and so does not begin a new history
