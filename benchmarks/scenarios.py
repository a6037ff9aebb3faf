"""Solves D-curt-24 with more and more scenarios of wind and sun, and then the three `windy` instances.

    python -m benchmarks.scenarios --counts 10 100 --seed 1

It prints a Markdown table. It exits with 1 if a run stays open or fails the independent check, or if the seconds for
each scenario grow by more than half from the first count to the last.
"""

import argparse
import sys
import tempfile
from pathlib import Path
from typing import Any

import numpy as np

import sbb
from benchmarks.measuring import percent, print_header, print_row, seconds, solve
from benchmarks.sets import SHARED, Case

GAP = 1e-3
MOST_GROWTH = 1.5
WINDY = {"A-windy-4": 68624.03, "D-windy-8": 2325.506, "D-windy-24": 1837.954}  # with their best known costs
COLUMNS = ["Instance", "Scenarios", "Cost", "Gap", "Convex solves", "Seconds", "Of those, savings", "CPU seconds", "MB"]


def drawn(count: int, seed: int) -> sbb.Instance:
    """Each unit's forecast is off by a factor for the day, and by an error that lingers from hour to hour.

    The scenarios are equally likely. A larger count begins with those of a smaller one.
    """
    day, random = sbb.read("D-curt-24"), np.random.default_rng(seed)

    def available(forecast: list[float]) -> list[float]:
        level, error, factors = random.uniform(0.6, 1.35), 0.0, []
        for _ in forecast:
            error = 0.7 * error + random.normal(0, 0.07)
            factors.append(max(level + error, 0.0))
        return np.multiply(forecast, factors).round(5).tolist()

    units = [unit for unit in day.generators if not unit.grid]
    changes = [{unit.id: {"pmax_mw": available(unit.pmax_mw)} for unit in units} for _ in range(count)]
    scenarios = [sbb.Scenario(id=f"s{k}", weight=1 / count, generators=own) for k, own in enumerate(changes, 1)]
    return day.changed(scenarios=scenarios)


def measure(own: Case, folder: Path, options: dict[str, Any]) -> tuple[float, bool]:
    """Prints its row. Returns the seconds, and whether the run passed."""
    measured = solve(own, own.write(folder), options)
    result = measured.result
    savings = result.get("savings", {}).get("seconds", 0.0)
    passed = result["status"] == "optimal" and not measured.fault
    cost = f"{result['objective']:.2f}" if passed else measured.fault or result["status"]
    times = map(seconds, (result["seconds"], savings, measured.cpu_seconds))
    solves = f"{result['statistics']['convex_solves']:,}"
    row = [own.name, len(result.get("scenarios", [])), cost, percent(result["gap"]), solves]
    print_row([*row, *times, f"{measured.megabytes:.0f}"])
    return result["seconds"], passed


def main(words: list[str] | None = None) -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--counts", type=int, nargs="*", default=[10, 100])
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--workers", type=int)
    parser.add_argument("--savings-time", type=float)
    parser.add_argument("--no-windy", action="store_true", help="they come from ../shared")
    arguments = parser.parse_args(words)
    options = {"workers": arguments.workers, "savings_time": arguments.savings_time}
    print_header(COLUMNS)
    each, passed = [], True
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        for count in arguments.counts:
            drawn(count, arguments.seed).save(path := folder / "drawn.json")
            took, is_sound = measure(Case("D-curt-24", str(path), GAP, 1800, None), folder, options)
            each.append(took / count)
            passed &= is_sound
        for name, cost in () if arguments.no_windy else WINDY.items():
            passed &= measure(Case(name, str(SHARED / "states" / f"{name}.json"), GAP, 120, cost), folder, options)[1]
    if len(each) > 1:
        first, last = arguments.counts[0], arguments.counts[-1]
        print(f"\n{last} scenarios take {each[-1] * last / (each[0] * first):.1f} times as long as {first}.")
        passed &= each[-1] <= MOST_GROWTH * each[0]
    return int(not passed)


if __name__ == "__main__":
    sys.exit(main())
