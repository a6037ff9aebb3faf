"""Each small file with one quirk gives its known cost, or its refusal."""

import json

import pytest
from scipy.io import loadmat

import sbb
from instances.errors import InputError
from tests.readers.cases import INPUTS, read_edited, stock_case

EXPECTED = json.loads((INPUTS / "expected.json").read_text())


def test_every_file_has_an_expectation():
    assert {path.name for path in INPUTS.glob("*.m*")} == set(EXPECTED)


@pytest.mark.parametrize("name", [name for name in EXPECTED if "objective" in EXPECTED[name]])
def test_cost(name):
    result = sbb.solve(sbb.read(INPUTS / name), sbb.Options(workers=1))
    assert result.status == "optimal"
    assert result.objective == pytest.approx(EXPECTED[name]["objective"], rel=2e-4)


@pytest.mark.parametrize("name", [name for name in EXPECTED if "refuse" in EXPECTED[name]])
def test_refusal(name):
    with pytest.raises(InputError) as refusal:
        sbb.read(INPUTS / name)
    place, _, message = str(refusal.value).partition(": ")
    assert place == str(INPUTS / name)
    assert EXPECTED[name]["refuse"] in message


def test_case33bw_loses_202_7_kw():
    result = sbb.solve(sbb.read(stock_case("case33bw"), objective="losses"), sbb.Options(workers=1))
    assert result.status == "optimal"
    assert 1000 * result.objective == pytest.approx(202.7, abs=0.05)


@pytest.mark.parametrize(
    ("solution", "statements"),
    [
        ("soln9_opf_PQcap", "mpc.branch(:, 12) = -360; mpc.branch(:, 13) = 360;"),
        ("soln9_opf_ang", "mpc.gen(:, 11:16) = 0;"),
    ],
    ids=["capability curves", "angle limits"],
)
def test_cost_equals_the_one_that_matpower_stores_for_its_own_test(tmp_path, solution, statements):
    """The case has piecewise costs, a dispatchable load, capability curves and one-sided angle limits."""
    folder = stock_case("case9").parents[1] / "lib" / "t"
    instance = read_edited(tmp_path, statements, (folder / "t_case9_opfv2.m").read_text())
    result = sbb.solve(instance, sbb.Options(workers=1))
    assert result.status == "optimal"
    assert result.objective == pytest.approx(loadmat(folder / f"{solution}.mat")["f_soln"].item(), rel=1e-4)


def test_dc_lines_carry_what_matpowers_own_test_expects(tmp_path):
    case = stock_case("case9").parents[1] / "lib" / "t" / "t_case9_dcline.m"
    instance = read_edited(tmp_path, "mpc.dclinecost = [];", case.read_text())
    lines = sbb.solve(instance, sbb.Options(workers=1, gap=1e-6)).solution.dc_lines
    assert [line.p_from_mw[0] for line in lines] == pytest.approx([10, 2.2776, 10], abs=1e-3)
    assert [line.q_to_mvar[0] for line in lines] == pytest.approx([10, 0, -10], abs=1e-3)
