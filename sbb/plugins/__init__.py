"""Decorators that turn a function of your own into a part of the search. See docs/plugins.md.

Each also takes a class, which is called without arguments once for each tree; its objects are then called in the
function's place. A part is named after its function, with `-` for `_`, unless it is given a `name`.
"""

import inspect
import re
from collections.abc import Callable
from functools import partial
from typing import Any, get_args

from instances.errors import InputError
from relaxations.catalog import BRANCH_CUTS
from relaxations.parts import BranchesOn, ConeName, Part, RelaxationPart
from sbb.plugins.bounds import AssertedBound, stated_relaxation
from sbb.plugins.cutting import UserCuts
from sbb.plugins.expressions import norm, semidefinite
from sbb.plugins.guides import UserHeuristic, UserRule, UserSelection
from sbb.registry import BranchingPart, CutsPart, HeuristicPart, SelectionPart

__all__ = ["bound", "branching_rule", "cuts", "heuristic", "node_selection", "norm", "relaxation", "semidefinite"]

Definition = Callable[..., Any]


def relaxation(
    definition: Definition | None = None,
    *,
    name: str | None = None,
    cone: ConeName = "semidefinite",
    branches_on: BranchesOn = "flow if radial",
) -> Any:
    """`f(node)` yields convex constraints that hold at every feasible point of the node's box."""
    _require("cone", cone, ConeName)
    _require("branches_on", branches_on, BranchesOn)
    kind = partial(
        RelaxationPart, cone=cone, branches_on=branches_on, admitted_cuts=BRANCH_CUTS, usual_cuts=("angle-cuts",)
    )
    return _part(definition, name, kind, lambda own, function, setting: stated_relaxation(own, function, cone, setting))


def bound(definition: Definition | None = None, *, name: str | None = None, branches_on: BranchesOn = "voltage") -> Any:
    """`f(node)` returns a cost that no feasible point of the node's box is under, or that and a relaxed solution."""
    _require("branches_on", branches_on, BranchesOn)
    kind = partial(RelaxationPart, cone="linear", branches_on=branches_on, is_conic=False)
    return _part(definition, name, kind, AssertedBound)


def cuts(definition: Definition | None = None, *, name: str | None = None) -> Any:
    """`f(node)` yields linear inequalities that hold at every feasible point of the node's box."""
    return _part(definition, name, CutsPart, UserCuts)


def branching_rule(definition: Definition | None = None, *, name: str | None = None) -> Any:
    """`f(node, candidates)` returns the candidate to split, or that and where to cut it."""
    return _part(definition, name, BranchingPart, UserRule)


def node_selection(definition: Definition | None = None, *, name: str | None = None) -> Any:
    """`f(node)` returns a number or a tuple of numbers. The open node with the least comes next."""
    return _part(definition, name, SelectionPart, UserSelection)


def heuristic(definition: Definition | None = None, *, name: str | None = None) -> Any:
    """`f(node, x, voltage)` is given a relaxed point, and yields guesses (x, voltage) that need not be feasible."""
    return _part(definition, name, HeuristicPart, UserHeuristic)


def _part(definition: Definition | None, name: str | None, kind: Callable[..., Part], adapter: Definition) -> Any:
    if definition is None:  # the decorator was given settings, and is about to be applied
        return partial(_part, name=name, kind=kind, adapter=adapter)
    if not callable(definition):
        raise InputError(f"A plugin must be a function or a class, not {definition!r}.")
    if name is None:
        words = re.sub(r"(?<=[a-z0-9])(?=[A-Z])", "_", getattr(definition, "__name__", ""))
        name = words.strip("_").replace("_", "-").lower()
    if not re.fullmatch(r"[a-z0-9][a-z0-9-]*", str(name)):
        raise InputError(f"{name!r} cannot name a plugin; give a name= of small letters, digits and hyphens.")
    summary = (inspect.getdoc(definition) or "").partition("\n")[0]
    return kind(name=name, summary=summary, build=partial(adapter, name, definition))


def _require(setting: str, value: str, allowed: Any) -> None:
    if value not in get_args(allowed):
        raise InputError(f"{setting} is {value!r}; choose from {', '.join(map(repr, get_args(allowed)))}.")
