"""What sbb asks of a local solver. Programs, arguments and answers have the names that CasADi's `nlpsol` gives them."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from typing import Any

from instances.arrays import Floats
from instances.deadline import Deadline

Arrays = dict[str, Floats]
Settings = Mapping[str, str | float]  # by the names of IPOPT's options

CONVERGED = ("Solve_Succeeded", "Solved_To_Acceptable_Level", "Feasible_Point_Found")


class NlpSolver(ABC):
    def __init__(self, nlp: dict[str, Any], deadline: Deadline | None, jacobian: Callable[[], Any] | None) -> None:
        """`nlp` has the variables x, the parameters p, the cost f and the constraints g, as CasADi expressions.

        A solve stops at the `deadline`. `jacobian` builds the function (x, p) → (g, ∂g/∂x), if CasADi would be slow to.
        """
        self._nlp = nlp
        self._deadline = deadline
        self._jacobian = jacobian

    @abstractmethod
    def solve(self, arguments: Arrays, settings: Settings) -> Arrays | None:
        """From x0, p, lbx, ubx, lbg and ubg, and perhaps the multipliers lam_x0 and lam_g0, to x, lam_x and lam_g.

        The answer is wherever the solver stopped, or None if it could not start. A multiplier is positive at an upper
        limit, and negative at a lower one.
        """

    @abstractmethod
    def converged(self) -> bool:
        """Whether the solver claims that its last answer is a local minimum."""


SolverFactory = Callable[[dict[str, Any], Deadline | None, Callable[[], Any] | None], NlpSolver]
