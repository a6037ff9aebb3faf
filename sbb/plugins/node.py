"""What a plugin sees of a node, and how its faults reach its author."""

import traceback
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from instances.arrays import Floats
from instances.errors import InputError
from instances.formulated.box import Box, Space
from instances.formulated.tags import Label
from sbb.plugins.expressions import Affine, Constraint, Variables


class Node:
    """One box of one tree, which covers a period or the whole horizon. All is per unit; see docs/plugins.md.

    Every array is a copy, so that a plugin cannot change the search by writing to one.
    """

    def __init__(self, space: Space, box: Box, linear: Floats | None = None, values: Floats | None = None) -> None:
        problem, edges = space.problem, space.grid.edges
        self._variables = Variables(box.lower.copy(), box.upper.copy(), None if values is None else values.copy())
        self.all = Affine.of(self._variables, np.arange(space.size))
        self.x = self.all[space.x]
        self.w = self.all[space.w]
        self.e = self.all[space.e]
        self.f = self.all[space.f]
        self.p_fr = self.all[space.p_fr]
        self.q_fr = self.all[space.q_fr]
        self.p_to = self.all[space.p_to]
        self.q_to = self.all[space.q_to]
        self.current = self.all[space.current]
        self.angle = self.all[space.angle]
        self.binary = problem.binary.copy()
        self.fr = edges.fr.copy()
        self.to = edges.to.copy()
        self.z = edges.z.copy()
        self.tap = edges.tap.copy()
        self._problem = problem
        self._linear = linear
        self._space = space
        if self._variables.values is not None:  # the search has no use for the angles themselves, and leaves them out
            self._variables.values[space.angle] = np.arctan2(self.wi.value, self.wr.value)

    @property
    def wr(self) -> Affine:
        """By edge, the real part of V_fr·conj(V_to), whose argument is the edge's angle."""
        real, imaginary = self._behind_tap
        return real * self.tap.real - imaginary * self.tap.imag

    @property
    def wi(self) -> Affine:
        real, imaginary = self._behind_tap
        return real * self.tap.imag + imaginary * self.tap.real

    @cached_property
    def _behind_tap(self) -> tuple[Affine, Affine]:
        """The same product with V_fr / tap, which is |V_fr / tap|² − conj(z)·S_fr."""
        r, x = self.z.real, self.z.imag
        return self.w[self.fr] / np.abs(self.tap) ** 2 - self.p_fr * r - self.q_fr * x, self.p_fr * x - self.q_fr * r

    @cached_property
    def labels(self) -> list[Label]:
        """For each entry of `all`: its quantity, the element and id that it belongs to, and its period."""
        return list(map(self._space.label, range(self._space.size)))

    def find(self, **wanted: Any) -> Affine:
        """The variables whose labels have these fields, as in `find(element="load", quantity="p", period=0)`."""
        fits = [all(getattr(label, name) == value for name, value in wanted.items()) for label in self.labels]
        return self.all[np.flatnonzero(fits)]

    @property
    def cost(self) -> tuple[Floats, Floats, float]:
        """(a, b, c) in Σ a·x² + b·x + c. In a period's tree, b includes the prices on what links the periods."""
        if self._linear is None:
            raise ValueError("constraints cannot depend on the cost, since they serve at any prices")
        return self._problem.quadratic.copy(), self._linear.copy(), self._problem.constant

    def variables(self, lower: Any, upper: Any) -> Affine:
        """New variables for a relaxation. The limits must be finite, since the certificate needs them."""
        lower, upper = np.broadcast_arrays(np.atleast_1d(lower).astype(float), upper)
        if not (np.isfinite(lower).all() and np.isfinite(upper).all() and (lower <= upper).all()):
            raise ValueError("a new variable needs finite limits, the lower one first")
        known = self._variables
        columns = len(known.lower) + np.arange(len(lower))
        known.lower = np.concatenate([known.lower, lower])
        known.upper = np.concatenate([known.upper, upper])
        return Affine.of(known, columns)


def box_of(node: Node) -> Box:
    """With the variables that a plugin has added."""
    return Box(node._variables.lower, node._variables.upper)


def constraints_of(function: Callable[[Node], Iterable[Constraint] | None], node: Node) -> list[Constraint]:
    constraints = list(function(node) or ())
    for constraint in constraints:
        if not isinstance(constraint, Constraint):
            raise TypeError(f"it gave a {type(constraint).__name__}, where a constraint such as a <= b is needed")
        if not all(np.isfinite(own.weights).all() and np.isfinite(own.constant).all() for own in constraint.members):
            raise ValueError("one of its constraints holds a number that is not finite")
    return constraints


def for_one_tree(definition: Any) -> Any:
    """A function serves every tree. A class is called for each, so that its objects can remember."""
    return definition() if isinstance(definition, type) else definition


@contextmanager
def blaming_plugin(name: str) -> Iterator[None]:
    """Names the plugin, and its line, in any error inside the block."""
    try:
        yield
    except Exception as error:
        frames = traceback.extract_tb(error.__traceback__)[1:]  # the first is this function's
        theirs = [frame for frame in frames if Path(frame.filename).parent != Path(__file__).parent]
        where = f" at {theirs[0].filename}, line {theirs[0].lineno}" if theirs else ""
        raise InputError(f"The plugin {name} failed{where}: {type(error).__name__}: {error}") from error
