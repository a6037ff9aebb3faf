"""What the search over outages ends with, and what the analyses add to that."""

from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Self

from instances.deadline import Deadline
from instances.formulation import Formulation
from instances.model.instance import Instance
from instances.model.solution import Solution
from sbb.analysis.infeasibility import MOST_SECONDS, first_relief
from sbb.analysis.records import Security, Sensitivities, Unsurvivable
from sbb.outcome import Outcome
from sbb.runtime.watch import OverdueError, Watch

LARGEST_EXPLAINED = 700  # buses in all states together; up to here, a relief is sought for all outages at once


@dataclass(frozen=True)
class Secured:
    whole: Instance
    instance: Instance  # without the outages that were skipped
    formulation: Formulation  # with the stated ones; the outcome's point is one of its points
    outcome: Outcome
    solution: Solution | None  # with a state for every outage
    security: Security

    def to_analyse(self) -> Formulation:
        """The problem whose prices or reliefs are wanted."""
        return (
            Formulation(self.instance) if self.outcome.status == "infeasible" and self._is_small else self.formulation
        )

    @property
    def _is_small(self) -> bool:
        return self.instance.state_count() * len(self.instance.buses) <= LARGEST_EXPLAINED

    def explained(
        self, analyses: dict[str, Any], local_solver: str, deadline: Deadline, grace: float | None
    ) -> tuple[Self, dict[str, Any]]:
        """With the outages that bind, and a relief for each that no dispatch survives, as far as there is time."""
        if "infeasibility" in analyses and not self._is_small:
            untested = len(self.instance.outages) - len(self.security.stated)
            analyses = {"infeasibility": analyses["infeasibility"].model_copy(update={"untested_outages": untested})}
        unsurvivable = list(self.security.unsurvivable)
        with Watch(Deadline(min(deadline.remaining, MOST_SECONDS))) as watch, suppress(OverdueError):
            for k, own in enumerate(unsurvivable):
                if not watch.deadline.expired():
                    unsurvivable[k] = watch.call(partial(self._relieved, own, watch.deadline, local_solver), grace)
        changes = {"unsurvivable": unsurvivable, "binding": _binding(analyses.get("sensitivities"))}
        return replace(self, security=self.security.model_copy(update=changes)), analyses

    def _relieved(self, outage: Unsurvivable, deadline: Deadline, local_solver: str) -> Unsurvivable:
        outages = [self.whole.find("outages", key) for key in (*outage.together_with, outage.id)]
        formulation = Formulation(self.whole.model_copy(update={"outages": outages}))
        return outage.model_copy(update={"relief": first_relief(formulation, deadline, local_solver)})


def _binding(sensitivities: Sensitivities | None) -> list[int | str] | None:
    if sensitivities is None or not sensitivities.prices:
        return None
    return list(dict.fromkeys(row.id for row in sensitivities.all_binding_outages()))
