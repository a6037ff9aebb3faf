"""Whatever goes wrong after the search, the work is kept and the message says where."""

import os
import subprocess
import sys
from pathlib import Path

import pytest

import sbb
from instances.deadline import ABANDONED
from tests.search.processes import PATIENCE

ROOT = Path(__file__).resolve().parents[2]
SOLVE = ["solve", "A-gen-4", "--workers", "1", "-q"]


@pytest.fixture
def lock(monkeypatch):
    """Makes files refuse to be replaced, as those do that are open in Excel on Windows."""
    locked, replace = [], os.replace

    def refusing(source, target):
        if Path(target).name in locked:
            raise PermissionError(13, "Permission denied")
        replace(source, target)

    monkeypatch.setattr(os, "replace", refusing)
    return lambda *names: locked.extend(names)


def test_a_locked_result_is_kept_under_another_name_and_the_rest_is_written(command, lock):
    lock("result.json", "buses.csv")
    Path("result-kept-1.json").write_text("from an earlier day")
    done = command(*SOLVE, "-o", "result.json", "--csv", "tables", "--report", "page.html")
    assert done.code == 2
    assert all(name in done.err for name in ("result.json: cannot", "buses.csv: cannot", "in result-kept-2.json"))
    assert sbb.Result.load("result-kept-2.json").status == "optimal"
    assert Path("result-kept-1.json").read_text() == "from an earlier day"
    assert Path("tables/generators.csv").exists() and Path("page.html").exists()
    assert "proved globally optimal" in done.out


def test_a_fault_in_one_output_keeps_a_result_that_was_not_asked_for(command, monkeypatch):
    monkeypatch.setattr(sbb.Result, "write_csv", lambda *_: 1 / 0)
    done = command(*SOLVE, "--csv", "tables", "--report", "page.html")
    assert done.code == 1
    assert "ZeroDivisionError" in done.err and "result-kept-1.json" in done.err
    assert Path("page.html").exists() and sbb.check("A-gen-4", "result-kept-1.json")


def test_the_time_limit_ends_a_slow_report_but_never_the_result(command, monkeypatch):
    def endless(*_):
        assert ABANDONED.get().wait(PATIENCE)

    monkeypatch.setattr(sbb.Result, "write_report", endless)
    monkeypatch.setattr("sbb.cli.outputs.WRITING_GRACE", 0.05)
    done = command(*SOLVE, "--time-limit", 0, "-o", "result.json", "--report", "page.html")
    assert done.code == 2
    assert "page.html: was not finished, because the time ran out" in done.err
    assert sbb.Result.load("result.json").stopped_by == "time_limit"


@pytest.mark.skipif(not Path("/dev/full").exists(), reason="needs a device that is always full")
@pytest.mark.parametrize(("redirection", "code"), [(">/dev/full", 2), (">&-", 0), ("| true", 0), ("2>/dev/full", 0)])
def test_a_full_or_closed_stream_costs_no_result(tmp_path, redirection, code):
    line = f'"$0" -m sbb solve A-gen-4 --workers 1 -o "$1" {redirection}'
    shell = ["bash", "-o", "pipefail", "-c", line, sys.executable, tmp_path / "result.json"]
    done = subprocess.run(shell, capture_output=True, text=True)
    assert done.returncode == code, done.stderr
    assert "Traceback" not in done.stderr and "Exception" not in done.stderr
    assert ("standard output could not be written" in done.stderr) == (code == 2)
    assert sbb.Result.load(tmp_path / "result.json").status == "optimal"


@pytest.mark.parametrize("file", ["instances.py", "heuristics.py", "relaxations/__init__.py"])
@pytest.mark.parametrize("program", [["-m", "sbb", "instances"], ["-c", "from sbb import solve"]])
def test_a_users_module_that_hides_one_of_ours_is_named(tmp_path, file, program):
    (tmp_path / file).parent.mkdir(exist_ok=True)
    (tmp_path / file).write_text("raise SystemExit('the user’s module ran')", encoding="utf-8")
    environment = os.environ | {"PYTHONPATH": str(ROOT)}
    done = subprocess.run([sys.executable, *program], cwd=tmp_path, env=environment, capture_output=True, text=True)
    assert f"{file.split('/')[0]} hides the package" in done.stderr and "Rename it" in done.stderr
    assert done.returncode == (2 if "-m" in program else 1)


def test_a_data_folder_named_like_a_package_is_harmless(tmp_path):
    (tmp_path / "instances").mkdir()
    environment = os.environ | {"PYTHONPATH": str(ROOT)}
    done = subprocess.run(
        [sys.executable, "-m", "sbb", "instances"], cwd=tmp_path, env=environment, capture_output=True
    )
    assert b"A-curt-4" in done.stdout
