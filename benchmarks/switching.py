"""The line switching cases of Guo, Nagarajan and Bodur, with their costs and bounds beside ours.

    python -m benchmarks.switching --max-buses 57

Every branch of a PGLib case may open. Their model lets the network fall into islands, and ours does not.
"""

import sys
from pathlib import Path

from benchmarks import published
from benchmarks.sets import Case

THEIRS = published.published("switching")


def switching_case(name: str, folder: Path | None = None) -> Case:
    """A published cost may need an island, so our bound is not held against it."""
    return Case(name, str(published.pglib_file(name)), 1e-4, 120, None, reading={"controls": "switches"})


def main(words: list[str] | None = None) -> int:
    benchmark = published.Benchmark(__doc__, list(THEIRS["cost"]), switching_case, THEIRS["cost"], THEIRS["bound"])
    return published.main(benchmark, words)


if __name__ == "__main__":
    sys.exit(main())
