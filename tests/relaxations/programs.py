"""Small convex programs whose optima are known in closed form."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from instances.formulated.box import Box
from relaxations.conic.assembly import Assembly, Cone, Rows
from relaxations.conic.program import ConicProgram

ROOT_2 = np.sqrt(2)


@dataclass(frozen=True)
class Known:
    cone: str  # the richest that it needs
    program: ConicProgram
    optimum: float  # +inf if it has no feasible point


def rows(cone, matrix, offset, sizes=()):
    return Rows(cone, [sparse.csr_array(np.array(matrix, dtype=float))], np.array(offset, dtype=float), sizes=sizes)


def program(blocks, linear, quadratic=None, constant=0.0, reach=5.0):
    size = len(linear)
    box, quadratic = Box(np.full(size, -reach), np.full(size, reach)), quadratic and np.array(quadratic, dtype=float)
    return Assembly(blocks, np.ones(size, dtype=bool)).program(box, np.array(linear, dtype=float), quadratic, constant)


SUM_IS_ONE = rows(Cone.ZERO, [[1, 1]], [-1])
DISC = rows(Cone.SECOND_ORDER, [[0, 0], [1, 0], [0, 1]], [1, 0, 0], sizes=[3])
# The matrix [[1, x₀, x₁], [x₀, 4, x₂], [x₁, x₂, 9]]. Its unequal diagonal shows a wrong order of the entries.
GRAM = rows(
    Cone.SEMIDEFINITE,
    [[0, 0, 0], [ROOT_2, 0, 0], [0, 0, 0], [0, ROOT_2, 0], [0, 0, ROOT_2], [0, 0, 0]],
    [1, 0, 4, 0, 0, 9],
    sizes=[3],
)
# The matrix [[1, x₀ − j·x₁], [x₀ + j·x₁, 4]], which confines (x₀, x₁) to a disc of radius 2.
PHASOR = rows(Cone.HERMITIAN, [[0, 0], [0, ROOT_2], [ROOT_2, 0], [0, 0]], [1, 0, 0, 4], sizes=[2])
# A diagonal of (1, 4, 9), and below it S₁₀ = x₀ + j·x₁, S₂₀ = x₂ + j·x₃ and S₂₁ = x₄ + j·x₅.
LOOP = rows(
    Cone.HERMITIAN,
    ROOT_2 * np.eye(9)[:, [3, 1, 6, 2, 7, 5]],
    [1, 0, 0, 0, 4, 0, 0, 0, 9],
    sizes=[3],
)


def at_least(weights, value):
    return rows(Cone.NONNEGATIVE, [weights], [-value])


KNOWN = {
    "a row binds": Known("linear", program([SUM_IS_ONE, at_least([0, 1], 0.25)], [2, 5], constant=7), 9.75),
    "the box binds": Known("linear", program([SUM_IS_ONE], [1, 3]), -7.0),
    "dear units": Known("linear", program([SUM_IS_ONE, at_least([0, 1], 0.25)], [2e6, 5e6]), 2.75e6),
    "quadratic cost": Known("linear", program([SUM_IS_ONE], [0, 0], [1, 3]), 0.75),
    "rows conflict": Known("linear", program([SUM_IS_ONE, at_least([1, 1], 2)], [1, 1]), np.inf),
    "the box conflicts": Known("linear", program([at_least([1, 1], 11)], [1, 1]), np.inf),
    # HiGHS meets second-order cones with tangent planes, since NFR needs them for ratings.
    "a disc": Known("linear", program([DISC], [3, 4]), -5.0),
    "a disc and a quadratic cost": Known("linear", program([DISC], [-6, -8], [1, 1], 25), 16.0),
    "beside a disc": Known("linear", program([DISC, at_least([1, 1], 1.5)], [1, 0]), np.inf),
    "a matrix": Known("semidefinite", program([GRAM], [-1, -10, -100], reach=7.0), -632.0),
    "a matrix, a disc and a row": Known(
        "semidefinite", program([GRAM, DISC, at_least([0, 0, 1], 1)], [3, 4, 0], [0, 0, 1e-9]), -5.0
    ),
    "no such matrix": Known("semidefinite", program([GRAM, at_least([1, 0, 0], 2.5)], [1, 1, 1]), np.inf),
    "a Hermitian matrix": Known("semidefinite", program([PHASOR], [3, 4]), -10.0),
    # y·yᴴ with y = (1, 2j, −3) has S₁₀ = 2j, S₂₀ = −3 and S₂₁ = 6j. A wrong sign in any entry would rule it out.
    "phases that add up": Known("semidefinite", program([LOOP], [0, -1, 10, 0, 0, -100], reach=7.0), -632.0),
    # Three angles that should each be 90° but must add up round the loop: the best is to miss each by 60°.
    "phases that conflict": Known("semidefinite", program([LOOP], [0, -3, -2, 0, 0, -1], reach=7.0), -9.0),
    "a real and a Hermitian matrix": Known("semidefinite", program([GRAM, PHASOR], [-3, -4, 0], reach=7.0), -10.0),
    "no such Hermitian matrix": Known("semidefinite", program([PHASOR, at_least([1, 1], 2.9)], [1, 1]), np.inf),
}
