"""Measures what docs/relaxations.md says, where `sbb compare` does not print it.

    python -m benchmarks.relaxations close roots rules backends --jobs 2

    close     NFR, LR and the hybrid close the 14 instances with the default tightening
    roots     the root bounds of LR and the hybrid, against the plain SDP bound
    rules     nodes and time under each branching rule
    backends  the time for NFR's programs in the kernel and in HiGHS. Each gets the same programs, one at a time and
              in the order of a search, so that HiGHS starts from its last basis

Exits with 1 if a bound exceeds a best known cost. A target that is missed is reported, and is no failure.
"""

import argparse
import sys
import time
from collections.abc import Callable, Iterable
from concurrent.futures import Executor, Future, ProcessPoolExecutor
from dataclasses import dataclass, replace
from importlib import import_module
from pathlib import Path
from typing import Any

import sbb
from benchmarks.sets import PAPER, case
from instances.deadline import Deadline
from instances.formulation import Formulation
from relaxations.catalog import open_backend
from relaxations.conic.backends.highs import HighsBackend
from relaxations.conic.program import Answer, ConicProgram
from sbb.outcome import Outcome, Root, relative_gap
from sbb.registry import SHIPPED
from sbb.runtime.driver import run_search
from tests.reference import costs

GAP, TIME_LIMIT = 1e-3, 600.0
UNDER_THE_SDP, ROOT_SECONDS = 5e-3, 60.0  # targets for LR's root
CASES = Path(__file__).resolve().parents[1] / "regression" / "cases"
RULE_RUNS: list[tuple[str, dict[str, Any]]] = [
    ("B-curt-4", {"gap": 1e-4}),
    ("C-curt-4", {"gap": 1e-4}),
    ("A-curt-4", {"tighten": "none", "gap": 1e-2}),
    (str(CASES / "ring_mild.m"), {"tighten": "none", "gap": 1e-4}),
    (str(CASES / "ring_harsh.m"), {"relaxation": "nfr", "cuts": "loss-caps", "tighten": "none", "gap": 1e-4}),
    ("D-curt-4", {"relaxation": "nfr", "cuts": "loss-caps", "tighten": "none", "gap": 0.1}),
    (str(CASES / "ring_harsh.m"), {"relaxation": "lr", "tighten": "none", "gap": 1e-4}),
    ("D-curt-4", {"relaxation": "lr", "tighten": "none"}),
]
RULE_NODES, RECORDED_NODES = 2000, 100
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

    def __init__(self, pool: Executor, only: str) -> None:
        self._pool, self._runs = pool, dict[tuple[str, sbb.Options], Future[Run]]()
        self.names = [name for name in PAPER if only in name]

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


def roots(bench: Bench) -> None:
    plain = costs("plain-sdp-bound")
    table, misses = [], []
    for name, runs in bench.rows(bench.names, *(ROOT_ONLY | {"relaxation": own} for own in ("nfr", "lr", "hybrid"))):
        best, (nfr, lr, hybrid) = _best(name), (run.root.bound for run in runs)
        under = (plain[name] - lr) / best
        bounds = [f"{bound:.1f}" for bound in (plain[name], nfr, lr, hybrid)]
        table.append([name, *bounds, f"{under:z.3%}", f"{runs[1].cpu:.1f}", f"{runs[2].cpu:.1f}"])
        checks = {
            "LR against the SDP": under <= UNDER_THE_SDP,  # propagation can lift it above
            "LR's time": runs[1].cpu < ROOT_SECONDS,
            "the hybrid against its parts": hybrid >= max(nfr, lr) * (1 - 1e-9),
        }
        misses += [f"{name}, {what}" for what, met in checks.items() if not met]
    _print_table(["Instance", "Plain SDP", "NFR", "LR", "Hybrid", "LR under SDP", "LR s", "Hybrid s"], table)
    print(f"Missed: {'; '.join(misses) or 'nothing'}.\n")


def rules(bench: Bench) -> None:
    table = []
    for source, own in RULE_RUNS:
        columns = (own | {"branching": rule, "node_limit": RULE_NODES} for rule in SHIPPED.branching_rules)
        [(name, runs)] = bench.rows([source], *columns)
        options = sbb.Options(**{"gap": GAP} | own)
        cells = [f"{run.nodes_or_gap()} in {run.cpu:.1f} s" for run in runs]
        table.append([name, options.relaxation, options.tighten, f"{100 * options.gap:g}%", *cells])
    _print_table(["Instance", "Relaxation", "Tightening", "Gap", *SHIPPED.branching_rules], table)


def backends(bench: Bench) -> None:
    table = []
    for name in ("D-curt-4", "A-gen-4", "C-curt-4"):
        programs = _programs_of_nfr(name)
        cells = []
        for solver in ("native", "highs"):
            backend = open_backend(solver, Deadline())
            backend.solve(*programs[0])  # loads the library
            started = time.process_time()
            for program, accuracy in programs:
                backend.solve(program, accuracy)
            cells.append(f"{1e3 * (time.process_time() - started) / len(programs):.2f}")
        table.append([name, str(len(programs)), *cells])
    _print_table(["Instance", "Programs", "Kernel, ms each", "HiGHS, ms each"], table)


def _programs_of_nfr(name: str) -> list[tuple[ConicProgram, float]]:
    programs = []

    class Recording(HighsBackend):
        def solve(self, program: ConicProgram, accuracy: float) -> Answer:
            programs.append((program, accuracy))
            return super().solve(program, accuracy)

    part = replace(SHIPPED.backends["highs"], name="recording", build=Recording)
    search = {"relaxation": "nfr", "tighten": "none", "branching": "largest-error", "node_limit": RECORDED_NODES}
    measure(name, sbb.Options(plugins=[part], backend=part.name, gap=GAP, workers=1, **search))
    return programs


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


TABLES: dict[str, Callable[[Bench], None]] = {table.__name__: table for table in (close, roots, rules, backends)}


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("tables", nargs="+", choices=TABLES)
    parser.add_argument("--jobs", type=int, default=1, help="solves side by side, each on one core")
    parser.add_argument("--only", default="", help="keep the instances whose name contains this")
    arguments = parser.parse_args()
    with ProcessPoolExecutor(arguments.jobs) as pool:
        bench = Bench(pool, arguments.only)
        for name in arguments.tables:
            TABLES[name](bench)
        wrong = bench.wrong()
    print(*wrong, sep="\n", end="\n" * bool(wrong))
    return int(bool(wrong))


if __name__ == "__main__":
    sys.exit(main())
