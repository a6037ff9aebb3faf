"""Times sbb on sets of cases, checks every result independently, and can run SCIP beside it.

    python -m benchmarks.solving paper --peer

Neither solver is charged for loading libraries or reading the case. SCIP is not charged for building its model either.
Prints a Markdown table, and exits with 1 if a result is wrong. A gap that stays open is reported, and is no failure.
"""

import argparse
import math
import sys
import tempfile
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from functools import partial
from pathlib import Path
from statistics import median
from typing import Any

from benchmarks.measuring import RunError, percent, print_header, print_row, seconds, solve, watched
from benchmarks.sets import Case, add_case_arguments, chosen_cases, moved

COLUMNS = ["Case", "Stopped by", "Cost", "Gap", "Seconds", "Nodes", "Convex solves", "In them", "MB"]
PUBLISHED_COLUMNS = ["Published gap"]
ALONE_COLUMNS = ["One worker", "Speed-up", "Range"]
CEILING_COLUMNS = ["Ceiling"]
PEER_COLUMNS = ["SCIP form", "SCIP cost", "SCIP gap", "SCIP seconds", "SCIP nodes", "SCIP MB", "Ratio"]
PEER_LEAD, PEER_LEAST = 21, 10.0  # SCIP gets this many times our time, and at least this many seconds
RUN_PEER = (
    "import json, sys, sbb; from benchmarks.peer import solve_with_scip; "
    "source, form, gap, seconds = sys.argv[1:]; "
    "print(json.dumps(solve_with_scip(sbb.read(source), form, float(gap), float(seconds))._asdict()))"
)


def measure(case: Case, arguments: argparse.Namespace, published: bool) -> tuple[list[object], bool]:
    """A row of the table, and whether the result passed the independent check."""
    with tempfile.TemporaryDirectory() as folder:
        instance = case.write(Path(folder))
        try:
            measured = solve(case, instance, {"workers": arguments.workers})
            taken = measured.result["seconds"]
            comparison: list[object] = [""] * (len(ALONE_COLUMNS) * arguments.alone + arguments.ceiling)
            if arguments.alone and measured.result["status"] == "optimal":  # times compare only for a closed gap
                taken, comparison = _compare_workers(case, instance, taken, arguments)
        except RunError as error:
            return [case.name, f"FAILED: {error}"], False
        result, counts = measured.result, measured.result["statistics"]
        row = [case.name, f"WRONG: {measured.fault}" if measured.fault else result["stopped_by"]]
        row += [_cost(result["objective"]), percent(result["gap"]), seconds(taken), result["nodes"]]
        row += [counts["convex_solves"], seconds(counts["convex_seconds"]), f"{measured.megabytes:.0f}"]
        if published:
            row.append("" if case.published_gap is None else f"{case.published_gap:.2%}")
        row += comparison
        if arguments.peer:
            limit = min(case.time_limit, arguments.peer_limit, max(PEER_LEAST, PEER_LEAD * result["seconds"]))
            row += _peer(case, instance, taken if arguments.equal_time else limit, result)
        return row, not measured.fault


def _compare_workers(
    case: Case, instance: Path, first: float, arguments: argparse.Namespace
) -> tuple[float, list[object]]:
    """The median seconds with all workers, of which `first` is one run, and the cells that compare one worker.

    The runs take turns, and each ratio is between neighbours, because a shared machine's speed drifts.
    """
    times: list[float] = []
    alone: list[float] = []
    ceilings: list[float] = []

    def timed(workers: int | None) -> float:
        measured = solve(case, instance, {"workers": workers})
        if measured.fault:
            raise RunError(measured.fault)
        return float(measured.result["seconds"]) if measured.result["status"] == "optimal" else math.inf

    for repeat in range(arguments.repeats):
        times.append(timed(arguments.workers) if repeat else first)
        alone.append(timed(1))
        if arguments.ceiling:  # two runs that never wait for each other show what the second core is worth
            with ThreadPoolExecutor(2) as pool:
                pair = list(pool.map(timed, [1, 1]))
            ceilings += [] if math.inf in pair else [sum(alone[-1] / own for own in pair)]
    if math.inf in times + alone:
        return first, ["open"] + [""] * (len(ALONE_COLUMNS) - 1 + arguments.ceiling)
    ratios = [one / many for one, many in zip(alone, times, strict=True)]
    cells: list[object] = [seconds(median(alone)), f"{median(ratios):.2f}", f"{min(ratios):.2f} to {max(ratios):.2f}"]
    if arguments.ceiling:
        cells.append(f"{median(ceilings):.2f}" if ceilings else "open")
    return median(times), cells


def _peer(case: Case, instance: Path, limit: float, ours: dict[str, Any]) -> list[object]:
    """SCIP uses one core, so its two formulations run side by side, and the better one counts."""

    def run(form: str) -> dict[str, Any] | None:
        try:
            result, megabytes = watched(["-c", RUN_PEER, instance, form, case.gap, limit], limit)
        except RunError:
            return None
        return dict(result, form=form, megabytes=megabytes)

    with ThreadPoolExecutor(2) as pool:
        runs = list(filter(None, pool.map(run, ["rectangular", "lifted"])))
    if not runs:
        return ["both failed"]
    best = min(runs, key=lambda own: (max(own["gap"], case.gap), own["seconds"]))
    # Times compare only where a gap was closed. If just one solver closed it, the ratio is a limit.
    signs = {(True, True): "", (True, False): "> ", (False, True): "< "}
    sign = signs.get((ours["status"] == "optimal", best["status"] == "optimal"))
    ratio = "" if sign is None else f"{sign}{best['seconds'] / ours['seconds']:.1f}"
    figures = [_cost(best["objective"]), percent(best["gap"]), seconds(best["seconds"]), best["nodes"]]
    return [best["form"], *figures, f"{best['megabytes']:.0f}", ratio]


def _cost(objective: float | None) -> str:
    return "none" if objective in (None, float("inf")) else f"{objective:.7g}"


def main(words: list[str] | None = None) -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    add_case_arguments(parser)
    parser.add_argument("--peer", action="store_true", help="run SCIP too")
    parser.add_argument("--peer-limit", type=float, default=float("inf"), metavar="S", help="the most that SCIP gets")
    parser.add_argument(
        "--equal-time", action="store_true", help="as --peer, but SCIP gets just the time that sbb took"
    )
    parser.add_argument("--time-limit", type=float, help="in place of each case's own")
    parser.add_argument("--workers", type=int, help="passed to sbb")
    parser.add_argument("--alone", action="store_true", help="solve each closed case again with one worker")
    parser.add_argument("--ceiling", action="store_true", help="as --alone, and then twice more, side by side")
    parser.add_argument("--repeats", type=int, default=1, help="of the runs that --alone compares; medians count")
    parser.add_argument("--jobs", type=int, default=1, help="cases side by side")
    parser.add_argument("--variant", type=int, metavar="SEED", help="move loads, prices and wind by up to 3%%")
    arguments = parser.parse_args(words)
    arguments.alone |= arguments.ceiling
    arguments.peer |= arguments.equal_time
    if arguments.repeats < 1 or (arguments.repeats > 1 and not arguments.alone):
        parser.error("--repeats must be at least 1, and needs --alone or --ceiling")
    cases = [case for name in arguments.names for case in chosen_cases(parser, name)]
    cases = [replace(case, time_limit=arguments.time_limit or case.time_limit) for case in cases]
    published = arguments.variant is None and any(case.published_gap is not None for case in cases)
    columns = COLUMNS + PUBLISHED_COLUMNS * published + ALONE_COLUMNS * arguments.alone
    columns += CEILING_COLUMNS * arguments.ceiling + PEER_COLUMNS * arguments.peer
    print_header(columns, text_columns=2)
    passed = True
    with tempfile.TemporaryDirectory() as folder, ThreadPoolExecutor(arguments.jobs) as pool:
        if arguments.variant is not None:
            cases = [moved(case, arguments.variant, Path(folder)) for case in cases]
        for row, right in pool.map(partial(measure, arguments=arguments, published=published), cases):
            print_row(row + [""] * (len(columns) - len(row)))
            passed &= right
    return int(not passed)


if __name__ == "__main__":
    sys.exit(main())
