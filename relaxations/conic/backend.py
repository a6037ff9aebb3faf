"""What a solver of conic programs has to offer."""

from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Callable, Sequence
from typing import ClassVar

from instances.deadline import Deadline
from relaxations.conic.earlier_duals import EarlierDuals
from relaxations.conic.evidence import Evidence
from relaxations.conic.program import Answer, ConicProgram


class Backend(ABC):
    batch: ClassVar[int] = 1
    """How many programs it likes to be given at once."""
    takes_guesses: ClassVar[bool] = False
    """Whether it starts from a program's `dual_guess`."""

    def __init__(self, deadline: Deadline) -> None:
        self.deadline = deadline
        self.threads = 1  # how many it may use; its answers must not depend on that
        self.solves = 0
        self.seconds = 0.0  # inside the solver
        self.counts: Counter[str] = Counter()  # further statistics of the run, by name
        self.earlier = EarlierDuals()  # kept here, so that all states share them and one limit on their memory
        self.listener: Callable[[Evidence], None] | None = None  # those who use its answers tell this what they proved

    @property
    def takes_large_blocks(self) -> bool:
        """Whether semidefinite blocks of some dozens of buses take it seconds. A general solver needs hours."""
        return False

    @abstractmethod
    def solve(self, program: ConicProgram, accuracy: float) -> Answer:
        """`accuracy` is the absolute error in the objective that is harmless.

        A solver's numerical failure is an empty `Answer`. A programming error is raised like any other.
        """

    def polish(self, program: ConicProgram, accuracy: float) -> Answer | None:
        """Another answer to a program whose first one lacked precision, if there is a way to get one quickly."""
        return None

    def solve_many(self, programs: Sequence[ConicProgram], accuracies: Sequence[float]) -> list[Answer]:
        return [self.solve(program, accuracy) for program, accuracy in zip(programs, accuracies, strict=True)]
