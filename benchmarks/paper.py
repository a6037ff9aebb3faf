"""The experiment of docs/paper.md: the paper's NFR against its LR, and what each family of cuts adds to each.

    python -m benchmarks.paper              every instance; it prints the page's tables
    python -m benchmarks.paper --sample 1   only the first instance of each kind, in seconds

Both hold each run's nodes and convex solves to those in paper-counts.json, from which the page's tables came, and exit
with 1 if one differs on the same variant of the kernel. After a change to the search, give --record, and paste the
tables into the page.
"""

import argparse
import json
import sys
from pathlib import Path
from statistics import geometric_mean
from typing import TYPE_CHECKING, Any, get_args

import sbb
from benchmarks.measuring import print_header, print_row
from relaxations.conic.kernel.library import chosen_variant
from sbb.experiments.comparison.plan import Method
from sbb.experiments.generation.recipe import Kind

if TYPE_CHECKING:
    from pandas import DataFrame

NETWORK = Path(__file__).with_name("cases") / "triangle.m"
COUNTS = Path(__file__).with_name("paper-counts.json")
INSTANCES = 36  # of each kind
CUTS = ("none", "loss-caps", "current-caps", "angle-cuts")
# With one tree and a common start, a heuristic has nothing left to find and prices no link. So the counts are the
# relaxations' own.
SEARCH: dict[str, Any] = {"tighten": "none", "split": "none", "branching": "largest-error", "gap": 0.01}
NODE_LIMIT = 1000

Counts = dict[str, list[list[int]]]  # by kind and method: the nodes and the convex solves of each instance


def compared(kind: Kind, instances: int, workers: int | None) -> "DataFrame":
    family = sbb.generate_family(NETWORK, instances, kind=kind, horizon=2, flexible=2)
    options = sbb.Options(**SEARCH, node_limit=NODE_LIMIT, workers=workers)
    return sbb.compare(family, ["nfr", "lr"], options, cuts=CUTS, common_start=True)


def counts_of(kind: Kind, runs: "DataFrame") -> Counts:
    methods = runs.groupby(["relaxation", "cuts"], sort=False)
    return {" ".join([kind, *method]): own[["nodes", "convex_solves"]].to_numpy().tolist() for method, own in methods}


def print_tables(by_kind: dict[Kind, "DataFrame"]) -> None:
    print_header(["Objective", "Relaxation", "Finished", "Median root gap", "Nodes", "Convex solves", "CPU seconds"], 2)
    for kind, runs in by_kind.items():
        for relaxation, own in runs[runs.cuts == "none"].groupby("relaxation", sort=False):
            finished = own.status == "optimal"
            means = (geometric_mean(own[name].clip(lower=1e-3)) for name in ("nodes", "convex_solves", "cpu_seconds"))
            cells = [f"{'' if finished.all() else '≥ '}{mean:.3g}" for mean in means]
            print_row([kind, relaxation.upper(), finished.sum(), f"{own.root_gap.median():.1%}", *cells])
    print()
    columns = ["Objective", "Ratio", "Both finished", "Nodes", "Fewer, same, more", "Convex solves", "CPU seconds"]
    print_header(columns, 2)
    pairs = [("LR / NFR", ("lr", "none"), ("nfr", "none"))]
    for name in ("nfr", "lr"):
        pairs += [(f"{name.upper()} with `{cuts}` / without", (name, cuts), (name, "none")) for cuts in CUTS[1:]]
    pairs.append(("LR / NFR, both with `loss-caps`", ("lr", "loss-caps"), ("nfr", "loss-caps")))
    for kind, runs in by_kind.items():
        ratios = {(own["method"], own["against"], own["measure"]): own for own in runs.attrs["ratios"]}
        for title, *methods in pairs:
            pair = [str(Method(relaxation, "none", cuts)) for relaxation, cuts in methods]
            nodes, solves, seconds = (ratios[*pair, measure] for measure in ("nodes", "solves", "cpu_seconds"))
            verdicts = ", ".join(str(nodes[name]) for name in ("fewer", "same", "more"))
            print_row([kind, title, nodes["both_finished"], _ratio(nodes), verdicts, _ratio(solves), _ratio(seconds)])
    print()


def _ratio(record: dict[str, Any]) -> str:
    return "none" if record["low"] is None else "{ratio:.2f} ({low:.2f} to {high:.2f})".format(**record)


def differences(found: Counts, recorded: Counts) -> list[str]:
    return [
        f"{method}, seed {seed}: {ours} nodes and solves, where {theirs} are recorded."
        for method, counts in found.items()
        for seed, (ours, theirs) in enumerate(zip(counts, recorded[method], strict=False))
        if ours != theirs
    ]


def main(words: list[str] | None = None) -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    either = parser.add_mutually_exclusive_group()
    either.add_argument("--sample", type=int, choices=range(1, INSTANCES), metavar="N", help="instances of each kind")
    either.add_argument("--record", action="store_true", help="write the counts into paper-counts.json")
    parser.add_argument("--workers", type=int, help="runs side by side; by default one on each core")
    arguments = parser.parse_args(words)
    by_kind = {kind: compared(kind, arguments.sample or INSTANCES, arguments.workers) for kind in get_args(Kind)}
    found = {method: own for kind, runs in by_kind.items() for method, own in counts_of(kind, runs).items()}
    if sum(map(len, found.values())) < len(by_kind) * 2 * len(CUTS) * (arguments.sample or INSTANCES):
        sys.exit("The comparison was interrupted.")
    if not arguments.sample:
        print_tables(by_kind)
    if arguments.record:
        lines = ",\n".join(f" {json.dumps(method)}: {json.dumps(counts)}" for method, counts in found.items())
        COUNTS.write_text(f'{{"variant": {json.dumps(chosen_variant())}, "counts": {{\n{lines}\n}}}}\n')
    recorded = json.loads(COUNTS.read_bytes())
    changed = differences(found, recorded["counts"])
    print(*changed, sep="\n", end="\n" * bool(changed))
    print(
        f"{len(changed)} of {sum(map(len, found.values()))} runs differ from the record. "
        f"It is of the kernel's variant {recorded['variant']}, and this is {chosen_variant()}."
    )
    return int(bool(changed) and recorded["variant"] == chosen_variant())


if __name__ == "__main__":
    sys.exit(main())
