"""The checker's command line. The exit code is 0 if the proof holds, 3 if not, and 2 if a file cannot be read."""

import argparse
import json
import math
import sys
import time
from pathlib import Path
from typing import Any

from .reading import Refusal
from .replay import verify

UNREADABLE, DOES_NOT_HOLD = 2, 3
PROGRESS_SECONDS = 2.0


def main() -> int:
    parser = argparse.ArgumentParser("verify", description="Replay a proof saved by sbb solve --proof.")
    parser.add_argument("instance", metavar="INSTANCE.json")
    parser.add_argument("proof", metavar="PROOF")
    parser.add_argument("--json", action="store_true", help="print the verdict as JSON")
    arguments = parser.parse_args()
    try:
        instance = json.loads(Path(arguments.instance).read_bytes())
    except (OSError, ValueError, RecursionError) as error:
        print(f"Error: {arguments.instance} cannot be read as JSON: {error}", file=sys.stderr)
        return UNREADABLE
    return report(instance, arguments.proof, arguments.json)


def report(instance: Any, proof: str, as_json: bool) -> int:
    """Checks the proof, prints the verdict, and returns the exit code."""
    due = time.monotonic() + PROGRESS_SECONDS

    def progress(done: int, total: int) -> None:
        nonlocal due
        if time.monotonic() > due:
            print(f"Checked {done:,} of {total:,} steps.", file=sys.stderr)
            due = time.monotonic() + PROGRESS_SECONDS

    try:
        with open(proof, "rb") as file:
            verdict = verify(instance, file, progress)
    except OSError as error:
        print(f"Error: {proof} cannot be read: {error.strerror or error}.", file=sys.stderr)
        return UNREADABLE
    except Refusal as refusal:
        reason = "".join(letter if letter.isprintable() else "?" for letter in str(refusal)[:500])
        print(f"The proof does not hold: {reason}.", file=sys.stderr if as_json else sys.stdout)
        if as_json:
            print(json.dumps({"bound": None, "infeasible": False}))
        return DOES_NOT_HOLD
    infeasible = verdict.bound == math.inf
    if as_json:
        print(json.dumps({"bound": None if infeasible else verdict.bound, "infeasible": infeasible}))
        return 0
    finding = "there is no feasible point" if infeasible else f"no feasible point costs less than {verdict.bound!r}"
    print(f"The proof holds: {finding}. It has {verdict.steps:,} steps.")
    if verdict.doubt:
        print(f"The conclusion does not need all that the proof states: {verdict.doubt}.")
    return 0
