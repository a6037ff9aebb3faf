"""Stretches the result of a day into a year, and measures the size of its outputs and the time to write and open them.

    python -m benchmarks.year_outputs DAY.json FOLDER

The year is made up: each day is the given one, scaled by a season and by chance. It has the size of a real result, and
its numbers differ as much, but it is no feasible point. The files stay in the folder.
"""

import argparse
import resource
import time
from collections.abc import Callable
from dataclasses import replace
from datetime import datetime, timedelta
from pathlib import Path
from typing import Any

import numpy as np

import sbb
from benchmarks.measuring import print_header, print_row, seconds


def stretched(day: sbb.Result, days: int) -> sbb.Result:
    instance = day.to_instance()
    periods, hours = instance.periods, instance.period_hours
    season = 0.75 - 0.25 * np.cos(2 * np.pi * np.arange(days) / 365)
    factors = (season * np.random.default_rng(0).uniform(0.4, 1, days))[:, None]

    def stretch(value: Any, key: str = "") -> Any:
        if isinstance(value, dict):
            return {name: stretch(own, name) for name, own in value.items()}
        if not isinstance(value, list):
            return value
        if len(value) != periods or any(isinstance(own, dict) for own in value):
            return [stretch(own) for own in value]
        if not all(isinstance(own, float) for own in value):
            return value * days
        centre = float(np.median(value)) if key == "vm" else 0.0
        return (centre + factors * (np.array(value) - centre)).ravel().tolist()

    fields = day.model_dump()
    fields["sensitivities"]["binding_limits"] = []
    fields |= {name: stretch(fields[name]) for name in ("solution", "sensitivities", "instance_data")}
    fields["sensitivities"]["binding_limits"] = [
        replace(limit, period=number * periods + limit.period, saving=limit.saving * factor)
        for number, factor in enumerate(factors.ravel().tolist())
        for limit in (day.sensitivities.binding_limits if day.sensitivities else [])
    ]
    times = (datetime(2025, 1, 1) + timedelta(hours=hours * t) for t in range(days * periods))
    fields["instance_data"] |= {"periods": days * periods, "period_labels": [f"{at:%Y-%m-%d %H:%M}" for at in times]}
    return sbb.Result.model_validate(fields)


def _timed(step: str, work: Callable[[Path], Any], path: Path) -> Any:
    began = time.process_time()
    answer = work(path)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e3
    print_row([step, f"{path.stat().st_size / 1e6:.1f}", seconds(time.process_time() - began), f"{peak:.0f}"])
    return answer


def main(words: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("day", type=Path, help="a result with a solution")
    parser.add_argument("folder", type=Path)
    parser.add_argument("--days", type=int, default=365)
    arguments = parser.parse_args(words)
    folder = arguments.folder
    folder.mkdir(parents=True, exist_ok=True)
    year = stretched(sbb.Result.load(arguments.day), arguments.days)
    print_header(["Step", "File, MB", "CPU seconds", "Peak memory so far, MB"])
    _timed("Write the report", year.write_report, folder / "year.html")
    _timed("Save", year.save, folder / "year.json")
    _timed("Save, packed", year.save, folder / "year.json.gz")
    del year
    _timed("Load, packed", sbb.Result.load, folder / "year.json.gz")


if __name__ == "__main__":
    main()
