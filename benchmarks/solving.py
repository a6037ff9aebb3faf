"""Times sbb on sets of cases, checks every result independently, and can run SCIP beside it.

    python -m benchmarks.solving paper --peer

Neither solver is charged for loading libraries or reading the case. SCIP is not charged for building its model either.
Prints a Markdown table, and exits with 1 if a result is wrong. A gap that stays open is reported, and is no failure.
"""

import argparse
import sys
import tempfile
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

from benchmarks.measuring import RunError, percent, print_header, print_row, seconds, solve, watched
from benchmarks.sets import Case, add_case_arguments, chosen_cases, moved

COLUMNS = ["Case", "Stopped by", "Cost", "Gap", "Seconds", "Nodes", "Convex solves", "In them", "MB"]
PUBLISHED_COLUMNS = ["Published gap"]
ALONE_COLUMNS = ["One worker", "Speed-up"]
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
        except RunError as error:
            return [case.name, f"FAILED: {error}"], False
        result, counts = measured.result, measured.result["statistics"]
        row = [case.name, f"WRONG: {measured.fault}" if measured.fault else result["stopped_by"]]
        row += [_cost(result["objective"]), percent(result["gap"]), seconds(result["seconds"]), result["nodes"]]
        row += [counts["convex_solves"], seconds(counts["convex_seconds"]), f"{measured.megabytes:.0f}"]
        if published:
            row.append("" if case.published_gap is None else f"{case.published_gap:.2%}")
        if arguments.alone:
            row += _alone(case, instance, result, arguments.ceiling)
        if arguments.peer:
            limit = min(case.time_limit, arguments.peer_limit, max(PEER_LEAST, PEER_LEAD * result["seconds"]))
            row += _peer(case, instance, limit, result)
        return row, not measured.fault


def _alone(case: Case, instance: Path, ours: dict[str, Any], ceiling: bool) -> list[object]:
    """The seconds with one worker, and their ratio to ours. Times compare only where a gap was closed."""
    if ours["status"] != "optimal":
        return [""] * (len(ALONE_COLUMNS) + ceiling)
    alone = solve(case, instance, {"workers": 1}).result
    sign = "" if alone["status"] == "optimal" else "> "
    row: list[object] = [seconds(alone["seconds"]), f"{sign}{alone['seconds'] / ours['seconds']:.2f}"]
    if ceiling:  # two runs that never wait for each other show what the machine's second core is worth
        with ThreadPoolExecutor(2) as pool:
            pair = pool.map(lambda _: solve(case, instance, {"workers": 1}).result["seconds"], range(2))
            row.append(f"{sum(alone['seconds'] / own for own in pair):.2f}")
    return row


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
    parser.add_argument("--time-limit", type=float, help="in place of each case's own")
    parser.add_argument("--workers", type=int, help="passed to sbb")
    parser.add_argument("--alone", action="store_true", help="solve each closed case again with one worker")
    parser.add_argument("--ceiling", action="store_true", help="as --alone, and then twice more, side by side")
    parser.add_argument("--jobs", type=int, default=1, help="cases side by side")
    parser.add_argument("--variant", type=int, metavar="SEED", help="move loads, prices and wind by up to 3%%")
    arguments = parser.parse_args(words)
    arguments.alone |= arguments.ceiling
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
