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
from heuristics.diving import LoneState
from heuristics.seeding import flat_start
from instances.formulated.box import Box
from instances.formulation import Formulation
from instances.translation import to_point
from sbb.runtime import driver
from sbb.runtime.workers.local import LocalWorkers
from sbb.runtime.workers.worker import packed, run_task
from sbb.search.dispatcher import Dispatcher
from sbb.search.executor import lost
from sbb.search.toolkit import Job, Toolkit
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
        workers = LocalWorkers(job, 3, delay=0.0)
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
            os.kill(next(iter(workers._pools[0].ready)).pid, signal.SIGKILL)

    futures = watch_submissions(monkeypatch, LocalWorkers, kill)
    traced_search(alone)
    assert 0 < answered(futures) < len(futures)


class Unreliable:
    """Runs tasks through the workers' own entry point, and loses every third answer from the first on."""

    leaves_a_core = False

    def __init__(self, job, _):
        self._run, self._job, self._sent = f"unreliable-{job.options}", pickle.dumps(job), count()

    def size(self):
        return 3

    def submit(self, worker, task, seconds, *arguments):
        future = Future()
        future.set_result(run_task(self._run, self._job, packed(task, seconds, arguments)))
        return future if next(self._sent) % 3 else lost()

    def close(self):
        pass


@pytest.mark.parametrize(
    "settings", [{}, {"split": "none", "tighten": "none", "gap": 0.02}, {"tighten": "paper", "gap": 0.02}], ids=str
)
@pytest.mark.parametrize("leaves_a_core", [False, True])
def test_lost_answers_lose_no_node(alone, settings, leaves_a_core, monkeypatch):
    monkeypatch.setattr(Unreliable, "leaves_a_core", leaves_a_core)
    monkeypatch.setattr(driver, "_open_executor", Unreliable)
    futures = watch_submissions(monkeypatch, Unreliable)
    traced_search(alone, **settings)
    assert 0 < answered(futures) < len(futures)


def test_the_caller_and_its_workers_keep_the_node_limit(started_workers):
    result = sbb.solve(CASE, sbb.Options(tighten="none", node_limit=40))
    assert (result.stopped_by, result.nodes) == ("node_limit", 40)


@pytest.mark.parametrize(("cores", "processes"), [(1, 0), (2, 1), (5, 5)])
def test_with_few_cores_the_caller_is_one_of_the_workers(cores, processes):
    with closing(LocalWorkers(Job(Formulation(sbb.read(CASE)), sbb.Options()), cores, delay=0.0)) as workers:
        workers.size()
        assert (len(workers._pools), workers.leaves_a_core) == (processes, processes < cores)


def test_states_solved_on_workers_come_back_in_order(started_workers, monkeypatch):
    toolkit = Toolkit(Job(Formulation(sbb.read("A-gen-8")), sbb.Options()))
    problems = {state: toolkit.tree(state).problem for state in (5, 0, 7, 2, 3, 1)}
    states = [
        LoneState(state, flat_start(own), Box(own.lower, own.upper), own.linear) for state, own in problems.items()
    ]
    here = toolkit.solve_alone(states)
    futures = watch_submissions(monkeypatch, LocalWorkers)
    with closing(driver._open_executor(toolkit.job, None)) as workers:
        Dispatcher(toolkit, workers)
        shared = toolkit.solve_alone(states)
    assert [point.x for point in shared] == [pytest.approx(point.x, abs=1e-6) for point in here]
    assert 2 < answered(futures) == len(futures) < len(states)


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
    with solving(*ENDLESS, "--workers", 3, "-o", tmp_path / "result.json", **slim) as process:
        children = wait_until(lambda: busy_workers(process))
        os.killpg(process.pid, getattr(signal, name))  # as a terminal or a batch scheduler does
        _, log = process.communicate(timeout=PATIENCE)
    assert process.returncode == code and b"Traceback" not in log
    wait_until(lambda: all(map(gone, children)))
    result = sbb.Result.load(tmp_path / "result.json")
    assert result.stopped_by == "interrupt" and sbb.check(ENDLESS[0], result).passed


@POSIX
def test_workers_end_with_a_killed_parent():
    with solving(*ENDLESS, "--workers", 3) as process:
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
            assert workers.submit(0, lambda toolkit: len(toolkit.problem.states), 60).result().result == 4

            client.retire_workers([first])  # its task must not move to the other one
            stranded = workers.submit(0, lambda _: 0, 60)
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
