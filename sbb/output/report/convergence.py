"""Charts of the search: both bounds, and their gap, against time."""

import numpy as np

from instances.arrays import Floats
from sbb.outcome import relative_gap
from sbb.output.record import ResultRecord
from sbb.output.report.chart import Chart
from sbb.output.report.schedules import HALF

MOST_STEPS = 400


def convergence_charts(result: ResultRecord) -> list[Chart]:
    steps = sorted(result.history, key=lambda step: step.seconds)
    steps = [steps[k] for k in np.unique(np.linspace(0, len(steps) - 1, MOST_STEPS).round().astype(int)) if steps]
    objective = np.array([np.inf if step.objective is None else step.objective for step in steps])
    bound = np.array([-np.inf if step.bound is None else step.bound for step in steps])
    if result.status == "infeasible" or not np.isfinite([objective, bound]).any():
        return []
    end = max(steps[-1].seconds, 1e-3) * 1.06  # leaves room to show the final state
    times = np.array([0.0, *(step.seconds for step in steps), end])
    slots = ["start", *(f"{step.seconds:.2f} s, {step.nodes} nodes" for step in steps)]

    def shown(values: Floats, low: float = -np.inf, high: float = np.inf) -> Floats:
        return np.concatenate([[np.nan], np.where((low < values) & (values < high), values, np.nan)])

    bounds, gaps = Chart("Both bounds", "", slots, HALF), Chart("Gap", "%", slots, HALF)
    bounds.times = gaps.times = times
    window = -np.inf, np.inf
    if result.objective is not None and result.bound is not None:
        # A first bound can be so poor that it would flatten everything after it.
        reach = max(abs(result.objective), 2 * (result.objective - result.bound), 1.0)
        window = result.objective - reach, result.objective + reach
    for label, style, values in (("best cost found", "main", objective), ("proven bound", "second", bound)):
        bounds.line(label, style, near := shown(values, *window))
        if np.isfinite(near).sum() < np.isfinite(values).sum():
            bounds.caption = "Early values that lie far off are left out."
    if result.objective is None or result.bound is None:
        return [bounds]

    wanted = max(result.options.get("gap", 0.0), 1e-8)
    gap = np.array([relative_gap(*pair) for pair in zip(objective, bound, strict=True)])
    gaps.logarithmic = True
    gaps.line("gap", "main", shown(np.log10(100 * np.maximum(gap, min(wanted, 1e-8)))))
    gaps.line("requested", "baseline", np.log10(100 * wanted))
    return [bounds, gaps]
