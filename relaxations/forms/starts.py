"""Where the solves that bound one relaxation's nodes start."""

from dataclasses import replace
from weakref import WeakKeyDictionary

from instances.arrays import Floats
from instances.box import Box
from relaxations.conic.backend import Backend
from relaxations.conic.program import ConicProgram, Shape


class Starts:
    """The last solution of the same shape saves a quarter of a solve, but costs precision on some networks."""

    def __init__(self, backend: Backend) -> None:
        self.interiors: WeakKeyDictionary[Box, Floats] = WeakKeyDictionary()
        """For a box that tightening has left, a guess at a point well inside. It saves a third of the next solve."""
        self.trusts_solutions = backend.takes_guesses
        self._earlier = backend.earlier
        self._owner = object()  # `self` would keep a discarded relaxation's points in memory

    def with_start(self, program: ConicProgram, box: Box) -> ConicProgram:
        x = dual = None
        if self.trusts_solutions:
            x, dual = (self._earlier.latest(self._owner, (program.shape.key, part)) for part in ("x", "dual"))
        interior = self.interiors.pop(box, None if dual is None else x)
        if interior is None:
            return program
        return replace(program, interior=interior[: program.shape.variables], dual_guess=dual)

    def learn(self, shape: Shape, x: Floats, dual: Floats) -> None:
        if self.trusts_solutions:
            self._earlier.remember(self._owner, (shape.key, "x"), x)
            self._earlier.remember(self._owner, (shape.key, "dual"), dual)
