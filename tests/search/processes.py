"""Runs `sbb solve` as a user would, in a process group of its own."""

import subprocess
import sys
import time
from contextlib import contextmanager, suppress

import psutil

PATIENCE = 120  # seconds; only a hang takes this long
ENDLESS = ["B-curt-4", "--tighten", "none", "--split", "none", "--gap", "1e-9", "--abs-gap", "0"]


def wait_until(condition):
    give_up = time.monotonic() + PATIENCE
    while not (value := condition()):
        assert time.monotonic() < give_up, "it never happened"
        time.sleep(0.02)
    return value


@contextmanager
def solving(*arguments, program=("-m", "sbb"), **settings):
    command = [sys.executable, *program, "solve", *map(str, arguments)]
    with psutil.Popen(
        command, stdout=subprocess.PIPE, stderr=subprocess.PIPE, start_new_session=True, **settings
    ) as process:
        try:
            yield process
        finally:
            with suppress(psutil.NoSuchProcess):
                process.kill()


def busy_workers(process):
    """The two workers and their helpers, once both workers are past their start."""
    children = process.children(recursive=True)
    return children if sum(child.cpu_times().user > 1.5 for child in children) >= 2 else None


def gone(process):
    with suppress(psutil.NoSuchProcess):
        return not process.is_running() or process.status() == psutil.STATUS_ZOMBIE
    return True
