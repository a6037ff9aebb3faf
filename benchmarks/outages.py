"""Solves the four `secure` instances, and case118_ieee with every outage of one branch that it can survive.

    python -m benchmarks.outages
    python -m benchmarks.outages case14-secure case57-secure --workers 1

It prints a Markdown table, and replays each proof. It exits with 1 if a run stays open, ends above the best known cost,
or fails the independent check.
"""

import argparse
import json
import sys
import tempfile
from pathlib import Path

from benchmarks.measuring import ROOT, percent, print_header, print_row, seconds, watched
from benchmarks.sets import SHARED, Case
from sbb.verify.replay import verify
from tests.reference import check_result

BEST_KNOWN = {"case14-secure": 2686.888, "case24-secure": 164550.3, "case30-secure-4": 127358.6}
BEST_KNOWN |= {"case57-secure": 38344.24}
CASES = {
    name: Case(name, str(SHARED / "states" / f"{name}.json"), 1e-3, 120, cost) for name, cost in BEST_KNOWN.items()
}
CASES["case118_ieee"] = Case(
    "case118_ieee", str(SHARED / "cases/pglib/pglib_opf_case118_ieee.m"), 1e-2, 300, None, reading={"outages": "all"}
)
ROUNDING = 1e-6  # of a best known cost, as a share
COLUMNS = ["Instance", "Outages", "Stated", "Skipped", "Cost", "Gap", "Seconds", "CPU seconds", "MB", "Fault"]


def measure(case: Case, folder: Path, workers: int | None) -> bool:
    """Prints its row, and returns whether it passed. Both checks get the instance without the skipped outages."""
    path, proof = folder / "result.json", folder / "proof"
    options = {"gap": case.gap, "time_limit": case.time_limit, "workers": workers}
    settings = json.dumps(options | {"proof": str(proof), "skip_unsurvivable": True})
    report, megabytes = watched(
        [ROOT / "benchmarks/timed_solve.py", case.write(folder), settings, path], case.time_limit
    )
    result = json.loads(path.read_bytes())
    instance, security = result["instance_data"], result.get("security") or {"stated": [], "unsurvivable": []}
    faults = check_result.faults(instance, result, case.best_known, ROUNDING * (case.best_known or 0))
    if result["status"] != "optimal":
        faults.append(result["status"])
    elif case.best_known and (result["objective"] > case.best_known * (1 + ROUNDING) or security["unsurvivable"]):
        faults.append("worse than the best known point")
    if proof.exists():
        with proof.open("rb") as file:
            verify(instance, file)  # it raises unless the proof holds
        proof.unlink()
    else:
        faults.append("no proof")
    counts = map(len, (instance.get("outages", []), security["stated"], security["unsurvivable"]))
    cost = "none" if result["objective"] is None else f"{result['objective']:.2f}"
    times = map(seconds, (result["seconds"], report["cpu_seconds"]))
    print_row([case.name, *counts, cost, percent(result["gap"]), *times, f"{megabytes:.0f}", "; ".join(faults)])
    return not faults


def main(words: list[str] | None = None) -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("names", nargs="*", metavar="NAME", help=f"by default all of {', '.join(CASES)}")
    parser.add_argument("--workers", type=int)
    arguments = parser.parse_args(words)
    if unknown := set(arguments.names) - set(CASES):
        parser.error(f"there is no case {unknown.pop()}")
    print_header(COLUMNS)
    with tempfile.TemporaryDirectory() as scratch:
        passed = [measure(CASES[name], Path(scratch), arguments.workers) for name in arguments.names or CASES]
    return int(not all(passed))


if __name__ == "__main__":
    sys.exit(main())
