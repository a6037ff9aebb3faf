"""Measures the five relaxations, and prints the tables of docs/paper.md.

    python -m benchmarks.relaxations close branch roots paper nodes --jobs 2

    close   NFR, LR and the hybrid close the 14 instances with the default tightening
    branch  NFR and LR close three small cases by branching alone
    roots   the root bounds of LR and the hybrid, against the plain SDP bound
    paper   the paper's experiment
    nodes   node counts of all five relaxations under each kind of tightening

Exits with 1 if a bound exceeds a best known cost. A target that is missed is reported, and is no failure.
"""

import argparse
import sys
import time
from collections.abc import Callable, Iterable
from concurrent.futures import Executor, Future, ProcessPoolExecutor
from dataclasses import dataclass
from importlib import import_module
from pathlib import Path
from typing import Any

import sbb
from benchmarks.sets import PAPER, SHARED, case
from instances.formulation import Formulation
from relaxations.forms.lagrangian.relaxation import TOLERANCE
from sbb.outcome import Outcome, Root, relative_gap
from sbb.runtime.driver import run_search
from tests.reference import costs

GAP, TIME_LIMIT, NODE_LIMIT = 1e-3, 600.0, 200
UNDER_THE_SDP, ROOT_SECONDS = 5e-3, 60.0  # targets for LR's root
REFERENCE_ERROR = 1e-4  # of the plain SDP bounds, as a share of the best known cost
SMALL = [
    SHARED / "cases/local-optima/WB2.m",
    SHARED / "cases/pglib/pglib_opf_case3_lmbd.m",
    Path(__file__).resolve().parents[1] / "tests/relaxations/two-periods.json",
]
ROOT_ONLY: dict[str, Any] = {"tighten": "none", "split": "none", "node_limit": 1, "gap": 1e-4}


@dataclass(frozen=True)
class Run:
    outcome: Outcome
    cpu: float

    @property
    def closed(self) -> bool:
        return self.outcome.status == "optimal"

    @property
    def root(self) -> Root:
        return self.outcome.root or Root(-float("inf"), 0.0, None)

    def nodes_or_gap(self) -> str:
        final = self.outcome.final
        return str(final.nodes) if self.closed else f"*{relative_gap(final.objective, final.bound):.2%}*"


def measure(source: str, options: sbb.Options) -> Run:
    for library in ("casadi", "clarabel", "highspy"):
        import_module(library)  # or the first run would be charged for loading them
    formulation, started = Formulation(sbb.read(source)), time.process_time()
    run = Run(run_search(formulation, options), time.process_time() - started)
    label = f"{Path(source).stem} {options.relaxation} {options.tighten}"
    print(f"{label}: {run.outcome.stopped_by}, {run.nodes_or_gap()}, {run.cpu:.1f} s", file=sys.stderr, flush=True)
    return run


class Bench:
    """Runs each solve once, however many tables need it."""

    def __init__(self, pool: Executor, only: str, node_limit: int) -> None:
        self._pool, self._runs = pool, dict[tuple[str, sbb.Options], Future[Run]]()
        self.names, self.node_limit = [name for name in PAPER if only in name], node_limit

    def rows(self, sources: Iterable[Any], *columns: dict[str, Any]) -> Iterable[tuple[str, list[Run]]]:
        """For each instance, its name and a run for each set of options."""
        settings = [sbb.Options(**{"gap": GAP, "time_limit": TIME_LIMIT, "workers": 1} | own) for own in columns]
        started = {case(source).name: [self._start(str(source), own) for own in settings] for source in sources}
        return [(name, [future.result() for future in futures]) for name, futures in started.items()]

    def wrong(self) -> list[str]:
        return [
            f"WRONG: {source} with {options} has a bound above the best known cost."
            for (source, options), future in self._runs.items()
            if (best := case(source).best_known) and future.result().outcome.final.bound > best + 1e-5 * abs(best)
        ]

    def _start(self, source: str, options: sbb.Options) -> Future[Run]:
        if (source, options) not in self._runs:
            self._runs[source, options] = self._pool.submit(measure, source, options)
        return self._runs[source, options]


def close(bench: Bench) -> None:
    relaxations = {"nfr": "NFR", "lr": "LR", "hybrid": "Hybrid"}
    rows = bench.rows(bench.names, *({"relaxation": name} for name in relaxations))
    _print_counts(rows, relaxations.values())


def branch(bench: Bench) -> None:
    alone = {"tighten": "none", "split": "none", "branch_on": "voltage"}
    _print_counts(bench.rows(SMALL, alone | {"relaxation": "nfr"}, alone | {"relaxation": "lr"}), ["NFR", "LR"])


def roots(bench: Bench) -> None:
    plain = costs("plain-sdp-bound")
    table, misses = [], []
    for name, runs in bench.rows(bench.names, *(ROOT_ONLY | {"relaxation": own} for own in ("nfr", "lr", "hybrid"))):
        best, (nfr, lr, hybrid) = _best(name), (run.root.bound for run in runs)
        under = (plain[name] - lr) / best
        bounds = [f"{bound:.1f}" for bound in (plain[name], nfr, lr, hybrid)]
        table.append([name, *bounds, f"{under:z.3%}", f"{runs[1].cpu:.1f}", f"{runs[2].cpu:.1f}"])
        checks = {
            "LR against the SDP": -REFERENCE_ERROR <= under <= UNDER_THE_SDP,
            "LR's time": runs[1].cpu < ROOT_SECONDS,
            "the hybrid against its parts": hybrid >= max(nfr, lr - TOLERANCE * abs(lr)),
        }
        misses += [f"{name}, {what}" for what, met in checks.items() if not met]
    _print_table(["Instance", "Plain SDP", "NFR", "LR", "Hybrid", "LR under SDP", "LR s", "Hybrid s"], table)
    print(f"Missed: {'; '.join(misses) or 'nothing'}.\n")


def paper(bench: Bench) -> None:
    # The paper's NFR keeps its binaries. One run gives our root, and the bound after branching on those alone.
    as_in_paper = ROOT_ONLY | {"relaxation": "nfr", "tighten": "paper", "branch_on": "binaries", "node_limit": None}
    table = []
    for name, (lr, nfr) in bench.rows(bench.names, ROOT_ONLY | {"relaxation": "lr"}, as_in_paper):
        bounds = lr.root.bound, nfr.root.bound, nfr.outcome.final.bound
        gaps = [f"{100 * max(_best(name) - bound, 0.0) / bound:.2f}" if bound > 0 else "∞" for bound in bounds]
        errors = ["none" if run.root.infeasibility is None else f"{run.root.infeasibility:.3g}" for run in (lr, nfr)]
        table.append([name, *gaps, f"{lr.cpu:.1f}", f"{nfr.cpu:.1f}", *errors])
    columns = ["LR gap %", "NFR gap %", "NFR gap % with binaries", "LR s", "NFR s", "LR infeasibility"]
    _print_table(["Instance", *columns, "NFR infeasibility"], table)


def nodes(bench: Bench) -> None:
    relaxations = {"sdp": "SDP", "soc": "SOC", "nfr": "NFR", "lr": "LR", "hybrid": "Hybrid"}
    for tighten in ("cutoff", "paper", "none"):
        limit = None if tighten == "cutoff" else bench.node_limit
        columns = ({"relaxation": name, "tighten": tighten, "node_limit": limit} for name in relaxations)
        rows = list(bench.rows([name for name in bench.names if name.endswith("-4")], *columns))
        table = [[name, *(run.nodes_or_gap() for run in runs)] for name, runs in rows]
        by_relaxation = list(zip(*(runs for _, runs in rows), strict=True))
        for label, field in (
            ("Closed by tightening", "closed_by_tightening"),
            ("Closed by bound", "closed_by_relaxation"),
        ):
            table.append(
                [label, *(str(sum(getattr(run.outcome.statistics, field) for run in runs)) for runs in by_relaxation)]
            )
        table.append(["Seconds", *(f"{sum(run.cpu for run in runs):.0f}" for runs in by_relaxation)])
        _print_table([f"`--tighten {tighten}`", *relaxations.values()], table)


def _best(name: str) -> float:
    best = case(name).best_known
    assert best is not None
    return best


def _print_counts(rows: Iterable[tuple[str, list[Run]]], titles: Iterable[str]) -> None:
    table, every = [], []
    for name, runs in rows:
        table.append([name, *(cell for run in runs for cell in (run.nodes_or_gap(), f"{run.cpu:.1f}"))])
        every += runs
    _print_table(["Instance", *(f"{title} {unit}" for title in titles for unit in ("nodes", "s"))], table)
    print(f"{sum(run.closed for run in every)} of {len(every)} closed, in {sum(run.cpu for run in every):.0f} s.\n")


def _print_table(header: list[str], rows: list[list[str]]) -> None:
    for cells in (header, ["---", *["---:"] * (len(header) - 1)], *rows):
        print(f"| {' | '.join(cells)} |")
    print(flush=True)


TABLES: dict[str, Callable[[Bench], None]] = {table.__name__: table for table in (close, branch, roots, paper, nodes)}


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("tables", nargs="+", choices=TABLES)
    parser.add_argument("--jobs", type=int, default=1, help="solves side by side, each on one core")
    parser.add_argument("--only", default="", help="keep the instances whose name contains this")
    parser.add_argument("--node-limit", type=int, default=NODE_LIMIT, help="for `nodes`, without a cutoff")
    arguments = parser.parse_args()
    with ProcessPoolExecutor(arguments.jobs) as pool:
        bench = Bench(pool, arguments.only, arguments.node_limit)
        for name in arguments.tables:
            TABLES[name](bench)
        wrong = bench.wrong()
    print(*wrong, sep="\n", end="\n" * bool(wrong))
    return int(bool(wrong))


if __name__ == "__main__":
    sys.exit(main())
