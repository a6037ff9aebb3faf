import json

import pytest

from instances.errors import InputError
from instances.readers.dispatch import read
from instances.readers.json_format import dumps
from sbb.runtime.checkpoint.keeper import _same_problem
from tests.readers.cases import INPUTS, noted, read_edited


def test_rate_c_is_a_multiple_of_rate_a_and_survives_the_instance_file(tmp_path):
    instance = read_edited(tmp_path, "mpc.branch(1, 8) = 150; mpc.branch(3, 8) = 45;")
    assert [branch.emergency_factor for branch in instance.branches[:3]] == [1.25, 1, 0.5]
    assert read(json.loads(dumps(instance))).branches == instance.branches


@pytest.mark.parametrize("statements", ["mpc.branch(1, 8) = -5;", "mpc.branch(1, 6) = 0; mpc.branch(1, 8) = 150;"])
def test_a_rate_c_that_gives_no_factor_gets_a_note(tmp_path, statements):
    instance = read_edited(tmp_path, statements)
    assert instance.branches[0].emergency_factor == 1
    assert noted(instance, "RATE_C", "mpc.branch row 1")


@pytest.mark.parametrize("factor", [0, -1, None])
def test_a_factor_must_be_a_positive_number(factor):
    document = json.loads(dumps(read(INPUTS / "base.m")))
    document["branches"][0]["emergency_factor"] = factor
    with pytest.raises(InputError, match="emergency_factor"):
        read(document)


def test_a_checkpoint_from_before_rate_c_was_read_still_fits_its_case(tmp_path):
    assert _same_problem(read(INPUTS / "base.m"), read_edited(tmp_path, "mpc.branch(1, 8) = 150;"))
