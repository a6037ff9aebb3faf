"""The copper-plate bound: each island in each state only has to cover its load and its least losses.

The cost's range over the box can lie millions under zero, because it lets the grid absorb power that nobody made. One
price for each island's balance repairs that, and needs no solver.
"""

from collections.abc import Callable

import numpy as np

from relaxations.branch_flow.lifted import Lifted
from relaxations.conic.assembly import Assembly, Cone, Rows
from relaxations.conic.certificate import certify
from relaxations.conic.evidence import DualBound, Evidence
from relaxations.conic.program import Answer, sum_by

HALVINGS = 48  # of the range of prices


def copper_plate_bound(lifted: Lifted, listener: Callable[[Evidence], None] | None = None) -> float:
    problem = lifted.problem
    balances = lifted.island_balance
    islands = len(balances) // 2
    family = ("island balances", {"rows": np.arange(islands)})
    active = Rows(Cone.ZERO, [balances.terms[0][:islands]], np.asarray(balances.offset)[:islands], family=family)
    box = lifted.space.whole()
    assembly = Assembly([active], np.zeros(lifted.space.size, dtype=bool))
    program = assembly.program(box, problem.linear, problem.quadratic, problem.constant)

    # The best price balances the island, and the surplus rises with the price.
    row = program.shape.row
    column = program.shape.column
    lower = program.lower[column]
    upper = program.upper[column]
    linear = program.linear[column]
    curvature = 2 * program.quadratic[column]
    curved = curvature > 0
    highest = 2 * float((np.abs(linear) + curvature * np.maximum(-lower, upper)).max(initial=0.0))
    prices = np.zeros(islands)
    for halving in range(1, HALVINGS):
        profit = prices[row] * program.entries - linear
        best = np.where(profit > 0, upper, lower)
        best[curved] = np.clip(profit[curved] / curvature[curved], lower[curved], upper[curved])
        surplus = program.offset + sum_by(row, program.entries * best, islands)
        prices -= np.sign(surplus) * highest / 2**halving
    bound = certify(program, Answer(program.lower, prices)).bound
    if listener:
        listener(DualBound(lifted.space, assembly, box, problem.linear, prices, bound))
    return bound
