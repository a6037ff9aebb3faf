"""The binaries of a state that weigh more than false losses do: whether a unit is on, and the network's controls.

While one is fractional, that is the relaxation's error, so a state's tree neither tightens nor seeds before it has
branched on it. A battery's direction is different: many are fractional at once, and each is worth little.
"""

from instances.formulated.binaries import Binaries
from instances.formulated.box import Box
from instances.formulated.problem import Problem
from relaxations.contracts import Relaxed


class Decisions:
    def __init__(self, problem: Problem) -> None:
        self._binaries = Binaries(problem)
        self._weighty = ((problem.linear != 0) | problem.sets_network)[self._binaries.index]
        self._size = problem.size
        self._seen: set[bytes] = set()

    @classmethod
    def of(cls, problem: Problem) -> "Decisions | None":
        return cls(problem) if (problem.binary & ((problem.linear != 0) | problem.sets_network)).any() else None

    def are_open(self, relaxed: Relaxed, box: Box) -> bool:
        if relaxed.values is None:
            return False
        return bool(self._binaries.fractionality(relaxed.values[: self._size], box)[self._weighty].any())

    def are_new(self, relaxed: Relaxed) -> bool:
        """Whether this is the first time that it is asked about these values."""
        if relaxed.values is None:
            return False
        setting = (relaxed.values[self._binaries.index[self._weighty]] > 0.5).tobytes()
        is_new = setting not in self._seen
        self._seen.add(setting)
        return is_new
