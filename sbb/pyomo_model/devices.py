"""The variables, rows and cost of a formulated problem in Pyomo. Nothing here knows a kind of device.

A tag gives the names. The rule "p" of a generator becomes `generator_p[id, t]`, and its rows "ramp" become
`generator_ramp_rows[id, t]`. Where a device has several members in one period, a count stands before t.
"""

import re
from collections import Counter, defaultdict
from collections.abc import Iterable
from typing import Any

import numpy as np
import pyomo.environ as pyo
from scipy import sparse

from instances.formulated.linear_model import Affine
from instances.formulated.tags import NO_PERIOD, Owner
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


def add_devices(model: pyo.ConcreteModel, formulation: Formulation) -> list[Any]:
    """Returns the model's variable for each of the problem's."""
    problem = formulation.problem
    own, derived = variables_of(formulation)
    for name in dict.fromkeys([*DOCUMENTED.values(), *own, *derived]):
        model.add_component(name, pyo.Var(_index([*own[name], *derived[name]])))
    x: list[Any] = [None] * problem.size
    for name, members in own.items():
        for key, k in members.items():
            x[k] = model.component(name)[key]
            x[k].domain = pyo.Binary if problem.binary[k] else pyo.Reals
            x[k].bounds = float(problem.lower[k]), float(problem.upper[k])

    rows: Members = defaultdict(dict)
    for name, members in derived.items():
        for key, (constant, terms) in members.items():
            variable = model.component(name)[key]
            if terms:
                rows[f"{name}_definition"][key] = variable == constant + sum(weight * x[k] for k, weight in terms)
            else:
                variable.bounds, variable.value = (constant, constant), constant
    sums, lower, upper = _products(problem.rows, x), problem.row_lower.tolist(), problem.row_upper.tolist()
    tags = [tag for tag in formulation.tags if tag.block == "row"]
    for name, members in _keyed((tag.owner, f"{tag.rule} rows", tag.periods, tag.index) for tag in tags).items():
        for key, k in members.items():
            rows[name][key] = sums[k] == lower[k] if lower[k] == upper[k] else (lower[k], sums[k], upper[k])
    for name, members in rows.items():
        model.add_component(name, pyo.Constraint(_index(members), rule=_lookup(members)))

    squares = sum(float(problem.quadratic[k]) * x[k] ** 2 for k in np.flatnonzero(problem.quadratic))
    model.cost = pyo.Objective(expr=squares + _products(problem.linear[None], x)[0] + problem.constant)
    return x


def variables_of(formulation: Formulation) -> tuple[Members, Members]:
    """The index in the problem of each of its variables; and the constant and the terms of each derived quantity."""
    every = np.arange(formulation.instance.periods)
    derived = {(device.owner, rule): own for device in formulation.devices() for rule, own in device.derived().items()}
    variables = (
        (tag.owner, "inner " * ((tag.owner, tag.rule) in derived) + tag.rule, tag.periods, tag.index)
        for tag in formulation.tags
        if tag.block == "x"
    )
    return _keyed(variables), _keyed((*name, every, _by_period(own, len(every))) for name, own in derived.items())


def injections(formulation: Formulation, x: list[Any]) -> Injections:
    problem, instance = formulation.problem, formulation.instance
    keys = [(bus.id, t) for t in range(instance.periods) for bus in instance.buses]
    p, q = _products(problem.injection_matrix.real, x), _products(problem.injection_matrix.imag, x)
    fixed = problem.fixed_injection.tolist()
    return {key: (p[k] + fixed[k].real, q[k] + fixed[k].imag) for k, key in enumerate(keys)}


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
