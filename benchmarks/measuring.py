"""Runs a solver in a process of its own, has its result checked independently, and prints Markdown tables."""

import json
import math
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import psutil

from benchmarks.sets import Case
from tests.reference import CHECKER

ROOT = Path(__file__).resolve().parents[1]
ONE_THREAD = {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}  # as the command line sets them


class RunError(Exception):
    """A solver's process crashed, or ran far past its time limit."""


@dataclass(frozen=True)
class Measured:
    result: dict[str, Any]
    cpu_seconds: float  # without those of any workers
    megabytes: float
    fault: str  # what the independent check found; empty if nothing


def watched(arguments: Sequence[object], time_limit: float) -> tuple[Any, float]:
    """Runs Python with this checkout's sbb. Returns the JSON on its last line, and its processes' peak memory in MB."""
    give_up = time.monotonic() + 2 * time_limit + 300  # with room to read a large case, and to build a model
    environment = os.environ | ONE_THREAD | {"PYTHONPATH": str(ROOT)}
    peak = looks = 0
    children: list[psutil.Process] = []
    with tempfile.TemporaryFile() as output:
        process = psutil.Popen([sys.executable, "-P", *map(str, arguments)], stdout=output, env=environment)
        try:
            while process.poll() is None:
                if time.monotonic() > give_up:
                    raise RunError("far past its limit")
                with suppress(psutil.Error):
                    if looks % 5 == 0:  # finding them takes 2 ms from a run that uses every core
                        children = process.children(recursive=True)
                peak = max(peak, sum(map(_resident_bytes, [process, *children])))
                looks += 1
                time.sleep(0.1)
        finally:
            if process.poll() is None:
                process.kill()
                process.wait()
        if process.returncode:
            raise RunError(f"exit code {process.returncode}")
        output.seek(0)
        return json.loads(output.read().splitlines()[-1]), peak / 1e6


def _resident_bytes(process: psutil.Process) -> int:
    try:
        return int(process.memory_info().rss)
    except psutil.Error:  # it has just ended
        return 0


def solve(case: Case, instance: Path, options: dict[str, Any]) -> Measured:
    """`instance` is the case's file, as `Case.write` makes it."""
    settings = json.dumps({"gap": case.gap, "time_limit": case.time_limit} | options)
    path = instance.with_name("result.json")
    report, megabytes = watched([ROOT / "benchmarks/timed_solve.py", instance, settings, path], case.time_limit)
    known = [] if case.best_known is None else [str(case.best_known)]
    check = subprocess.run([sys.executable, CHECKER, instance, path, *known], capture_output=True, text=True)
    fault = " ".join((check.stdout + check.stderr).split()) if check.returncode else ""
    return Measured(json.loads(path.read_bytes()), report["cpu_seconds"], megabytes, fault)


def percent(gap: float | None) -> str:
    return "none" if gap is None or math.isinf(gap) else f"{100 * gap:.{4 if gap < 1e-3 else 2}f}%"


def seconds(value: float) -> str:
    return f"{value:.{2 if value < 10 else 1}f}"


def print_header(columns: Sequence[str], text_columns: int = 1) -> None:
    print_row(columns)
    print(f"|{'---|' * text_columns}{'--:|' * (len(columns) - text_columns)}", flush=True)


def print_row(cells: Sequence[object]) -> None:
    print(f"| {' | '.join(map(str, cells))} |", flush=True)
