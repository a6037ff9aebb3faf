"""One suite for every back end. It judges the dual vectors, since only those make bounds."""

import sys
from dataclasses import replace

import numpy as np
import pytest

import sbb
from instances.deadline import Deadline
from relaxations.catalog import BACKENDS, open_backend
from relaxations.conic.certificate import certify
from tests.relaxations.programs import KNOWN

PACKAGES = {"gurobi": "gurobipy", "mosek": "mosek"}


def opened(name):
    return open_backend(name, Deadline())


def absence(name):
    """Why an optional back end cannot be tested here, or None."""
    try:
        opened(name)
    except sbb.InputError as error:
        if "licence" not in str(error) and "pip install" not in str(error):
            raise
        return str(error)
    return None


ABSENT = {name: reason for name in PACKAGES if (reason := absence(name))}
PRESENT = [name for name in BACKENDS if name not in ABSENT]


@pytest.mark.parametrize(
    ("name", "case"),
    [(name, case) for name in PRESENT for case in KNOWN if KNOWN[case].cone in BACKENDS[name].cones]
    # One skip stands for all the tests of an absent back end.
    + [pytest.param(name, "all", marks=pytest.mark.skip(reason=reason)) for name, reason in ABSENT.items()],
)
def test_the_dual_vector_proves_the_optimum(name, case):
    backend, known = opened(name), KNOWN[case]
    answer = backend.solve(known.program, 1e-8)
    bound = certify(known.program, answer).bound
    assert bound <= known.optimum + 1e-8
    assert bound == pytest.approx(known.optimum, rel=1e-5)
    assert answer.infeasible == (known.optimum == np.inf)
    if not answer.infeasible:
        assert known.program.objective(answer.x) == pytest.approx(known.optimum, rel=1e-5)
    assert backend.solves == 1


@pytest.mark.parametrize("name", PRESENT)
def test_a_batch_of_mixed_shapes_is_answered_in_order(name):
    backend = opened(name)
    cases = 2 * [known for known in KNOWN.values() if known.cone in BACKENDS[name].cones]
    answers = backend.solve_many([known.program for known in cases], [1e-8] * len(cases))
    bounds = [certify(known.program, answer).bound for known, answer in zip(cases, answers, strict=True)]
    assert bounds == pytest.approx([known.optimum for known in cases], rel=1e-5)
    assert backend.solves == len(cases)


@pytest.mark.parametrize("name", PRESENT)
def test_a_second_solve_sees_every_new_number(name):
    backend, first = opened(name), KNOWN["a row binds"].program
    changes = [
        ({}, 9.75),
        ({"offset": np.array([-1.0, -0.5])}, 10.5),
        ({"entries": first.entries * [0.5, 1, 1]}, 11.25),
        ({"linear": np.array([5.0, 2.0])}, -3.0),
        ({"upper": np.array([0.5, 5.0])}, 10.5),
        ({"upper": np.array([0.1, 0.3])}, np.inf),
        ({}, 9.75),
    ]
    for change, optimum in changes:
        program = replace(first, **change)
        assert certify(program, backend.solve(program, 1e-8)).bound == pytest.approx(optimum, rel=1e-6)


@pytest.mark.parametrize(("room", "kept"), [(0, 1), (10**6, len(KNOWN))])
def test_clarabel_keeps_only_the_solvers_that_it_has_room_for(room, kept, monkeypatch):
    monkeypatch.setattr("relaxations.conic.backends.clarabel.KEPT_ENTRIES", room)
    backend = opened("clarabel")
    programs = [replace(known.program, shape=replace(known.program.shape)) for known in KNOWN.values()]
    for program, known in 2 * list(zip(programs, KNOWN.values(), strict=True)):
        assert certify(program, backend.solve(program, 1e-8)).bound == pytest.approx(known.optimum, rel=1e-5)
    assert sum(len(layout.solvers) for layout in backend._layouts.values()) == kept


SEARCHES = {
    "native": ["nfr"],  # its other relaxations are the defaults of most tests
    "clarabel": ["nfr", "sdp", "lr"],
    "highs": ["nfr"],
    "gurobi": ["nfr", "soc"],
    "mosek": ["sdp", "lr"],
}


@pytest.mark.parametrize(("name", "relaxation"), [(name, own) for name in PRESENT for own in SEARCHES[name]])
def test_a_search_closes_on_its_bounds_alone(name, relaxation, two_periods):
    options = sbb.Options(backend=name, relaxation=relaxation, tighten="none", gap=1e-2, workers=1, node_limit=3000)
    result = sbb.solve(two_periods.instance, options)
    assert result.status == "optimal"
    assert result.bound <= two_periods.objective * (1 + 1e-7)
    assert result.statistics["closed_by_relaxation"] > 0


@pytest.mark.parametrize(("name", "relaxation"), [("highs", "soc"), ("highs", "sdp"), ("gurobi", "lr")])
def test_a_missing_cone_is_named(name, relaxation):
    with pytest.raises(
        sbb.InputError, match=f"^The {name} back end lacks the .* cones that {relaxation} needs; choose"
    ):
        sbb.solve("D-curt-4", sbb.Options(backend=name, relaxation=relaxation))


@pytest.mark.parametrize(("name", "package"), PACKAGES.items())
def test_a_missing_package_is_named(name, package, monkeypatch):
    monkeypatch.setitem(sys.modules, package, None)
    with pytest.raises(sbb.InputError, match=f"pip install {package}$"):
        sbb.solve("D-curt-4", sbb.Options(backend=name, relaxation="soc"))


def test_a_program_beyond_gurobis_bundled_licence_is_refused():
    if "gurobi" in ABSENT or opened("gurobi")._environment.getParam("LicenseID"):
        pytest.skip("needs the licence that comes with Gurobi's wheel")
    with pytest.raises(sbb.InputError, match="too large for this Gurobi licence"):
        sbb.solve("C-curt-8", sbb.Options(backend="gurobi", relaxation="soc", split="none", workers=1, node_limit=1))
