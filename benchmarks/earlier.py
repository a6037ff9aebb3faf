"""Times this sbb beside an earlier one: each with one worker, in turn, and without loading libraries.

    python -m benchmarks.earlier f4b2392 curtailment pglib-five

The earlier one is a commit of this repository or the path of a checkout. It is installed into a temporary folder
without its dependencies, so both use the same libraries. Prints a Markdown table with a total for each set, and exits
with 1 if a result is wrong.
"""

import argparse
import statistics
import subprocess
import sys
import tempfile
from dataclasses import replace
from pathlib import Path

from benchmarks.measuring import ROOT, Measured, percent, print_header, print_row, seconds, solve
from benchmarks.sets import Case, add_case_arguments, chosen_cases

COLUMNS = ["Case", "Seconds before", "Seconds now", "Ratio", "CPU ratio", "Gap before", "Gap now"]
COLUMNS += ["Nodes before", "Nodes now", "Solves before", "Solves now", "Fell back"]


def install(earlier: str, folder: Path) -> Path:
    """Returns the folder to import it from."""
    source = Path(earlier)
    if not source.is_dir():
        source = folder / "source.tar"
        archive = ["git", "-C", str(ROOT), "archive", "--prefix=sbb/", "-o", str(source), "--end-of-options", earlier]
        if subprocess.run(archive).returncode:
            sys.exit(f"{earlier} is neither a folder nor a commit of this repository.")
    target = folder / "installed"
    pip = [sys.executable, "-m", "pip", "install", "--quiet", "--disable-pip-version-check", "--no-deps"]
    subprocess.run([*pip, "--target", str(target), str(source.resolve())], check=True, stdout=sys.stderr)
    return target


def measure(case: Case, earlier: Path, repeats: int) -> tuple[Measured, Measured]:
    """The median run of each. They take turns, so that a slow spell of the machine hits both."""
    with tempfile.TemporaryDirectory() as folder:
        instance = case.write(Path(folder))
        pairs = [[solve(case, instance, {"workers": 1}, home) for home in (earlier, ROOT)] for _ in range(repeats)]
    before, now = (_median(list(runs)) for runs in zip(*pairs, strict=True))
    return before, now


def _median(runs: list[Measured]) -> Measured:
    middle = statistics.median_low(run.result["seconds"] for run in runs)
    chosen = next(run for run in runs if run.result["seconds"] == middle)
    return replace(chosen, fault=max(run.fault for run in runs))


def row(name: str, pairs: list[tuple[Measured, Measured]]) -> list[object]:
    """For one case, or as the total of several."""
    sides = [[pair[side] for pair in pairs] for side in (0, 1)]
    times = [sum(run.result["seconds"] for run in runs) for runs in sides]
    cpu = [sum(run.cpu_seconds for run in runs) for runs in sides]
    gaps = [[run.result["gap"] for run in runs] for runs in sides]
    nodes = [sum(run.result["nodes"] for run in runs) for runs in sides]
    solves = [sum(run.result["statistics"]["convex_solves"] for run in runs) for runs in sides]
    native, fallback = (
        sum(run.result["statistics"][count] for run in sides[1]) for count in ("native_solves", "fallback_solves")
    )
    closed = [all(run.result["status"] == "optimal" for run in runs) for runs in sides]
    sign = "" if closed[0] else "> "
    ratios = [f"{sign}{before / now:.1f}" if closed[1] else "open" for before, now in (times, cpu)]
    widest = [percent(None if None in own else max(own)) for own in gaps]
    return [
        name,
        *map(seconds, times),
        *ratios,
        *widest,
        *nodes,
        *solves,
        f"{fallback / max(native + fallback, 1):.1%}",
    ]


def main(words: list[str] | None = None) -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("earlier", metavar="COMMIT_OR_PATH")
    add_case_arguments(parser)
    parser.add_argument("--repeats", type=int, default=1, help="runs of each; the median counts")
    parser.add_argument("--time-limit", type=float, help="in place of each case's own")
    arguments = parser.parse_args(words)
    sets = {name: chosen_cases(parser, name) for name in arguments.names}
    faults = []
    with tempfile.TemporaryDirectory() as folder:
        earlier = install(arguments.earlier, Path(folder))
        print_header(COLUMNS)
        for name, cases in sets.items():
            pairs = []
            for case in cases:
                limited = replace(case, time_limit=arguments.time_limit or case.time_limit)
                pairs.append(measure(limited, earlier, max(arguments.repeats, 1)))
                print_row(row(case.name, pairs[-1:]))
                runs = zip(("before", "now"), pairs[-1], strict=True)
                faults += [f"WRONG: {case.name}, {when}: {run.fault}" for when, run in runs if run.fault]
            if len(cases) > 1:
                print_row(row(f"**All of {name}**", pairs))
    for fault in faults:
        print(fault)
    return int(bool(faults))


if __name__ == "__main__":
    sys.exit(main())
