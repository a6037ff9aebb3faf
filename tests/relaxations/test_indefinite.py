"""The kernel's factorisation with pivoting, against dense linear algebra."""

import numpy as np
import pytest
from scipy import sparse

from relaxations.conic.kernel.indefinite import IndefiniteMatrix, kernel_algebra

ALGEBRA = kernel_algebra()
pytestmark = pytest.mark.skipif(ALGEBRA is None, reason="the native kernel is not built, or is turned off")


def saddle_matrix(random, variables, density):
    """Like a Newton system: its diagonal spans many magnitudes, and is zero for the constraints."""
    constraints = variables // 2
    hessian = sparse.random_array((variables, variables), density=density, rng=random).toarray()
    hessian += hessian.T + np.diag(random.choice([-1, 1], variables) * 10.0 ** random.uniform(-9, 3, variables))
    jacobian = sparse.random_array((constraints, variables), density=density, rng=random).toarray()
    jacobian += np.eye(constraints, variables)
    return np.block([[hessian, jacobian.T], [jacobian, np.zeros((constraints, constraints))]])


@pytest.mark.parametrize(("variables", "density"), [(1, 1.0), (2, 1.0), (30, 0.1), (90, 0.5), (200, 0.01)])
@pytest.mark.parametrize("seed", range(4))
def test_any_order_gives_the_inertia_and_the_solution(variables, density, seed):
    random = np.random.default_rng(seed)
    dense = saddle_matrix(random, variables, density)
    size = len(dense)
    rows, columns = np.nonzero(np.tril(dense))
    # Each entry comes in two halves, of which one is mirrored. Some unknowns share a rank, and some ranks are unused.
    matrix = ALGEBRA.matrix(random.integers(size, size=size), np.append(rows, columns), np.append(columns, rows))
    for factor in (1.0, -3.0):
        negative = matrix.factorise(np.tile(factor * dense[rows, columns] / 2, 2))
        assert negative == (np.linalg.eigvalsh(factor * dense) < 0).sum()
        side = dense @ random.normal(size=size)
        assert factor * dense @ matrix.solve(side, 1e-14) == pytest.approx(side, abs=1e-9 * np.abs(side).max())


@pytest.mark.parametrize("threads", [2, 5])
def test_threads_change_no_digit(threads):
    """Blocks in a row, like the periods of a day, and eliminated from both ends."""
    random = np.random.default_rng(0)
    blocks, order = 41, 60
    whole = sparse.block_diag([saddle_matrix(random, 40, 0.2) for _ in range(blocks)])
    entries = sparse.tril(whole + sparse.eye_array(blocks * order, k=-order)).tocoo()
    ranks = np.repeat(np.argsort(np.argsort(-np.abs(np.arange(blocks) - blocks // 2))), order)
    side = random.normal(size=len(ranks))
    answers = []
    for count in (1, threads, threads):
        matrix = IndefiniteMatrix(ALGEBRA._library, ranks, entries.row, entries.col, count)
        answers.append((matrix.factorise(entries.data), matrix.solve(side, 1e-14).tolist()))
    assert answers[0] == answers[1] == answers[2]
    assert (entries + sparse.tril(entries, -1).T) @ answers[0][1] == pytest.approx(side, abs=1e-6)


@pytest.mark.parametrize("values", [[1.0, 1.0, 1.0], [0.0, 0.0, 0.0], [np.nan, 1.0, 1.0]])
def test_a_singular_matrix_has_no_inertia(values):
    matrix = ALGEBRA.matrix(np.arange(2), np.array([0, 1, 1]), np.array([0, 0, 1]))
    assert matrix.factorise(np.array(values)) is None


def test_the_order_takes_the_leaves_of_a_star_before_its_centre():
    edges = sparse.csr_array(np.hstack([np.ones((5, 1)), np.eye(5)]))
    order = ALGEBRA.order(edges).tolist()
    assert sorted(order) == list(range(6))
    assert order.index(0) >= 4


def test_many_tiny_pivots_do_not_all_wait_for_one_shared_unknown():
    """They would make one dense front of 80 GB. Each is a row that binds, with a variable that all states share."""
    count = 100_000
    leaves, centre = np.arange(count), np.full(count, count)
    matrix = ALGEBRA.matrix(np.arange(count + 1), np.append(leaves, centre), np.append(leaves, leaves))
    assert matrix.factorise(np.repeat([-1e-11, 1.0], count)) == count
    assert matrix.solve(np.append(np.ones(count), 0.0), 1e-14)[-1] == pytest.approx(1.0)
