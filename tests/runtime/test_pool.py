import os
import time
from contextlib import closing

import pytest

from sbb.runtime.workers.pool import Pool, WorkerLostError
from tests.search.processes import PATIENCE, wait_until


@pytest.fixture
def pool():
    with closing(Pool(1)) as pool:
        yield lambda task: pool.submit(task).result(PATIENCE)


def test_a_worker_that_grows_is_kept(pool):
    def grow():
        os.ballast = b"x" * 350_000_000

    first = pool(os.getpid)
    pool(grow)
    assert pool(lambda: (os.getpid(), len(os.ballast))) == (first, 350_000_000)


def test_a_task_may_print_and_fail(pool):
    assert pool(lambda: os.write(1, b"noise\n")) == 6
    with pytest.raises(ZeroDivisionError) as failure:
        pool(lambda: 1 / 0)
    assert "in <lambda>" in failure.value.__notes__[0]


def test_a_worker_is_replaced_a_few_times_and_then_tasks_fail_at_once(pool):
    with pytest.raises(WorkerLostError, match="died"):
        pool(lambda: os._exit(1))
    assert pool(lambda: 7) == 7
    for message in ("died", "died", "died", "no worker"):
        with pytest.raises(WorkerLostError, match=message):
            pool(lambda: os._exit(1))


def test_a_busy_worker_ends_when_its_pipe_closes(tmp_path):
    """This is how it learns of its parent's death on every system; on Windows its parent's id never changes."""
    with closing(Pool(1)) as pool:
        pool.submit(os.getpid).result(PATIENCE)
        [process] = pool.ready
        marker = tmp_path / "busy"
        pool.submit(lambda: (marker.touch(), time.sleep(10 * PATIENCE)))
        wait_until(marker.exists)
        process.stdin.close()
        assert process.wait(PATIENCE) == 1
