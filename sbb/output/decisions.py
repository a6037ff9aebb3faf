"""A solution's discrete decisions in words, for the summary, the report and the workbook."""

from collections.abc import Iterable, Iterator
from itertools import groupby
from typing import NamedTuple

import numpy as np

from instances.arrays import Indices
from instances.check.feasibility import match_rows, operation_of
from instances.check.operation import moves
from instances.errors import InputError
from instances.model.instance import Branch, Generator, Id, Instance, TapChanger
from instances.model.solution import GeneratorState, Solution
from instances.schema.control_rules import MoveRules
from instances.schema.setting import branch_ids, tap_groups
from instances.schema.wording import listed
from sbb.output.phrases import amount, counted, period_name

MOST_SWITCHES_NAMED = 40


class Stepping(NamedTuple):
    """The schedule of a shunt, a tap changer or a group of them, in the numbers by which the operator knows it."""

    noun: str
    id: Id
    name: str | None
    rules: MoveRules
    first: int
    last: int
    present: int | None
    numbers: Indices  # by period
    moves: int


def decisions(instance: Instance, solution: Solution, shared: bool = False) -> list[str]:
    """One sentence for each kind of decision that the instance has, or only for those that scenarios share."""
    kinds = (_candidates, _commitment, _blocks, *(() if shared else (_positions,)), _switches)
    return [sentence for describe in kinds if (sentence := describe(instance, solution))]


def period_ranges(periods: Iterable[int]) -> str:
    """Such as "1–3, 7", counted from 1."""
    numbers = sorted({int(period) + 1 for period in periods})
    runs = [[number for _, number in run] for _, run in groupby(enumerate(numbers), lambda pair: pair[1] - pair[0])]
    return listed(f"{run[0]}–{run[-1]}" if len(run) > 1 else run[0] for run in runs)


def steppings(instance: Instance, solution: Solution) -> Iterator[Stepping]:
    ids = branch_ids(instance)
    owners = [("tap changer", ids[k], instance.branches[k].name) for k, *_ in tap_groups(instance)]
    owners += [("shunt", shunt.id, shunt.name) for shunt in instance.shunts]
    for owner, (_, rules, last, positions) in zip(owners, operation_of(instance, solution).stepped(), strict=True):
        first = rules.first_number if isinstance(rules, TapChanger) else 0
        present = None if rules.initial is None else first + rules.initial
        count = int(moves(rules, positions).sum())
        yield Stepping(*owner, rules, first, first + last, present, first + positions, count)


def startups(unit: Generator, row: GeneratorState) -> int:
    assert unit.commitment and row.on
    return int((np.diff([unit.commitment.initially_on, *map(int, row.on)]) > 0).sum())


def startup_phrase(count: int) -> str:
    return counted(count, "start-up") if count else "no start-up"


def _commitment(instance: Instance, solution: Solution) -> str | None:
    pairs = zip(instance.generators, match_rows(instance, solution, "generators"), strict=True)
    if not (units := [(unit, row) for unit, row in pairs if unit.commitment]):
        return None
    running = sum(any(row.on) for _, row in units)
    starts = startup_phrase(sum(startups(*pair) for pair in units))
    idle = [unit.id for unit, row in units if not any(row.on)]
    sentence = f"Runs {running} of {counted(len(units), 'unit')} that can be switched off, with {starts}."
    return sentence + f" Never on: {listed(idle)}." * bool(idle)


def _blocks(instance: Instance, solution: Solution) -> str | None:
    pairs = zip(instance.loads, match_rows(instance, solution, "loads"), strict=True)
    if not (offers := [row for load, row in pairs if load.block]):
        return None
    used = [f"{row.id} from {period_name(instance, row.start)}" for row in offers if row.start is not None]
    return f"Uses {len(used) or 'none'} of {counted(len(offers), 'block')}" + (f": {listed(used)}." if used else ".")


def _positions(instance: Instance, solution: Solution) -> str | None:
    parts = []
    for own in steppings(instance, solution):
        low, high = own.numbers.min(), own.numbers.max()
        where = f"at {low}" if low == high else f"between {low} and {high}"
        parts.append(f"{own.noun} {own.id} {where} (of {own.first} to {own.last}, {counted(own.moves, 'move')})")
    return f"Positions: {listed(parts)}." if parts else None


def candidates(instance: Instance, solution: Solution) -> list[tuple[Id, Branch, bool]]:
    """Each branch that may be built, with its id, and whether it is."""
    closed = {row.id for row in solution.branches if row.closed}
    pairs = zip(branch_ids(instance), instance.branches, strict=True)
    return [(key, own, key in closed) for key, own in pairs if own.switch and own.switch.candidate]


def without_candidates(instance: Instance, solution: Solution, export: str) -> Instance:
    """For an export that cannot add a branch to the user's network."""
    offers = candidates(instance, solution)
    if built := [key for key, _, is_built in offers if is_built]:
        raise InputError(f"the result builds {listed(built)}, which {export} cannot add; add that to the network first")
    unbuilt = [own for _, own, _ in offers]
    return instance.model_copy(update={"branches": [own for own in instance.branches if own not in unbuilt]})


def _candidates(instance: Instance, solution: Solution) -> str | None:
    if not (offers := candidates(instance, solution)):
        return None
    built = [(key, own, own.switch.cost) for key, own, is_built in offers if is_built and own.switch]
    if not built:
        return f"Builds none of {counted(len(offers), 'candidate')}."
    texts = (f"{own.name or key} ({own.from_bus}–{own.to_bus}) for {amount(cost)}" for key, own, cost in built)
    return f"Builds {len(built)} of {counted(len(offers), 'candidate')}: {', '.join(texts)}."


def _switches(instance: Instance, solution: Solution) -> str | None:
    existing = {k for k, branch in enumerate(instance.branches) if branch.switch and not branch.switch.candidate}
    if not (count := len(existing)):
        return None
    operation = operation_of(instance, solution)
    if not (switched := [k for k in operation.switched() if k in existing]):
        return "Every switch stays as it is."
    names = branch_ids(instance)
    parts = []
    for verb, closed in (("opens", False), ("closes", True)):
        branches = [(names[k], instance.branches[k]) for k in switched if operation.closed[k] == closed]
        texts = [f"{name} ({branch.from_bus}–{branch.to_bus})" for name, branch in branches]
        if texts:
            parts.append(f"{verb} {', '.join(texts) if len(texts) <= MOST_SWITCHES_NAMED else listed(texts)}")
    return f"Changes {len(switched)} of {counted(count, 'switch')}: {'; '.join(parts)}."
