"""A time limit and a stop signal reach stages that never look at a clock. Here such a stage goes on until abandoned."""

import os
import signal
import subprocess
import sys
import threading
from concurrent.futures import Future
from pathlib import Path

import pytest

import sbb
from heuristics.ipopt import Ipopt
from heuristics.seeding import flat_start
from instances.atomic import write_atomically
from instances.deadline import ABANDONED, Abandoned, Deadline
from instances.formulation import Formulation
from instances.readers.tables.cells import rows_of
from sbb.runtime import watch
from sbb.runtime.driver import run_search
from sbb.search.engine import Engine
from tests.search.processes import ENDLESS, PATIENCE, wait_until

POSIX = pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX signals")
CASE = "D-curt-4"


@pytest.fixture(autouse=True)
def as_if_large(monkeypatch):
    monkeypatch.setattr("sbb.runtime.budget.SUPERVISED_FROM", 0)
    monkeypatch.setattr("sbb.runtime.budget.READING_GRACE", 0.2)
    monkeypatch.setattr(watch, "GRACE_AFTER_SIGNAL", 0.1)
    yield
    wait_until(lambda: not watch.abandoned_work_goes_on())


def endless(*_, **__):
    """Like a native call, it is never told to stop, and it returns only when nobody waits for it any more."""
    assert ABANDONED.get().wait(PATIENCE)


def ctrl_c_and_go_on(*_, **__):
    signal.raise_signal(signal.SIGINT)
    endless()


STOPS = pytest.mark.parametrize(
    ("stage", "limit", "cause"), [(endless, 0.2, "time_limit"), (ctrl_c_and_go_on, None, "interrupt")]
)


@STOPS
@pytest.mark.parametrize("name", ["sbb.solving.Formulation", "sbb.runtime.run.SplitSearch", "casadi.nlpsol"])
def test_set_up_is_abandoned(monkeypatch, name, stage, limit, cause):
    instance = sbb.read(CASE)
    monkeypatch.setattr(name, stage)
    result = sbb.solve(instance, sbb.Options(time_limit=limit, workers=1))
    assert (result.status, result.stopped_by) == ("unknown", cause)


def test_reading_is_abandoned(monkeypatch):
    monkeypatch.setattr("sbb.solving.read", endless)
    with pytest.raises(sbb.InputError, match="ran out while the input was being read"):
        sbb.solve(CASE, sbb.Options(time_limit=0.1))
    monkeypatch.setattr("sbb.solving.read", ctrl_c_and_go_on)
    with pytest.raises(KeyboardInterrupt):
        sbb.solve(CASE)


def test_an_analysis_is_abandoned_and_the_proof_kept(monkeypatch):
    monkeypatch.setattr("sbb.analysis.prices.find_sensitivities", ctrl_c_and_go_on)
    result = sbb.solve(CASE, sbb.Options(workers=1))
    assert (result.status, result.stopped_by) == ("optimal", "gap")
    assert result.sensitivities.interrupted


@pytest.mark.parametrize("split", ["periods", "none"])
def test_a_search_abandoned_with_a_node_away_keeps_a_valid_bound_and_checkpoint(monkeypatch, tmp_path, split):
    settings = {"workers": 1, "split": split, "tighten": "none", "checkpoint": tmp_path / "state.json"}
    with monkeypatch.context() as patch:
        patch.setattr(Engine, "_branch", ctrl_c_and_go_on)
        stopped = sbb.solve("D-harsh-4", sbb.Options(**settings))
    assert (stopped.status, stopped.stopped_by) == ("feasible", "interrupt")
    assert sbb.check("D-harsh-4", stopped)
    resumed = sbb.solve("D-harsh-4", sbb.Options(**settings, node_limit=3))
    assert stopped.bound <= resumed.bound < 0.9999 * 328.90455


def test_an_abandoned_root_keeps_the_rough_bound_that_it_began_with(monkeypatch):
    bounds = []

    def step(_engine, _search, node, *_):
        bounds.append(node.bound)
        ctrl_c_and_go_on()

    monkeypatch.setattr("sbb.search.horizon.SLOW_ROOT_FROM", 0)
    monkeypatch.setattr(Engine, "step", step)
    stopped = sbb.solve("B-gen-4", sbb.Options(workers=1, split="none"))
    assert (stopped.status, stopped.stopped_by) == ("feasible", "interrupt")
    assert [stopped.bound] == bounds


def test_an_abandoned_search_that_goes_on_reaches_neither_the_user_nor_the_checkpoint(monkeypatch, tmp_path):
    path, events, returned, branch = tmp_path / "state.json", [], threading.Event(), Engine._branch

    def late_branch(*arguments):
        signal.raise_signal(signal.SIGINT)
        returned.wait(PATIENCE)
        return branch(*arguments)

    monkeypatch.setattr(Engine, "_branch", late_branch)
    monkeypatch.setattr("sbb.runtime.checkpoint.keeper.Keeper.save", lambda *_: events.append("saved"))
    options = sbb.Options(workers=1, split="none", tighten="none", checkpoint=path)
    assert sbb.solve("D-harsh-4", options, callback=events.append).stopped_by == "interrupt"
    assert watch.abandoned_work_goes_on() and events
    events.clear()
    returned.set()
    wait_until(lambda: not watch.abandoned_work_goes_on())
    assert not events


@pytest.mark.parametrize("stage", ["table", "matpower", "formulation", "search", "file"])
def test_each_long_stage_ends_once_it_is_abandoned(stage, tmp_path):
    instance = sbb.read(CASE)
    formulation = Formulation(instance)
    work = {
        "table": lambda: rows_of("profiles.csv", [(1, ["hour"])]),
        "matpower": lambda: sbb.read(Path(__file__).parents[2] / "examples/feeder.m"),
        "formulation": lambda: Formulation(instance),
        "search": lambda: run_search(formulation, sbb.Options(workers=1)),
        "file": lambda: write_atomically(tmp_path / "table.csv", b"late"),
    }[stage]
    ending = Future()

    def late():
        endless()
        try:
            ending.set_result(work())
        except BaseException as error:
            ending.set_exception(error)

    with pytest.raises(watch.OverdueError):
        watch.Watch(Deadline(0)).call(late, grace=0.01)
    assert isinstance(ending.exception(PATIENCE), Abandoned)
    assert not list(tmp_path.iterdir())


def test_a_time_limit_holds_outside_the_main_thread(monkeypatch):
    monkeypatch.setattr("sbb.solving.Formulation", endless)
    results = []
    thread = threading.Thread(target=lambda: results.append(sbb.solve(CASE, sbb.Options(time_limit=0.1))))
    thread.start()
    thread.join(PATIENCE)
    assert results[0].stopped_by == "time_limit"


def test_no_solver_is_set_up_that_would_end_too_late(monkeypatch):
    problem = Formulation(sbb.read(CASE)).problem
    monkeypatch.setattr("heuristics.ipopt.SET_UP_SECONDS", 1e3)
    assert Ipopt(Deadline(100)).solve(problem, flat_start(problem)) is None
    assert Ipopt(Deadline()).solve(problem, flat_start(problem)) is not None
    monkeypatch.setattr("relaxations.conic.backends.clarabel.SET_UP_SECONDS", 1e3)
    result = sbb.solve(CASE, sbb.Options(time_limit=100, split="none", backend="clarabel", workers=1))
    assert (result.stopped_by, result.statistics["convex_solves"]) == ("time_limit", 0)


@POSIX
def test_the_command_exits_while_a_read_is_blocked(tmp_path):
    os.mkfifo(tmp_path / "never.json")
    command = [sys.executable, "-m", "sbb", "solve", tmp_path / "never.json", "--time-limit", "0"]
    done = subprocess.run(command, capture_output=True, text=True, timeout=PATIENCE)
    assert done.returncode == 2
    assert "time limit" in done.stderr


SCRIPT = """
import os, signal, sys, sbb, sbb.output.log
signal.signal(signal.SIGHUP, signal.{disposition})
sbb.output.log.Log.update = lambda _, progress: progress.nodes > 1 and os.kill(os.getpid(), signal.SIGHUP)
options = sbb.Options(workers=1, tighten="none", node_limit=8, checkpoint=sys.argv[1])
print(sbb.solve({case!r}, options).stopped_by)
"""


@POSIX
@pytest.mark.parametrize(
    ("disposition", "code", "said"),
    [("SIG_DFL", -1, ""), ("SIG_IGN", 0, "node_limit"), ("default_int_handler", 0, "interrupt")],
)
def test_a_script_keeps_its_own_answer_to_a_hangup(tmp_path, disposition, code, said):
    script = SCRIPT.format(disposition=disposition, case=ENDLESS[0])
    done = subprocess.run([sys.executable, "-c", script, tmp_path / "state"], capture_output=True, text=True)
    assert (done.returncode, done.stdout.strip()) == (code, said), done.stderr
    assert (tmp_path / "state").exists()
