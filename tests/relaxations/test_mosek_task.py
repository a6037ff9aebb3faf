"""Without a licence MOSEK solves nothing. So its task is written to a file, read back, and solved by Clarabel."""

from types import SimpleNamespace

import clarabel
import numpy as np
import pytest
from scipy import sparse

import sbb
from instances.deadline import Deadline
from instances.formulation import Formulation
from relaxations.conic.backend import Backend
from relaxations.conic.backends.mosek import MosekBackend, read_answer, write_task
from relaxations.conic.certificate import certify
from relaxations.contracts import Goal
from sbb.search.toolkit import Job, Toolkit
from tests.relaxations.programs import KNOWN

mosek = pytest.importorskip("mosek")


def in_clarabels_terms(kind, size):
    """The cone, and the orthogonal map that takes MOSEK's members to it, going by MOSEK's definitions."""
    same, kinds = np.eye(size), mosek.domaintype
    if kind == kinds.rquadratic_cone:  # 2·a·b ≥ ‖rest‖²
        same[:2, :2] = np.sqrt(0.5) * np.array([[1, 1], [1, -1]])
        return clarabel.SecondOrderConeT(size), same
    if kind == kinds.svec_psd_cone:
        order = int(np.sqrt(2 * size))
        lower_by_columns = [(i, j) for j in range(order) for i in range(j, order)]
        places = [lower_by_columns.index((j, i)) for j in range(order) for i in range(j + 1)]
        return clarabel.PSDTriangleConeT(order), same[places]
    plain = {
        kinds.rzero: clarabel.ZeroConeT,
        kinds.rplus: clarabel.NonnegativeConeT,
        kinds.quadratic_cone: clarabel.SecondOrderConeT,
    }
    return plain[kind](size), same


def solved_from_file(path):
    """Stands in for the task after `optimize`."""
    with mosek.Task() as task:
        task.readdata(str(path))
        size, count = task.getnumvar(), task.getnumacc()
        row, column, value = task.getaccftrip()
        offset, costs = np.array(task.getaccgvector()), np.array(task.getc())
        domains = [task.getaccdomain(k) for k in range(count)]
        cones, maps = zip(
            *(in_clarabels_terms(task.getdomaintype(d), task.getdomainn(d)) for d in domains), strict=True
        )
        keys, lower, upper = task.getvarboundslice(0, size)
    turn, limited = sparse.block_diag(maps), np.array([key != mosek.boundkey.fr for key in keys])
    picked = sparse.eye_array(size, format="csr")[limited]
    a = sparse.vstack([-turn @ sparse.csr_array((value, (row, column)), (len(offset), size)), picked, -picked])
    b = np.concatenate([turn @ offset, np.array(upper)[limited], -np.array(lower)[limited]])
    settings, cones = clarabel.DefaultSettings(), [*cones, clarabel.NonnegativeConeT(2 * int(limited.sum()))]
    settings.verbose = settings.chordal_decomposition_enable = False
    found = clarabel.DefaultSolver(
        sparse.csc_matrix((size, size)), costs, sparse.csc_matrix(a), b, cones, settings
    ).solve()
    status = mosek.solsta.prim_infeas_cer if "Infeasible" in str(found.status) else mosek.solsta.optimal
    duals = turn.T @ np.array(found.z[: len(offset)])
    return SimpleNamespace(getsolsta=lambda _: status, getxx=lambda _: found.x, getaccdotys=lambda _: duals)


class ThroughAFile(MosekBackend):
    """The back end, but for its licence and its call of the solver."""

    def __init__(self, path):
        Backend.__init__(self, Deadline())
        self._path = path

    def _solve_real(self, program, accuracy):
        with mosek.Task() as task:
            write_task(task, program)
            task.writedata(str(self._path))
        return read_answer(solved_from_file(self._path), program)


def bound_through_a_file(program, folder):
    return certify(program, ThroughAFile(folder / "program.task").solve(program, 1e-8)).bound


@pytest.mark.parametrize("case", KNOWN)
def test_the_task_is_the_program(case, tmp_path):
    assert bound_through_a_file(KNOWN[case].program, tmp_path) == pytest.approx(KNOWN[case].optimum, rel=1e-5)


def test_the_task_of_a_meshed_network_gives_the_same_bound(tmp_path):
    parts = Toolkit(Job(Formulation(sbb.read("A-gen-4")), sbb.Options())).tree(0)
    box, goal = parts.first_box(), Goal(parts.problem.linear, np.inf)
    expected = parts.sdp.bound(box, goal, None).bound
    assert bound_through_a_file(parts.sdp.program(box, goal), tmp_path) == pytest.approx(expected, rel=1e-4)


def test_a_missing_licence_gets_one_line(monkeypatch, tmp_path):
    (tmp_path / "empty.lic").touch()
    monkeypatch.setenv("MOSEKLM_LICENSE_FILE", str(tmp_path / "empty.lic"))
    with pytest.raises(sbb.InputError, match=r"^MOSEK has no usable licence [^\n]*$"):
        sbb.solve("D-curt-4", sbb.Options(backend="mosek"))
