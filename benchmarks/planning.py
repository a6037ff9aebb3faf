"""Times the two commands that take many searches, from their start to their written table.

`map` is the hosting map of pandapower's mv_oberrhein. `range` is six hours of MV-rural with its 90 batteries, in four
directions and to a gap of 1%.
"""

import argparse
import csv
import os
import subprocess
import sys
import tempfile
import time
import warnings
from collections.abc import Callable
from pathlib import Path

from benchmarks.measuring import ROOT, print_header, print_row, seconds
from benchmarks.sets import SHARED


def _map(folder: Path) -> list[object]:
    import pandapower
    from pandapower.networks import mv_oberrhein

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        pandapower.to_json(mv_oberrhein(), str(path := folder / "mv_oberrhein.json"))
    return ["hosting", path, "--at", "all", "--each"]


def _range(folder: Path) -> list[object]:
    return ["range", SHARED / "feeders/MV-rural-24.json", "--periods", "10-15", "--directions", 4, "--gap", 0.01]


QUESTIONS: dict[str, Callable[[Path], list[object]]] = {"map": _map, "range": _range}


def _cpu_seconds() -> float:
    """Of the commands that have ended, with their workers."""
    times = os.times()
    return times.children_user + times.children_system


def main(words: list[str] | None = None) -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("questions", nargs="+", choices=list(QUESTIONS))
    parser.add_argument("--time-limit", type=float, default=120)
    parser.add_argument("--workers", type=int, help="by default, all cores")
    parser.add_argument("--keep", type=Path, metavar="FOLDER", help="write the tables here")
    arguments = parser.parse_args(words)
    print_header(["Question", "Searches", "Proved", "Seconds", "CPU seconds"])
    left_open = 0
    with tempfile.TemporaryDirectory() as scratch:
        for name in arguments.questions:
            table = (arguments.keep or Path(scratch)) / f"{name}.csv"
            command = [*QUESTIONS[name](Path(scratch)), "--time-limit", arguments.time_limit, "-q", "-o", table]
            command += ["--workers", arguments.workers] if arguments.workers else []
            environment = os.environ | {"PYTHONPATH": str(ROOT)}
            began, used = time.monotonic(), _cpu_seconds()
            subprocess.run(
                [sys.executable, "-m", "sbb", *map(str, command)],
                env=environment,
                stdout=subprocess.DEVNULL,
                check=True,
            )
            took = time.monotonic() - began
            with table.open(encoding="utf-8-sig", newline="") as file:
                statuses = [row["status"] for row in csv.DictReader(file)]
            print_row([name, len(statuses), statuses.count("optimal"), seconds(took), seconds(_cpu_seconds() - used)])
            left_open += len(statuses) - statuses.count("optimal")
    return int(left_open > 0)


if __name__ == "__main__":
    sys.exit(main())
