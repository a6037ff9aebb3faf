"""Solves one instance in a fresh process, once the libraries are loaded.

    python -P benchmarks/timed_solve.py INSTANCE.json OPTIONS RESULT.json

OPTIONS is a JSON object. The result's `seconds` then run from the instance in memory to the finished result, prices
included. No relief is sought for an infeasible case, which would take up to a minute. It prints
this process's CPU seconds.
"""

import json
import sys
import time
from importlib import import_module
from pathlib import Path

import sbb
from sbb.analysis import infeasibility

WARM_UP = Path(__file__).resolve().parents[1] / "tests/relaxations/two-periods.json"


def main(source: str, options: str, output: str) -> None:
    for library in ("clarabel", "highspy"):
        import_module(library)
    solver = {name: value for name, value in json.loads(options).items() if name == "local_solver"}
    sbb.solve(WARM_UP, sbb.Options(workers=1, node_limit=5, **solver))  # loads the rest, such as the local solver
    infeasibility.MOST_SECONDS = 0.0
    instance = sbb.read(source)
    began = time.process_time()
    result = sbb.solve(instance, sbb.Options(**json.loads(options)))
    cpu_seconds = time.process_time() - began
    result.save(output)
    print(json.dumps({"cpu_seconds": cpu_seconds}))


if __name__ == "__main__":
    main(*sys.argv[1:])
