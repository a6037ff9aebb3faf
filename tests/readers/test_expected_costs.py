"""Each small file with one quirk gives its known cost, or its refusal."""

import json

import pytest

import sbb
from instances.errors import InputError
from tests.readers.cases import INPUTS, stock_case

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
