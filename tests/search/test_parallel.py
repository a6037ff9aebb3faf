"""Real worker processes and a real Dask cluster, on loopback."""

import os
import pickle
import signal
import socket
import sys
from concurrent.futures import Future
from contextlib import closing, contextmanager
from itertools import count

import pytest

import sbb
from instances.formulation import Formulation
from instances.translation import to_point
from sbb.runtime import driver
from sbb.runtime.workers.local import LocalWorkers
from sbb.runtime.workers.worker import packed, run_task
from sbb.search.executor import lost
from sbb.search.toolkit import Job
from tests.search.processes import ENDLESS, PATIENCE, busy_workers, gone, solving, wait_until

CASE = "A-curt-4"
POSIX = pytest.mark.skipif(sys.platform == "win32", reason="needs signals to a process group")


@pytest.fixture(scope="module")
def alone():
    return sbb.solve(CASE, sbb.Options(workers=1))


def traced_search(alone, **settings):
    """Fails at the first step that loses the optimum."""
    formulation = Formulation(sbb.read(CASE))
    outcome = driver.run_search(formulation, sbb.Options(**settings), traced=to_point(formulation, alone.solution))
    assert outcome.status == "optimal"
    assert outcome.final.bound <= alone.objective and alone.bound <= outcome.final.objective
    return outcome


def watch_submissions(monkeypatch, executor, after=lambda self, sent: None):
    """The futures that an executor hands out. `after` runs when each has been sent."""
    futures, submit = [], executor.submit

    def watched(self, *arguments):
        futures.append(submit(self, *arguments))
        after(self, len(futures))
        return futures[-1]

    monkeypatch.setattr(executor, "submit", watched)
    return futures


def answered(futures):
    return sum(future.done() and not future.cancelled() and not future.exception() for future in futures)


@pytest.fixture
def started_workers(monkeypatch):
    """The search would otherwise finish alone while they start."""

    def open_executor(job, _):
        workers = LocalWorkers(job, 2, delay=0.0)
        wait_until(lambda: workers.size() == 2)
        return workers

    monkeypatch.setattr(driver, "_open_executor", open_executor)


def test_local_workers(alone, started_workers, monkeypatch):
    futures = watch_submissions(monkeypatch, LocalWorkers)
    traced_search(alone)
    assert answered(futures) == len(futures) > 2


@POSIX
def test_a_killed_local_worker_loses_nothing(alone, started_workers, monkeypatch):
    def kill(workers, sent):
        if sent == 2:
            os.kill(next(iter(workers._pool.ready)).pid, signal.SIGKILL)

    futures = watch_submissions(monkeypatch, LocalWorkers, kill)
    traced_search(alone)
    assert 0 < answered(futures) < len(futures)


class Unreliable:
    """Runs tasks through the workers' own entry point, and loses every third answer from the first on."""

    def __init__(self, job, _):
        self._run, self._job, self._sent = f"unreliable-{job.options}", pickle.dumps(job), count()

    def size(self):
        return 3

    def submit(self, task, seconds, *arguments):
        future = Future()
        future.set_result(run_task(self._run, self._job, packed(task, seconds, arguments)))
        return future if next(self._sent) % 3 else lost()

    def close(self):
        pass


@pytest.mark.parametrize(
    "settings", [{}, {"split": "none", "tighten": "none", "gap": 0.02}, {"tighten": "paper", "gap": 0.02}], ids=str
)
def test_lost_answers_lose_no_node(alone, settings, monkeypatch):
    monkeypatch.setattr(driver, "_open_executor", Unreliable)
    futures = watch_submissions(monkeypatch, Unreliable)
    traced_search(alone, **settings)
    assert 0 < answered(futures) < len(futures)


def test_workers_keep_the_node_limit(monkeypatch):
    monkeypatch.setattr(driver, "_open_executor", Unreliable)
    result = sbb.solve(CASE, sbb.Options(tighten="none", node_limit=40))
    assert (result.stopped_by, result.nodes) == ("node_limit", 40)


@POSIX
@pytest.mark.parametrize(("name", "code"), [("SIGINT", 130), ("SIGTERM", 143), ("SIGHUP", 129)])
def test_a_stop_signal_leaves_a_result_and_no_worker(tmp_path, name, code):
    """As in a slim container, there is neither psutil nor any program such as pgrep."""
    program = (
        "import sys, signal, sbb.cli; sys.modules['psutil'] = None; signal.signal(1, signal.SIG_DFL); sbb.cli.main()"
    )
    slim = {"program": ("-c", program), "env": os.environ | {"PATH": ""}}
    with solving(*ENDLESS, "--workers", 2, "-o", tmp_path / "result.json", **slim) as process:
        children = wait_until(lambda: busy_workers(process))
        os.killpg(process.pid, getattr(signal, name))  # as a terminal or a batch scheduler does
        _, log = process.communicate(timeout=PATIENCE)
    assert process.returncode == code and b"Traceback" not in log
    wait_until(lambda: all(map(gone, children)))
    result = sbb.Result.load(tmp_path / "result.json")
    assert result.stopped_by == "interrupt" and sbb.check(ENDLESS[0], result).passed


@POSIX
def test_workers_end_with_a_killed_parent():
    with solving(*ENDLESS, "--workers", 2) as process:
        children = wait_until(lambda: busy_workers(process))
    assert wait_until(lambda: all(map(gone, children)))


@contextmanager
def dask_cluster(**settings):
    distributed = pytest.importorskip("distributed")
    loopback = {"host": "127.0.0.1", "protocol": "tcp://", "dashboard_address": "127.0.0.1:0"}
    with distributed.LocalCluster(**loopback, **settings) as cluster:
        yield cluster


def test_a_dask_cluster_that_loses_a_worker(alone, monkeypatch):
    from sbb.runtime.workers.cluster import ClusterWorkers

    with dask_cluster(n_workers=2, threads_per_worker=2) as cluster:
        victim = cluster.workers[0].pid
        futures = watch_submissions(monkeypatch, ClusterWorkers)
        traced_search(alone, scheduler=cluster.scheduler_address)
        assert answered(futures) == len(futures) > 2

        futures = watch_submissions(monkeypatch, ClusterWorkers, lambda _, sent: sent == 2 and os.kill(victim, 9))
        traced_search(alone, scheduler=cluster.scheduler_address)
        assert answered(futures) > 2


def test_a_late_dask_worker_of_another_release_is_left_out(caplog):
    from sbb.runtime.workers.cluster import ClusterWorkers

    with dask_cluster(n_workers=1, threads_per_worker=1) as cluster, cluster.get_client() as client:
        [first] = client.nthreads()
        workers = ClusterWorkers(Job(Formulation(sbb.read(CASE)), sbb.Options()), cluster.scheduler_address, 60)
        with closing(workers):
            cluster.scale(2)
            client.wait_for_workers(2)
            [late] = set(client.nthreads()) - {first}
            client.run(lambda: setattr(__import__("sbb"), "__version__", "0.0.1"), workers=[late])
            wait_until(lambda: workers.size() and f"{late} has sbb 0.0.1" in caplog.text)
            assert workers.size() == 1
            assert workers.submit(lambda toolkit: len(toolkit.problem.states), 60).result().result == 4

            client.retire_workers([first])  # its task must not move to the other one
            stranded = workers.submit(lambda _: 0, 60)
            wait_until(lambda: workers.size() == 0)
            assert isinstance(stranded.exception(0), ConnectionError)
        with pytest.raises(sbb.InputError, match=r"has sbb 0\.0\.1"):
            sbb.solve(CASE, sbb.Options(scheduler=cluster.scheduler_address))


def test_a_dask_cluster_without_workers(alone, caplog):
    with dask_cluster(n_workers=0) as cluster:
        traced_search(alone, scheduler=cluster.scheduler_address)
    assert "working locally" in caplog.text


def test_an_address_without_a_scheduler():
    pytest.importorskip("distributed")
    with socket.socket() as ours:  # bound but not listening, so the port is surely nobody else's
        ours.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{ours.getsockname()[1]}"
        with pytest.raises(sbb.InputError, match=f"No Dask scheduler answers at {address}"):
            sbb.solve(CASE, sbb.Options(scheduler=address, time_limit=1))


def test_a_scheduler_without_dask(monkeypatch):
    monkeypatch.setitem(sys.modules, "distributed", None)
    with pytest.raises(sbb.InputError, match=r"sbb-opf\[dask\]"):
        sbb.solve(CASE, sbb.Options(scheduler="unused"))
