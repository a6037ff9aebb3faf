"""Why an instance is infeasible."""

from instances.formulation import Formulation
from sbb.analysis.records import Explanation


def explain_infeasibility(formulation: Formulation, seconds: float | None = None) -> Explanation:
    return Explanation(summary="No relief was looked for.")
