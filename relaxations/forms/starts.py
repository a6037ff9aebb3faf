"""Where the solve that follows a round of tightening starts."""

from dataclasses import replace
from weakref import WeakKeyDictionary

from instances.arrays import Floats
from instances.formulated.box import Box
from relaxations.conic.backend import Backend
from relaxations.conic.program import ConicProgram, Shape


class Starts:
    """Any other solve starts cold. A deep tree can grow far larger if each node starts from another's solution."""

    def __init__(self, backend: Backend) -> None:
        self.interiors: WeakKeyDictionary[Box, Floats] = WeakKeyDictionary()
        """For a box that tightening has left, a guess at a point well inside. It saves a third of the next solve."""
        self.trusts_duals = backend.takes_guesses
        """The last dual vector saves a quarter of the rest, but costs precision on some networks."""
        self._earlier = backend.earlier
        self._owner = object()  # `self` would keep a discarded relaxation's points in memory

    def with_start(self, program: ConicProgram, box: Box) -> ConicProgram:
        if (interior := self.interiors.pop(box, None)) is None:
            return program
        dual = self._earlier.latest(self._owner, program.shape.key) if self.trusts_duals else None
        return replace(program, interior=interior[: program.shape.variables], dual_guess=dual)

    def learn(self, shape: Shape, dual: Floats) -> None:
        if self.trusts_duals:
            self._earlier.remember(self._owner, shape.key, dual)
