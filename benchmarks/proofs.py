"""Times each case without a proof and with one, and then times the checker. All in CPU seconds, with one worker.

    python -m benchmarks.proofs paper pglib-small

Prints a Markdown table, and exits with 1 if a proof is rejected. "Lost" is how far the checker's bound lies under the
solver's, as a share of the gap that was asked for.
"""

import argparse
import gc
import math
import sys
import tempfile
import time
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import TypeVar

import sbb
from benchmarks.measuring import print_header, print_row
from benchmarks.sets import Case, add_case_arguments, case, chosen_cases
from instances.readers.json_format import to_document
from sbb.outcome import allowed_gap
from sbb.verify.reading import Refusal
from sbb.verify.replay import verify

COLUMNS = ["Case", "Verdict", "Solve", "With a proof", "Added", "Check", "Steps", "MB", "Lost"]

Value = TypeVar("Value")


def timed(call: Callable[[], Value]) -> tuple[Value, float]:
    gc.collect()
    gc.freeze()  # a collection of the libraries' objects would take longer than a small case
    started = time.process_time()
    return call(), time.process_time() - started


def measure(own: Case, path: Path, repeats: int) -> list[object]:
    instance = own.read()
    options = sbb.Options(workers=1, gap=own.gap, time_limit=own.time_limit)
    path.unlink(missing_ok=True)
    plain = proving = math.inf
    for _ in range(repeats):
        plain = min(plain, timed(lambda: sbb.solve(instance, options))[1])
        result, seconds = timed(lambda: sbb.solve(instance, replace(options, proof=path)))
        proving = min(proving, seconds)
    times = [f"{plain:.2f}", f"{proving:.2f}", f"{proving / plain - 1:.0%}"]
    try:
        with path.open("rb") as file:
            verdict, checking = timed(lambda: verify(to_document(instance), file))
    except (Refusal, FileNotFoundError) as error:
        return [own.name, f"REJECTED: {error}", *times, "", "", "", ""]
    lost = ""
    if result.bound is not None and result.objective is not None:
        lost = f"{max(result.bound - verdict.bound, 0) / allowed_gap(result.objective, own.gap, options.abs_gap):.1g}"
    return [own.name, "holds", *times, f"{checking:.2f}", verdict.steps, f"{path.stat().st_size / 1e6:.2f}", lost]


def main(words: list[str] | None = None) -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    add_case_arguments(parser)
    parser.add_argument("--repeats", type=int, default=3, help="runs of each solve; the fastest counts")
    arguments = parser.parse_args(words)
    cases = [own for name in arguments.names for own in chosen_cases(parser, name)]
    print_header(COLUMNS, text_columns=2)
    passed = True
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "proof")
        measure(case("D-curt-4"), path, 1)  # loads the libraries
        for own in cases:
            print_row(row := measure(own, path, max(arguments.repeats, 1)))
            passed &= row[1] == "holds"
    return int(not passed)


if __name__ == "__main__":
    sys.exit(main())
