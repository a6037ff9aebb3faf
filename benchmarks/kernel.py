"""Times the native kernel beside Clarabel on the tightening programs of real runs, at the same certified bound.

    python -m benchmarks.kernel tightening

It records the batches that a run's tightening solves, and takes some that are evenly spread over them. Both solvers
get one thread, and neither is charged for the set-up of a shape. Clarabel gets the loosest of several accuracies at
which its certified bound comes within the program's accuracy of the kernel's, and is charged for that solve alone.
The kernel starts from the guesses that the run had; Clarabel cannot take any.

The factorisation's rate counts all lanes. The peak is that of a loop of fused multiply-adds in registers, with the
widest instructions that the core has; it needs a C++ compiler.
"""

import argparse
import ctypes
import os
import shlex
import subprocess
import sys
import tempfile
import time
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple
from unittest.mock import patch

import numpy as np
from threadpoolctl import threadpool_limits

import sbb
from benchmarks.measuring import print_header, print_row
from benchmarks.sets import Case, add_case_arguments, chosen_cases
from instances.deadline import Deadline
from relaxations.conic.backends.clarabel import ClarabelBackend
from relaxations.conic.backends.native import NativeBackend, most_lanes
from relaxations.conic.certificate import certify
from relaxations.conic.kernel.library import chosen_variant, load
from relaxations.conic.kernel.solver import Plan, Workspace
from relaxations.conic.program import Answer, ConicProgram
from relaxations.tightening.obbt import Obbt

COLUMNS = ["Case", "Programs", "Variables", "Clarabel ms", "Kernel ms", "Ratio", "Fell back"]
COLUMNS += ["Weaker, median", "Weaker, worst", "In factorisation", "Its GFLOP/s", "Share of peak"]
LOOSENINGS = (10.0, 1.0, 0.1)  # of the accuracy that Clarabel is asked for
REPEATS = 3  # of the kernel's batch; the median counts
MOST_RECORDED = 100  # batches

PEAK_LOOP = """
#if defined(__AVX512F__)
constexpr int LANES = 8;
#elif defined(__AVX__)
constexpr int LANES = 4;
#else
constexpr int LANES = 2;
#endif
using Lanes = double __attribute__((vector_size(8 * LANES)));
constexpr int SUMS = 12;  // enough independent ones to hide the latency, few enough to stay in registers

extern "C" double operations(long rounds, double factor, double* sink) {
    Lanes sums[SUMS];
    for (int k = 0; k < SUMS; k++) sums[k] = Lanes{} + (factor + k);
    for (long round = 0; round < rounds; round++) {
#pragma GCC unroll 12
        for (int k = 0; k < SUMS; k++) sums[k] = sums[k] * factor + factor;
    }
    for (int k = 1; k < SUMS; k++) sums[0] += sums[k];
    __builtin_memcpy(sink, &sums[0], sizeof(Lanes));
    return 2.0 * LANES * SUMS * rounds;
}
"""


class Batch(NamedTuple):
    programs: Sequence[ConicProgram]
    accuracies: Sequence[float]


@dataclass
class Totals:
    kernel_seconds: float = 0.0
    clarabel_seconds: float = 0.0
    fallbacks: int = 0
    factorisation_seconds: float = 0.0
    solving_seconds: float = 0.0  # of the calls in which the factorisation was timed
    operations: float = 0.0
    shortfalls: list[float] = field(default_factory=list)  # of the kernel's bounds under Clarabel's, in accuracies


def record(case: Case, seconds: float) -> list[Batch]:
    batches: list[Batch] = []
    sweep, solve_many = Obbt.sweep, NativeBackend.solve_many

    def recording(backend: NativeBackend, programs: Any, accuracies: Any) -> list[Answer]:
        batches.append(Batch(programs, accuracies))
        if len(batches) >= MOST_RECORDED:
            backend.deadline.restart(0.0)
        return solve_many(backend, programs, accuracies)

    def watched_sweep(*arguments: Any) -> Any:
        with patch.object(NativeBackend, "solve_many", recording):
            return sweep(*arguments)

    with patch.object(Obbt, "sweep", watched_sweep):
        sbb.solve(case.read(), sbb.Options(workers=1, gap=case.gap, time_limit=seconds))
    return batches


def replay(batch: Batch, totals: Totals) -> None:
    kernel, clarabel = NativeBackend(Deadline()), ClarabelBackend(Deadline())
    kernel.solve_many(*batch)  # the set-up
    totals.fallbacks += kernel.counts["fallback_solves"]
    times = []
    for _ in range(REPEATS):
        began = time.process_time()
        answers = kernel.solve_many(*batch)
        times.append(time.process_time() - began)
    totals.kernel_seconds += float(np.median(times))
    _time_factorisation(batch, totals)
    clarabel.solve(batch.programs[0], LOOSENINGS[0] * batch.accuracies[0])  # the set-up
    for program, accuracy, answer in zip(*batch, answers, strict=True):
        ours = _useful_bound(program, answer)
        for loosening in LOOSENINGS:
            began = time.process_time()
            other = clarabel.solve(program, loosening * accuracy)
            seconds = time.process_time() - began
            if (theirs := _useful_bound(program, other)) >= ours - accuracy:
                break
        totals.clarabel_seconds += seconds
        totals.shortfalls.append((theirs - ours) / accuracy)


def _useful_bound(program: ConicProgram, answer: Answer) -> float:
    """Under the least cost in the box a bound proves nothing, and above the greatest it proves no more."""
    ends = program.linear * np.array([program.lower, program.upper])
    return float(np.clip(certify(program, answer).bound, ends.min(axis=0).sum(), ends.max(axis=0).sum()))


def _time_factorisation(batch: Batch, totals: Totals) -> None:
    plan = Plan(load(chosen_variant()), batch.programs[0].shape)
    workspace = Workspace(plan, most_lanes(plan))
    times = []
    for _ in range(REPEATS):
        began = time.perf_counter()
        workspace.solve(*batch, lambda: False)
        times.append((time.perf_counter() - began, workspace.work.factorisation_seconds))
    whole, factorising = min(times)  # the kernel reads the wall clock, so the least disturbed call counts
    totals.solving_seconds += whole
    totals.factorisation_seconds += factorising
    totals.operations += 2 * plan.multiplications * workspace.work.factorisations


def peak_rate() -> float | None:
    """Floating-point operations a second on one core. None without a compiler."""
    with tempfile.TemporaryDirectory() as folder, suppress(OSError, subprocess.CalledProcessError):
        source, library = Path(folder, "peak.cpp"), Path(folder, "peak.so")
        source.write_text(PEAK_LOOP)
        flags = ["-O3", "-march=native", "-ffp-contract=fast", "-fPIC", "-shared"]
        subprocess.run([*shlex.split(os.environ.get("CXX") or "c++"), *flags, source, "-o", library], check=True)
        loop = ctypes.CDLL(str(library)).operations
        loop.restype = ctypes.c_double
        rates = []
        for _ in range(20):
            began = time.perf_counter()
            operations = loop(ctypes.c_long(10**6), ctypes.c_double(0.5), (ctypes.c_double * 8)())
            rates.append(operations / (time.perf_counter() - began))
        return max(rates)
    return None


def row(case: Case, batches: list[Batch], peak: float | None) -> list[object]:
    totals = Totals()
    for batch in batches:
        replay(batch, totals)
    count = len(totals.shortfalls)
    sizes = sorted({len(batch.programs[0].shape.columns_in_use[0]) for batch in batches})
    rate = totals.operations / totals.factorisation_seconds
    return [
        case.name,
        count,
        sizes[0] if len(sizes) == 1 else f"{sizes[0]} to {sizes[-1]}",
        f"{1000 * totals.clarabel_seconds / count:.2f}",
        f"{1000 * totals.kernel_seconds / count:.3f}",
        f"{totals.clarabel_seconds / totals.kernel_seconds:.1f}",
        totals.fallbacks,
        f"{np.median(totals.shortfalls):z.2f}",
        f"{max(totals.shortfalls):z.2f}",
        f"{totals.factorisation_seconds / totals.solving_seconds:.0%}",
        f"{rate / 1e9:.1f}",
        f"{rate / peak:.0%}" if peak else "",
    ]


def main(words: list[str] | None = None) -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    add_case_arguments(parser)
    parser.add_argument("--seconds", type=float, default=15, help="of the run that is recorded")
    parser.add_argument("--batches", type=int, default=3, help="how many of its batches to time")
    arguments = parser.parse_args(words)
    cases = [case for name in arguments.names for case in chosen_cases(parser, name)]
    if chosen_variant() is None:
        parser.error("the native kernel is not built")
    peak = peak_rate()
    print(f"Kernel: {chosen_variant()}. Peak of one core: {f'{peak / 1e9:.0f} GFLOP/s' if peak else 'unknown'}.")
    print("Times are for each program. Weaker: by how many accuracies the kernel's bound lies under Clarabel's.\n")
    print_header(COLUMNS)
    with threadpool_limits(1):
        for case in cases:
            if recorded := record(case, arguments.seconds):
                middles = (np.arange(arguments.batches) + 0.5) * len(recorded) / arguments.batches
                print_row(row(case, [recorded[k] for k in np.unique(middles.astype(int))], peak))
            else:
                print_row([case.name, 0, *[""] * (len(COLUMNS) - 2)])
    return 0


if __name__ == "__main__":
    sys.exit(main())
