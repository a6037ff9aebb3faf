"""Prices and binding limits."""

from instances.formulation import Formulation
from instances.problem import Point
from sbb.analysis.records import Sensitivities


def find_sensitivities(formulation: Formulation, point: Point, seconds: float | None = None) -> Sensitivities:
    return Sensitivities(note="No prices: they are not computed yet.")
