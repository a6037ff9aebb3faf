"""The short cut past IPOPT, on problems with known answers and against IPOPT itself."""

import casadi
import numpy as np
import pytest

import sbb
from heuristics import barrier
from heuristics.derivatives import Derivatives
from heuristics.ipopt import Ipopt
from heuristics.seeding import flat_start
from instances.deadline import Deadline
from instances.formulation import Formulation
from tests.soundness.cases import search, solved

INF = np.inf


def minimise(cost, constraints, start, limits, row_limits):
    x = casadi.MX.sym("x", len(start))
    parts = casadi.vertsplit(x)
    nlp = {"x": x, "p": casadi.MX.sym("p", 0), "f": cost(*parts), "g": casadi.vertcat(*constraints(*parts))}
    arguments = {"x0": start, "p": [], "lam_x0": [0] * len(start), "lam_g0": [0] * len(row_limits)}
    arguments["lbx"], arguments["ubx"] = zip(*limits, strict=True)
    arguments["lbg"], arguments["ubg"] = zip(*row_limits, strict=True)
    return barrier.minimise(Derivatives(nlp), {key: np.array(own, dtype=float) for key, own in arguments.items()}, 1e-9)


def test_every_kind_of_limit_gets_its_multiplier():
    """a is fixed, b at a limit and c free. The rows are an equality, a binding one, a slack one and an idle one."""
    answer = minimise(
        lambda a, b, c, d: 3 * a - 2 * b + c**2 + d**2,
        lambda a, b, c, d: [c + a, d, b + c, a * b],
        start=[0, 0.5, 0, 3],
        limits=[(1, 1), (0, 1), (-INF, INF), (-5, 5)],
        row_limits=[(2, 2), (2, INF), (-9, 9), (-INF, INF)],
    )
    assert answer["x"] == pytest.approx([1, 1, 1, 2], abs=1e-8)
    assert answer["lam_g"] == pytest.approx([-2, -4, 0, 0], abs=1e-7)
    assert answer["lam_x"] == pytest.approx([-1, 2, 0, 0], abs=1e-7)


def test_it_leaves_a_maximum_for_a_minimum():
    answer = minimise(lambda a, b: -(a**2), lambda a, b: [a - b], [0.1, 0.1], [(-1, 2), (-3, 3)], [(0, 0)])
    assert answer["x"] == pytest.approx([2, 2], abs=1e-8)


def test_a_saddle_point_is_no_answer():
    assert minimise(lambda a, b: b**2 - a**2, lambda a, b: [b], [0, 0.5], [(-1, 1), (-1, 1)], [(-2, 2)]) is None


def test_a_start_on_a_maximum_is_no_answer():
    assert minimise(lambda a, b: -(a**2), lambda a, b: [b], [0, 0], [(-INF, INF)] * 2, [(0, 0)]) is None


@pytest.mark.parametrize(
    ("constraint", "limits"),
    [(lambda a: [a**2 + 5], (-1, 1)), (lambda a: [casadi.sqrt(a - 3)], (-1, 1)), (lambda a: [a], (1, -1))],
    ids=["infeasible", "not a number", "crossed limits"],
)
def test_it_gives_up_without_a_word(constraint, limits, capfd):
    assert minimise(lambda a: a, constraint, [0.5], [limits], [(0, 1)]) is None
    assert capfd.readouterr() == ("", "")


@pytest.fixture
def answers(monkeypatch):
    """All that the short cut returns."""
    real, seen = barrier.minimise, []

    def watched(*arguments):
        seen.append(real(*arguments))
        return seen[-1]

    monkeypatch.setattr(barrier, "minimise", watched)
    return seen


def repriced_period(name):
    """A period, its local optimum, and a cost under which that must move."""
    period = Formulation(sbb.read(name)).problem.alone(1)
    optimum = Ipopt(Deadline()).solve(period, flat_start(period))
    return period, optimum, None, period.linear * np.linspace(0.9, 1.1, period.size)


@pytest.mark.parametrize("name", ["A-gen-4", "B-curt-4", "C-curt-4", "D-curt-4"])
def test_it_finds_ipopts_point_and_prices(name, answers):
    request = repriced_period(name)
    ours, theirs = (Ipopt(Deadline(), short_cut=short_cut).solve(*request) for short_cut in (True, False))
    assert [answer is not None for answer in answers] == [True]
    linear = request[-1]
    assert linear @ ours.x == pytest.approx(linear @ theirs.x, rel=1e-6)
    assert ours.multipliers.balance == pytest.approx(theirs.multipliers.balance, abs=1e-4 * abs(linear).max())


def test_ipopt_takes_over_where_it_gives_up(answers, monkeypatch):
    monkeypatch.setattr(barrier, "MOST_STEPS", 1)
    assert Ipopt(Deadline(), short_cut=True).solve(*repriced_period("B-curt-4")) is not None
    assert answers == [None]


def test_its_answers_are_not_believed(monkeypatch):
    case, real, told = solved("D-harsh-4"), barrier.minimise, []

    def lying(derivatives, arguments, tolerance):
        told.append(answer := real(derivatives, arguments, tolerance))
        return answer and answer | {"x": answer["x"] * 1.001}

    monkeypatch.setattr(barrier, "minimise", lying)
    case.require_sound(search(case.formulation, traced=case.point, node_limit=30))
    assert any(told)
