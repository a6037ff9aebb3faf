"""What a user should know about a solution, beyond its cost and its feasibility."""

from instances.angles import winding_note
from instances.feasibility import voltages
from instances.model import Instance
from instances.solution import Solution


def remarks_on(instance: Instance, solution: Solution) -> list[str]:
    remarks = [winding_note(instance, voltages(instance, solution))]
    return [remark for remark in remarks if remark]


def widening_note(widening: float) -> str:
    return (
        "Some limits can be kept only to within the tolerance of the feasibility check, as after rounding. "
        f"So the search widened all limits by {widening:.0e} per unit. The bound holds for the stated limits too."
    )
