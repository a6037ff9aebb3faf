"""Real workers of our own, stopped with SIGSTOP. Without the cure each of these tests would wait for ever."""

import os
import signal
import subprocess
import sys
import time
from contextlib import closing, contextmanager, suppress
from functools import partial

import psutil
import pytest

import sbb
from instances.deadline import Deadline
from instances.formulation import Formulation
from sbb.runtime.driver import run_search
from sbb.runtime.workers import pool
from sbb.runtime.workers.local import LocalWorkers
from sbb.runtime.workers.pool import Pool, WorkerFrozenError
from sbb.runtime.workers.side_by_side import SideBySide
from tests.search.processes import PATIENCE, wait_until
from tests.search.test_parallel import (  # noqa: F401
    CASE,
    alone,
    answered,
    dask_cluster,
    started_workers,
    traced_search,
    watch_submissions,
)

pytestmark = pytest.mark.skipif(sys.platform == "win32", reason="needs SIGSTOP")


@pytest.fixture(autouse=True)
def short_patience(monkeypatch):
    monkeypatch.setattr(pool, "TASK_PATIENCE", 1.0)
    monkeypatch.setattr(pool, "RUN_PATIENCE", 1.0)


@contextmanager
def freezer():
    frozen = []

    def freeze(pid):
        frozen.append(psutil.Process(pid))
        frozen[-1].suspend()

    try:
        yield freeze
    finally:
        for process in frozen:
            with suppress(psutil.NoSuchProcess):
                process.resume()


@pytest.fixture(scope="module")
def cluster():
    with dask_cluster(n_workers=2, threads_per_worker=1) as cluster:
        yield cluster


@pytest.fixture
def cluster_workers():
    pytest.importorskip("distributed")
    from sbb.runtime.workers.cluster import ClusterWorkers

    return ClusterWorkers


def freezing_once(marker):
    """A task that freezes the first worker to take it, and leaves that worker's id in the marker."""
    caller = os.getpid()

    def task():
        if os.getpid() != caller and not marker.exists():
            marker.write_text(str(os.getpid()))
            os.kill(os.getpid(), signal.SIGSTOP)
        return os.getpid()

    return task


@pytest.mark.usefixtures("started_workers")
def test_the_search_goes_on_without_a_frozen_local_worker(alone, monkeypatch):  # noqa: F811
    with freezer() as freeze:
        futures = watch_submissions(
            monkeypatch,
            LocalWorkers,
            lambda workers, sent: sent == 1 and freeze(next(iter(workers._pools[0].ready)).pid),
        )
        traced_search(alone)
    assert answered(futures)
    assert any(isinstance(future.exception(), WorkerFrozenError) for future in futures)


def test_a_local_worker_that_computes_or_has_no_task_is_not_frozen():
    def compute():
        while time.thread_time() < 2.5:
            sum(range(10**7))  # holds Python's lock
        return os.getpid()

    with closing(Pool(1)) as workers:
        first = workers.submit(os.getpid).result(PATIENCE)
        time.sleep(2.5)
        assert workers.submit(compute).result(PATIENCE) == first


def test_a_run_that_only_waits_gets_more_patience_each_time():
    with SideBySide(2, workers=2) as workers:
        assert list(workers.run([partial(time.sleep, 3)])) == [(0, None)]


def test_a_whole_run_moves_from_a_frozen_local_worker(tmp_path):
    with SideBySide(2, workers=2) as workers:
        [(_, pid)] = workers.run([freezing_once(tmp_path / "marker")])
    assert pid != int((tmp_path / "marker").read_text())


@pytest.mark.parametrize("when", ["before the run", "with its first task"])
def test_the_others_do_the_work_of_a_frozen_dask_worker(when, cluster, cluster_workers, alone, monkeypatch):  # noqa: F811
    victim = min(cluster.workers.values(), key=lambda nanny: nanny.worker_address).pid  # it gets the first task
    moment = {"before the run": 0, "with its first task": 1}[when]
    monkeypatch.setattr(pool, "TASK_PATIENCE", 5.0)  # or a busy machine might make the other one seem frozen too
    with freezer() as freeze:
        futures = watch_submissions(monkeypatch, cluster_workers, lambda _, sent: sent == moment and freeze(victim))
        if not moment:
            freeze(victim)
        traced_search(alone, scheduler=cluster.scheduler_address)
    assert answered(futures)
    assert not moment or any(isinstance(future.exception(), WorkerFrozenError) for future in futures)


@pytest.mark.parametrize("stop", ["time_limit", "interrupt"])
def test_a_stop_holds_before_the_frozen_dask_workers_are_noticed(stop, cluster, cluster_workers, monkeypatch):
    def freeze_all(_, sent):
        if sent == 1:
            for nanny in cluster.workers.values():
                freeze(nanny.pid)
            if stop == "interrupt":
                os.kill(os.getpid(), signal.SIGINT)
            else:
                deadline.restart(0.5)

    monkeypatch.setattr(pool, "TASK_PATIENCE", 1e9)
    futures = watch_submissions(monkeypatch, cluster_workers, freeze_all)
    deadline = Deadline()
    with freezer() as freeze:
        options = sbb.Options(scheduler=cluster.scheduler_address)
        result = run_search(Formulation(sbb.read(CASE)), options, deadline=deadline)
    assert result.stopped_by == stop and answered(futures) < len(futures)


def test_a_whole_run_moves_from_a_frozen_dask_worker(cluster, tmp_path):
    marker = tmp_path / "marker"
    try:
        with SideBySide(2, None, cluster.scheduler_address) as workers:
            [(_, pid)] = workers.run([freezing_once(marker)])
    finally:
        os.kill(int(marker.read_text()), signal.SIGCONT)
    assert pid != int(marker.read_text())


def test_a_frozen_scheduler(cluster_workers, alone, monkeypatch, tmp_path):  # noqa: F811
    """During a run the caller goes on alone, and before one it is refused."""
    file = tmp_path / "address"
    program = (
        "import distributed, pathlib, sys\n"
        "with distributed.LocalCluster(1, processes=False, host='127.0.0.1', protocol='tcp://',"
        " dashboard_address='127.0.0.1:0') as cluster:\n"
        "    pathlib.Path(sys.argv[1]).write_text(cluster.scheduler_address)\n"
        "    sys.stdin.read()"
    )
    with subprocess.Popen([sys.executable, "-c", program, file], stdin=subprocess.PIPE) as host, freezer() as freeze:
        address = wait_until(lambda: file.exists() and file.read_text())
        futures = watch_submissions(monkeypatch, cluster_workers, lambda _, sent: sent == 1 and freeze(host.pid))
        traced_search(alone, scheduler=address)
        assert isinstance(futures[0].exception(), WorkerFrozenError)
        with pytest.raises(sbb.InputError, match="No Dask scheduler answers"):
            sbb.solve(CASE, sbb.Options(scheduler=address, time_limit=1))
