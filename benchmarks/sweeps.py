"""Solves ten steps of a sweep twice: each from nothing, and each with the result before it as its start.

    python -m benchmarks.sweeps C-curt-8 --vary fees

The steps multiply the fees, or the price of curtailment, by 0.5 to 1.4. It uses one worker, prints a Markdown table,
and exits with 1 if a run stays open, or if either way's bound exceeds the other's cost.
"""

import argparse
import sys
import time

import numpy as np

import sbb
from benchmarks.measuring import print_header, print_row

FACTORS = np.linspace(0.5, 1.4, 10)
COLUMNS = ["Factor", "Cost", "Cold solves", "Warm solves", "Cold CPU seconds", "Warm CPU seconds"]


def varied(instance: sbb.Instance, what: str, factor: float) -> sbb.Instance:
    if what == "price":
        return instance.changed(
            objective={"curtailment_price": np.multiply(instance.objective.curtailment_price, factor)}
        )
    fees = {load.id: factor * load.flexibility.fee for load in instance.loads if load.flexibility}
    return instance.changed(loads={key: {"flexibility": {"fee": fee}} for key, fee in fees.items()})


def timed(instance: sbb.Instance, start: sbb.Result | None) -> tuple[sbb.Result, list[float]]:
    started = time.process_time()
    result = sbb.solve(instance, sbb.Options(workers=1), start=start)
    return result, [result.statistics["convex_solves"], time.process_time() - started]


def agree(one: sbb.Result, other: sbb.Result) -> bool:
    closed = one.status == other.status == "optimal"
    return closed and max(one.bound, other.bound) <= min(one.objective, other.objective) + 1e-7 * abs(one.objective)


def main(words: list[str] | None = None) -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("instance")
    parser.add_argument("--vary", choices=["fees", "price"], default="fees")
    arguments = parser.parse_args(words)
    instance = sbb.read(arguments.instance)
    timed(sbb.read("D-curt-4"), None)  # loads the libraries
    print_header(COLUMNS)
    warm, totals, passed = None, np.zeros((2, 2)), True

    def figures(work: np.ndarray) -> list[str]:
        return [f"{solves:,.0f}" for solves in work[:, 0]] + [f"{seconds:.2f}" for seconds in work[:, 1]]

    for factor in FACTORS:
        step = varied(instance, arguments.vary, factor)
        (cold, cold_work), (warm, warm_work) = timed(step, None), timed(step, warm)
        passed &= agree(cold, warm)
        totals += (work := np.array([cold_work, warm_work]))
        print_row([f"{factor:.1f}", f"{warm.objective:.2f}" if agree(cold, warm) else "WRONG", *figures(work)])
    print_row(["All", "", *figures(totals)])
    return int(not passed)


if __name__ == "__main__":
    sys.exit(main())
