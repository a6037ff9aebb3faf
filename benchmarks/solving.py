"""Times `sbb solve` on sets of cases, checks every result independently, and can run SCIP beside it.

    python -m benchmarks.solving paper --peer

Prints a Markdown table, and exits with 1 if a result is wrong. A gap that stays open is reported, and is no failure.
"""

import argparse
import json
import math
import subprocess
import sys
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import psutil

from benchmarks.sets import Case, moved, sets
from tests.reference import CHECKER

COLUMNS = ["Case", "Stopped by", "Cost", "Gap", "Seconds", "Command", "Nodes", "Convex solves", "In them", "MB"]
PEER_COLUMNS = ["SCIP form", "SCIP gap", "SCIP seconds", "SCIP nodes", "SCIP MB", "Ratio"]
PEER_LEAD, PEER_LEAST = 21, 10.0  # SCIP gets this many times our time, and at least this many seconds
RUN_PEER = (
    "import json, sys, sbb; from benchmarks.peer import solve_with_scip; "
    "source, form, gap, seconds, path = sys.argv[1:]; "
    "json.dump(solve_with_scip(sbb.read(source), form, float(gap), float(seconds))._asdict(), open(path, 'w'))"
)


def watched(command: list[str]) -> tuple[float, float]:
    """Runs a command, and returns its seconds and the peak memory in MB of all its processes together."""
    started, peak = time.perf_counter(), 0
    process = psutil.Popen([sys.executable, *command], stdout=subprocess.DEVNULL)
    while True:
        with suppress(psutil.Error):
            peak = max(peak, sum(own.memory_info().rss for own in [process, *process.children(recursive=True)]))
        with suppress(psutil.TimeoutExpired):
            if code := process.wait(0.1):
                raise subprocess.CalledProcessError(code, command)
            return time.perf_counter() - started, peak / 1e6


def measure(case: Case, flags: list[str], peer: bool) -> tuple[list[str], bool]:
    """A row of the table, and whether the result passed the independent check."""
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "result.json")
        limits = ["--gap", str(case.gap), "--time-limit", str(case.time_limit)]
        wall, memory = watched(["-m", "sbb", "solve", case.source, "--quiet", "-o", str(path), *limits, *flags])
        result = json.loads(path.read_text())
        fault = _fault(case, result, path)
        counts, cost = result["statistics"], "none" if result["objective"] is None else f"{result['objective']:.7g}"
        row = [case.name, f"WRONG: {fault}" if fault else result["stopped_by"], cost, _percent(result["gap"])]
        row += [f"{result['seconds']:.1f}", f"{wall:.1f}", str(result["nodes"]), str(counts["convex_solves"])]
        row += [f"{counts['convex_seconds']:.1f}", f"{memory:.0f}"]
        return row + (_peer(case, result["seconds"], Path(folder)) if peer else []), not fault


def _fault(case: Case, result: dict[str, Any], path: Path) -> str:
    instance = path.with_name("instance.json")
    instance.write_text(json.dumps(result["instance_data"]))
    known = [] if case.best_known is None else [str(case.best_known)]
    command = [sys.executable, str(CHECKER), str(instance), str(path), *known]
    check = subprocess.run(command, capture_output=True, text=True, check=False)
    return " ".join((check.stdout + check.stderr).split()) if check.returncode else ""


def _peer(case: Case, ours: float, folder: Path) -> list[str]:
    """SCIP uses one core, so its two formulations run side by side, and the better one counts."""
    seconds = min(case.time_limit, max(PEER_LEAST, PEER_LEAD * ours))

    def run(form: str) -> dict[str, Any]:
        path = folder / f"{form}.json"
        _, memory = watched(["-c", RUN_PEER, case.source, form, str(case.gap), str(seconds), str(path)])
        return dict(json.loads(path.read_text()), form=form, memory=memory)

    with ThreadPoolExecutor(2) as pool:
        best = min(pool.map(run, ["rectangular", "lifted"]), key=lambda it: (max(it["gap"], case.gap), it["seconds"]))
    ratio = f"{'' if best['status'] == 'optimal' else '> '}{best['seconds'] / ours:.1f}"
    return [
        best["form"],
        _percent(best["gap"]),
        f"{best['seconds']:.1f}",
        str(best["nodes"]),
        f"{best['memory']:.0f}",
        ratio,
    ]


def _percent(gap: float | None) -> str:
    return "none" if gap is None or math.isinf(gap) else f"{100 * gap:.{4 if gap < 1e-3 else 2}f}%"


def main() -> int:
    known = sets()
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("names", nargs="+", metavar="SET_OR_CASE", help=f"a case, or one of {', '.join(known)}")
    parser.add_argument("--peer", action="store_true", help="run SCIP too")
    parser.add_argument("--time-limit", type=float, help="in place of each case's own")
    parser.add_argument("--workers", help="passed to sbb")
    parser.add_argument("--jobs", type=int, default=1, help="cases side by side")
    parser.add_argument("--variant", type=int, metavar="SEED", help="move loads, prices and wind by up to 3%%")
    arguments = parser.parse_args()
    known |= {case.name: [case] for cases in known.values() for case in cases}
    if unknown := [name for name in arguments.names if name not in known]:
        parser.error(f"there is no set or case {unknown[0]}")
    cases = [case for name in arguments.names for case in known[name]]
    cases = [replace(case, time_limit=arguments.time_limit or case.time_limit) for case in cases]
    columns, passed = COLUMNS + PEER_COLUMNS * arguments.peer, True
    flags = ["--workers", arguments.workers] if arguments.workers else []
    print(f"| {' | '.join(columns)} |\n|---|---|{'--:|' * (len(columns) - 2)}", flush=True)
    with tempfile.TemporaryDirectory() as folder, ThreadPoolExecutor(arguments.jobs) as pool:
        if arguments.variant is not None:
            cases = [moved(case, arguments.variant, Path(folder)) for case in cases]
        for row, right in pool.map(lambda case: measure(case, flags, arguments.peer), cases):
            print(f"| {' | '.join(row)} |", flush=True)
            passed &= right
    return int(not passed)


if __name__ == "__main__":
    sys.exit(main())
