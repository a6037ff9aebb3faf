"""Under the objective of losses, wind and solar energy that is turned down is lost, whatever the source's format."""

import pandas as pd
import pytest

import sbb
from instances.readers.json_format import to_document

CASE = """function mpc = feeder
mpc.version = '2';
mpc.baseMVA = 10;
mpc.bus = [1 3 0 0 0 0 1 1 0 20 1 1 1; 2 1 1 0 0 0 1 1 0 20 1 1.1 0.9];
mpc.gen = [1 0 0 9 -9 1 10 1 9 -9; 2 0 0 0 0 1 10 1 4 0; 2 0 0 0 0 1 10 1 4 0];
mpc.branch = [1 2 0.02 0.04 0 0 0 0 0 0 1 -360 360];
mpc.gencost = [2 0 0 2 50 0; 2 0 0 2 0 0; 2 0 0 2 80 0];
"""


def powers(source, **options):
    result = sbb.solve(sbb.read(source, objective="losses", **options), sbb.Options(workers=1))
    assert result.status == "optimal"
    return [unit.p_mw[-1] for unit in result.solution.generators[1:]]


@pytest.fixture
def case(tmp_path):
    (tmp_path / "case.m").write_text(CASE)
    return tmp_path / "case.m"


def test_a_case_that_names_its_fuels_and_its_instance(case):
    case.write_text(CASE + "mpc.genfuel = {'ng'; 'wind'; 'coal'};")
    assert powers(case) == powers(to_document(sbb.read(case))) == pytest.approx([4, 0], abs=1e-4)


def test_a_profile_makes_wind_only_of_a_unit_without_fuel(case):
    profiles = pd.DataFrame({"hour": [1, 2], "gen2 [MW]": [1, 3], "gen3 [MW]": [4, 2]})
    assert powers(case, profiles=profiles) == pytest.approx([3, 0], abs=1e-4)


def test_a_unit_from_a_table(case):
    units = pd.DataFrame({"type": ["solar"], "bus": [2], "pmax [MW]": [2]})
    assert powers(case, units=units) == pytest.approx([0, 0, 2], abs=1e-4)


def test_an_older_files_free_storage_losses_do_not_carry_over():
    goal = sbb.read("D-storage-24", objective="losses", loss_price=3).objective
    assert (goal.curtailment_price, goal.price_of_storage_losses()) == (3, 3)
