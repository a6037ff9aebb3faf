"""Turns each special mechanism of the search off in turn, and shows what that costs on each set of cases.

    python -m benchmarks.ablation paper harsh days controls --time-limit 10

A cell is the set's seconds without the mechanism over its seconds with all of them, so 1.20 means that the mechanism
saves a sixth. A run that is stopped first counts with the seconds that it had, and marks the cell with `>`. A case that
does not close with all mechanisms is left out. `-` means that no run of the set asked for the mechanism.

With one worker, the seconds are CPU seconds, and each run is compared with the mean of two runs with all mechanisms,
the first and the last of its case. Their ratio, in the row "noise", shows how far the other rows can be trusted.
"""

import argparse
import sys
import time
from collections import defaultdict
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass
from functools import partial
from typing import Any

import sbb
from benchmarks.measuring import print_header, print_row, seconds
from benchmarks.sets import Case, add_case_arguments, chosen_cases
from benchmarks.timed_solve import WARM_UP
from instances.deadline import Deadline
from instances.formulation import Formulation
from sbb.runtime.driver import run_search
from sbb.search.settings import DEFAULT_SETTINGS, SearchSettings

PATIENCE = 3  # a run without a mechanism gets this many times the seconds of the one with all, and a second more


@dataclass(frozen=True)
class Run:
    seconds: float
    closed: bool


class Watched:
    """Settings that note which of their fields the search reads. A flag that it never reads can make no difference."""

    def __init__(self, settings: object, read: set[str]) -> None:
        self._settings, self._read = settings, read

    def __getattr__(self, name: str) -> Any:
        self._read.add(name)
        value = getattr(self._settings, name)
        return Watched(value, self._read) if name == "tightening" else value


def timed(formulation: Formulation, options: sbb.Options, settings: Any, limit: float) -> Run:
    clock = time.process_time if options.workers == 1 else time.monotonic
    deadline, began = Deadline(), clock()

    def stop_if_late(_: object) -> None:
        if clock() - began > limit:
            deadline.restart(0)

    outcome = run_search(formulation, options, on_progress=stop_if_late, deadline=deadline, settings=settings)
    return Run(clock() - began, outcome.status == "optimal")


def ablate(case: Case, arguments: argparse.Namespace) -> dict[str, Run]:
    """By mechanism, the run without it. "all" is the mean of the runs with all, and "noise" the later of them."""
    options = sbb.Options(gap=arguments.gap or case.gap, workers=arguments.workers, relaxation=arguments.relaxation)
    run = partial(timed, Formulation(case.read()), options)
    read: set[str] = set() if arguments.workers == 1 else set(arguments.only)  # workers need plain settings
    settings: Watched | SearchSettings = Watched(DEFAULT_SETTINGS, read) if arguments.workers == 1 else DEFAULT_SETTINGS
    first = run(settings, arguments.time_limit or case.time_limit)
    if not first.closed:
        return {}
    limit = PATIENCE * first.seconds + 1
    runs = {name: run(DEFAULT_SETTINGS.without(name), limit) for name in arguments.only if name in read}
    last = run(DEFAULT_SETTINGS, limit)
    return runs | {"all": Run((first.seconds + last.seconds) / 2, True), "noise": last}


def cell(cases: list[dict[str, Run]], mechanism: str) -> str:
    if not any(mechanism in runs for runs in cases):
        return "-"
    without = [runs.get(mechanism, runs["all"]) for runs in cases]
    ratio = sum(run.seconds for run in without) / sum(runs["all"].seconds for runs in cases)
    return f"{'' if all(run.closed for run in without) else '> '}{ratio:.2f}"


def _warm_up() -> None:
    sbb.solve(WARM_UP, sbb.Options(workers=1, node_limit=5))


def _measure(sets: dict[str, list[Case]], arguments: argparse.Namespace) -> Iterator[tuple[str, dict[str, Run]]]:
    named = [(name, case) for name, cases in sets.items() for case in cases]
    with ProcessPoolExecutor(arguments.jobs, initializer=_warm_up) as pool:
        results = pool.map(partial(ablate, arguments=arguments), [case for _, case in named])
        for (name, case), runs in zip(named, results, strict=True):
            figures = ", ".join(f"{mechanism} {run.seconds:.2f}" for mechanism, run in runs.items())
            print(f"{case.name}: {figures or 'left out'}", file=sys.stderr)
            if runs:
                yield name, runs


def main(words: list[str] | None = None) -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    add_case_arguments(parser)
    mechanisms = DEFAULT_SETTINGS.mechanisms()
    parser.add_argument("--only", nargs="+", choices=mechanisms, default=mechanisms, metavar="MECHANISM")
    parser.add_argument("--gap", type=float, help="in place of each case's own")
    parser.add_argument("--time-limit", type=float, help="for the run with all mechanisms, in place of the case's own")
    parser.add_argument("--relaxation", default="sdp")
    parser.add_argument("--workers", type=int, default=1, help="with more than one, wall seconds count")
    parser.add_argument("--jobs", type=int, default=1, help="cases side by side")
    arguments = parser.parse_args(words)
    by_set = defaultdict(list)
    for name, runs in _measure({name: chosen_cases(parser, name) for name in arguments.names}, arguments):
        by_set[name].append(runs)
    print_header(["Without", *by_set])
    for mechanism in [*arguments.only, "noise"]:
        print_row([mechanism, *(cell(cases, mechanism) for cases in by_set.values())])
    print_row(["Seconds with all", *(seconds(sum(runs["all"].seconds for runs in own)) for own in by_set.values())])
    return 0


if __name__ == "__main__":
    sys.exit(main())
