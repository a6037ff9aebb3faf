"""Solves each case once with each local solver, on one worker, and checks every result independently.

    python -m benchmarks.local_solvers paper

The solvers round differently, so their searches can part. CPU seconds are those of the whole run.
"""

import argparse
import sys
import tempfile
from pathlib import Path

from benchmarks.measuring import RunError, percent, print_header, print_row, seconds, solve
from benchmarks.sets import Case, add_case_arguments, chosen_cases
from instances.errors import InputError
from sbb.registry import SHIPPED

COLUMNS = ["Case", "Local solver", "Stopped by", "Cost", "Gap", "CPU seconds", "Nodes", "Local solves", "MB"]


def measure(case: Case, instance: Path, solver: str) -> tuple[list[object], bool]:
    """A row of the table, and whether the result passed the independent check."""
    try:
        measured = solve(case, instance, {"workers": 1, "local_solver": solver})
    except RunError as error:
        return [case.name, solver, f"FAILED: {error}"], False
    result, counts = measured.result, measured.result["statistics"]
    row = [case.name, solver, f"WRONG: {measured.fault}" if measured.fault else result["stopped_by"]]
    row += ["none" if result["objective"] is None else f"{result['objective']:.9g}", percent(result["gap"])]
    row += [seconds(measured.cpu_seconds), result["nodes"], counts["local_solves"]]
    row.append(f"{measured.megabytes:.0f}")
    return row, not measured.fault


def main(words: list[str] | None = None) -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    add_case_arguments(parser)
    cases = [case for name in parser.parse_args(words).names for case in chosen_cases(parser, name)]
    try:
        for solver in SHIPPED.local_solvers:
            SHIPPED.local_solver(solver)
    except InputError as error:
        parser.error(str(error))
    print_header(COLUMNS, text_columns=3)
    passed = True
    for case in cases:
        with tempfile.TemporaryDirectory() as folder:
            instance = case.write(Path(folder))
            for solver in SHIPPED.local_solvers:
                row, right = measure(case, instance, solver)
                print_row(row + [""] * (len(COLUMNS) - len(row)))
                passed &= right
    return int(not passed)


if __name__ == "__main__":
    sys.exit(main())
