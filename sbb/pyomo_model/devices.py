"""The variables, rows and cost of a formulated problem in Pyomo. Nothing here knows a kind of device.

A tag gives the names. The rule "p" of a generator becomes `generator_p[id, t]`, and its rows "ramp" become
`generator_ramp_rows[id, t]`. Where a device has several members in one period, a count stands before t.
"""

import re
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np
import pyomo.environ as pyo
from scipy import sparse

from instances.formulated.linear_model import Affine
from instances.formulated.problem import Problem
from instances.formulated.tags import NO_PERIOD, Owner, Tag
from instances.formulation import Formulation
from sbb.pyomo_model.network import Injections

Members = dict[str, dict[tuple[Any, ...], Any]]  # by the name of a component, and by key

# The variables that the manual lists. They exist in every model, if only empty.
DOCUMENTED = {
    **{name: name for name in ("generator_p", "generator_q", "load_p", "load_q", "storage_q")},
    **{f"generator_{name}": name for name in ("on", "startup")},
    **{f"storage_{name}": name for name in ("charge", "discharge", "charging", "energy")},
    **{f"dc_line_{name}": f"dc_{name}" for name in ("p_from", "p_to", "q_from", "q_to")},
    "load_activated": "activated",
    "load_start": "block_start",
}
SHARED = ("activated", "block_start", "on", "startup")  # those of them that scenarios decide together


class Variables(NamedTuple):
    """Of one part of the formulation."""

    own: Members  # the index of each in the problem
    derived: Members  # the constant and the terms of each derived quantity


def add_devices(model: pyo.ConcreteModel, blocks: list[Any], formulation: Formulation) -> list[Any]:
    """`blocks` has one for each part of the formulation. Returns the model's variable for each of the problem's."""
    problem, parts = formulation.problem, variables_of(formulation)
    x: list[Any] = [None] * problem.size
    scenarios = len(formulation.scenarios)
    if formulation.instance.scenarios:
        _add_variables(model, Variables(_take_shared(parts[:scenarios]), {}), SHARED, problem, x)
    always = [name for name in DOCUMENTED.values() if name not in SHARED or not formulation.instance.scenarios]
    for number, (block, variables) in enumerate(zip(blocks, parts, strict=True)):
        _add_variables(block, variables, always if number < scenarios else (), problem, x)

    sums, lower, upper = _products(problem.rows, x), problem.row_lower.tolist(), problem.row_upper.tolist()
    for block, variables, tags in zip(blocks, parts, _tags_by_part(formulation, "row"), strict=True):
        rows = _definitions(block, variables.derived, x)
        for name, members in _keyed((tag.owner, f"{tag.rule} rows", tag.periods, tag.index) for tag in tags).items():
            for key, k in members.items():
                rows[name][key] = sums[k] == lower[k] if lower[k] == upper[k] else (lower[k], sums[k], upper[k])
        for name, members in rows.items():
            block.add_component(name, pyo.Constraint(_index(members), rule=_lookup(members)))

    squares = sum(float(problem.quadratic[k]) * x[k] ** 2 for k in np.flatnonzero(problem.quadratic))
    model.cost = pyo.Objective(expr=squares + _products(problem.linear[None], x)[0] + problem.constant)
    return x


def _take_shared(scenarios: list[Variables]) -> Members:
    """Takes each shared decision from the first scenario that has it. Rows tie the copies of later ones to it."""
    shared: Members = defaultdict(dict)
    for own, _ in scenarios:
        for name in own.keys() & SHARED:
            shared[name] |= {key: own[name].pop(key) for key in list(own[name]) if key not in shared[name]}
            if not own[name]:
                del own[name]
    return shared


def _add_variables(block: Any, variables: Variables, always: Iterable[str], problem: Problem, x: list[Any]) -> None:
    """Enters them in `x`."""
    own, derived = variables
    for name in dict.fromkeys([*always, *own, *derived]):
        block.add_component(name, pyo.Var(_index([*own.get(name, ()), *derived.get(name, ())])))
    for name, members in own.items():
        for key, k in members.items():
            x[k] = block.component(name)[key]
            x[k].domain = pyo.Binary if problem.binary[k] else pyo.Reals
            x[k].bounds = float(problem.lower[k]), float(problem.upper[k])


def _definitions(block: Any, derived: Members, x: list[Any]) -> Members:
    """The rows that define the derived quantities. A constant one is fixed by its limits instead."""
    rows: Members = defaultdict(dict)
    for name, members in derived.items():
        for key, (constant, terms) in members.items():
            variable = block.component(name)[key]
            if terms:
                rows[f"{name}_definition"][key] = variable == constant + sum(weight * x[k] for k, weight in terms)
            else:
                variable.bounds, variable.value = (constant, constant), constant
    return rows


def variables_of(formulation: Formulation) -> list[Variables]:
    every, found = np.arange(formulation.instance.periods), []
    derived = [
        {(device.owner, rule): own for device in part.devices() for rule, own in device.derived().items()}
        for part in formulation.scenarios
    ]
    for number, tags in enumerate(_tags_by_part(formulation, "x")):
        variables = (
            (tag.owner, "inner " * ((tag.owner, tag.rule) in derived[tag.scenario]) + tag.rule, tag.periods, tag.index)
            for tag in tags
        )
        quantities = derived[number].items() if number < len(derived) else ()
        by_period = ((*name, every, _by_period(own, len(every))) for name, own in quantities)
        found.append(Variables(_keyed(variables), _keyed(by_period)))
    return found


def _tags_by_part(formulation: Formulation, block: str) -> list[list[Tag]]:
    tags: list[list[Tag]] = [[] for _ in formulation.parts]
    for tag in formulation.tags:
        if tag.block == block:
            tags[tag.part].append(tag)
    return tags


def injections(formulation: Formulation, x: list[Any]) -> Iterator[Injections]:
    """For each part of the formulation."""
    problem = formulation.problem
    p, q = _products(problem.injection_matrix.real, x), _products(problem.injection_matrix.imag, x)
    fixed = problem.fixed_injection.tolist()
    for part in formulation.parts:
        keys = [(bus.id, t) for t in range(part.instance.periods) for bus in part.instance.buses]
        first = problem.states.among("buses", part.states.start).start
        yield {key: (p[k] + fixed[k].real, q[k] + fixed[k].imag) for k, key in enumerate(keys, first)}


def _keyed(families: Iterable[tuple[Owner, str, Any, Any]]) -> Members:
    """From the owner, the rule, the periods and the members of each family."""
    gathered = defaultdict(list)
    for owner, rule, periods, members in families:
        name = re.sub(r"\W+", "_", f"{owner.element} {rule}").lower()
        for t, member in zip(periods.tolist(), members, strict=True):
            gathered[DOCUMENTED.get(name, name)].append(((owner.id,) if t == NO_PERIOD else (owner.id, t), member))
    keyed: Members = defaultdict(dict)
    for name, entries in gathered.items():
        repeats = len(dict(entries)) < len(entries)
        seen: Counter[Any] = Counter()
        for key, member in entries:
            keyed[name][(key[0], seen[key], *key[1:]) if repeats else key] = member
            seen[key] += 1
    return keyed


def _by_period(quantity: Affine, periods: int) -> list[tuple[float, list[tuple[int, float]]]]:
    terms = [(index, np.broadcast_to(weights, periods).tolist()) for index, weights in quantity.terms]
    constants = np.broadcast_to(quantity.constant, periods).tolist()
    return [(constants[t], [(index[t], weights[t]) for index, weights in terms]) for t in range(periods)]


def _index(keys: Iterable[tuple[Any, ...]]) -> pyo.Set:
    return pyo.Set(initialize=list(keys), dimen=None)


def _lookup(members: dict[tuple[Any, ...], Any]) -> Any:
    return lambda _, *key: members[key]


def _products(matrix: Any, x: list[Any]) -> list[Any]:
    """matrix·x, as an expression for each row."""
    rows = sparse.lil_array(matrix)
    return [
        sum(weight * x[k] for k, weight in zip(*row, strict=True) if weight)
        for row in zip(rows.rows, rows.data, strict=True)
    ]
