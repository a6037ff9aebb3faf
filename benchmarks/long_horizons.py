"""Weeks and a year by the hour on SimBench's medium-voltage grids, from reading them to opening the result again.

    python -m benchmarks.long_horizons rural-7 semiurb-28 rural-366 rural-7-priced

A case is a grid and a number of days. A year begins on 1 January, and all else on 25 July, when the sun is strong.
The taps move, and curtailment costs as much as losses. In a `priced` case the taps stand still, and curtailment costs
twice as much, so that losses are rewarded and most periods need a tree. It needs the extra `simbench`.
"""

import argparse
import json
import math
import sys
import tempfile
import time
from pathlib import Path
from typing import Any

import sbb
from benchmarks.measuring import percent, print_header, print_row, seconds, watched

CASES = ("rural-7", "semiurb-7", "rural-7-priced", "rural-28", "semiurb-28", "rural-366")
PRICED: dict[str, Any] = {"controls": "none", "curtailment_price": 100, "loss_price": 50}
TIME_LIMIT = 3600


def _read(name: str) -> sbb.Instance:
    grid, days, *priced = name.split("-")
    first = "2016-01-01" if int(days) > 150 else "2016-07-25"
    return sbb.read(f"1-MV-{grid}--2-sw", day=first, days=int(days), resolution="1h", **(PRICED if priced else {}))


def _solve(name: str, options: str, path: str) -> dict[str, Any]:
    result = sbb.solve(_read(name), sbb.Options(**json.loads(options)))
    result.save(path)
    first = next((step.seconds for step in result.history if step.objective is not None), math.inf)
    return {"cost": result.objective or math.inf, "gap": result.gap, "first": first, "seconds": result.seconds}


def _open(path: str) -> dict[str, Any]:
    result = sbb.Result.load(path)
    result.write_report(Path(path).with_suffix(".html"))
    return {"passed": sbb.check(result.to_instance(), result).passed}


def _measured(*arguments: object) -> tuple[dict[str, Any], float]:
    """One of the steps above in a process of its own, with that process's CPU seconds and its peak memory."""
    return watched(["-m", "benchmarks.long_horizons", "--step", *arguments], TIME_LIMIT)


def main(words: list[str] | None = None) -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("cases", nargs="*", default=CASES)
    parser.add_argument("--gap", type=float, default=0.01)
    parser.add_argument("--workers", type=int)
    parser.add_argument("--step", nargs="+", help=argparse.SUPPRESS)
    arguments = parser.parse_args(words)
    if arguments.step:
        step, *rest = arguments.step
        found = _solve(*rest) if step == "solve" else _open(*rest)
        print(json.dumps(found | {"cpu": time.process_time()}))
        return 0
    options = json.dumps({"gap": arguments.gap, "time_limit": TIME_LIMIT, "workers": arguments.workers})
    solving = ["Case", "Cost", "Gap", "First point, s", "Seconds", "CPU seconds", "MB"]
    print_header([*solving, "Result, MB", "Report, MB", "Opening, CPU seconds", "Opening, MB", "Check"])
    passed = True
    for name in arguments.cases:
        with tempfile.TemporaryDirectory() as folder:
            path = Path(folder) / "result.json"
            run, megabytes = _measured("solve", name, options, path)
            opened, to_open = _measured("open", path)
            sizes = [f"{own.stat().st_size / 1e6:.1f}" for own in (path, path.with_suffix(".html"))]
        times = [seconds(run[key]) for key in ("first", "seconds", "cpu")]
        solved = [name, f"{run['cost']:.7g}", percent(run["gap"]), *times, f"{megabytes:.0f}"]
        print_row([*solved, *sizes, seconds(opened["cpu"]), f"{to_open:.0f}", "ok" if opened["passed"] else "FAILED"])
        passed &= opened["passed"]
    return int(not passed)


if __name__ == "__main__":
    sys.exit(main())
