import csv
import json
import pickle
import subprocess
import sys

import pytest

import sbb
from instances.shipped import shipped_paths
from tests.reference import CHECKER


def test_files_of_version_1_still_open(stored):
    instance, result = sbb.read(stored.instance), sbb.Result.load(stored.result)
    assert result.to_instance().buses == instance.buses
    assert sbb.check(instance, result).passed
    assert sbb.solve(instance, sbb.Options(workers=1)).objective == pytest.approx(result.objective, rel=2e-4)
    assert sbb.Result.load(stored.infeasible).infeasibility.reliefs


def test_a_saved_result_is_strict_json_and_loads_unchanged(solved, tmp_path):
    solved.save(path := tmp_path / "result.json")
    document = json.loads(path.read_bytes(), parse_constant=pytest.fail)
    assert (document["format"], document["version"], document["instance"]) == ("sbb-result", 1, "D-curt-4")
    assert (document["options"]["gap"], document["options"]["abs_gap"]) == (1e-4, 1e-6)
    assert {"sbb", "python", "kernel", "casadi", "clarabel"} <= document["versions"].keys()
    assert document["history"][-1]["objective"] == document["objective"]
    assert sbb.Result.load(path) == solved


def test_the_independent_checker_accepts_a_result(solved, tmp_path):
    solved.save(path := tmp_path / "result.json")
    checker = [sys.executable, CHECKER, shipped_paths()["D-curt-4"], path, "843.514"]
    done = subprocess.run(checker, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr


def test_fields_that_a_later_release_adds_are_passed_over(edited, stored):
    def extend(document):
        document["certificate"] = {}
        document["solution"]["buses"][0]["frequency"] = [50]

    assert sbb.Result.load(edited(extend)) == sbb.Result.load(stored.result)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda d: d.update(version=3), "upgrade sbb"),
        (lambda d: d.update(format="sbb-instance"), "an instance, not a result"),
        (lambda d: d.update(status="great"), "status must be"),
        (lambda d: d.update(objective=float("nan")), "objective"),
        (lambda d: d.pop("instance_data"), "instance_data is missing"),
        (lambda d: d["solution"]["buses"].pop(0), "has no .* under `buses`"),
        (lambda d: d["solution"]["branches"].pop(), "branches"),
        (lambda d: d["solution"]["branches"][0]["p_to_mw"].pop(), "p_to_mw"),
    ],
)
def test_a_damaged_result_is_refused_by_name(edited, change, message):
    with pytest.raises(sbb.InputError, match=rf"edited\.json.*{message}"):
        sbb.Result.load(edited(change))


def test_a_stored_relief_makes_its_instance_solvable(stored):
    result = sbb.Result.load(stored.infeasible)
    assert sbb.solve(result.relieved(), sbb.Options(workers=1, gap=0.1)).status == "optimal"
    with pytest.raises(sbb.InputError, match="there is no relief 0"):
        sbb.Result.load(stored.result).relieved()


def test_a_wide_gap_is_stated_in_the_headline(solved):
    assert "proved globally optimal" in str(solved)
    loose = solved.model_copy(update={"gap": 0.04, "options": solved.options | {"gap": 0.05}})
    assert "proved within 4.00% of the global optimum" in str(loose)


def test_tables_add_up_to_the_objective(solved):
    tables = solved.tables()
    hourly = 100 * tables["generators"].curtailed_mw.sum() + 50 * tables["branches"].loss_mw.sum()
    activated = set(tables["loads"].query("activated == True").id)
    fees = sum(load.flexibility.fee for load in solved.to_instance().loads if load.id in activated)
    assert 6 * hourly + fees == pytest.approx(solved.objective, rel=1e-6)
    assert tables["buses"].period.tolist() == [1, 2, 3, 4] * 6
    assert tables["buses"].price_per_mwh.notna().all()
    assert set(tables["binding_limits"].period) <= {1, 2, 3, 4}
    assert tables["storage"].empty


@pytest.mark.parametrize("name", ["=1+1", "+cmd", "-2+3", "@SUM(A1)", " =1", "\t1"])
def test_names_stay_text_in_csv_and_numbers_stay_numbers(edited, tmp_path, name):
    result = sbb.Result.load(edited(lambda d: d["instance_data"]["generators"][0].update(name=name)))
    result.write_csv(tmp_path / "tables")
    with (tmp_path / "tables" / "generators.csv").open(encoding="utf-8-sig", newline="") as file:
        rows = [row for row in csv.DictReader(file) if row["id"] == "grid"]
    assert rows[0]["name"] == f"'{name}"
    assert min(float(row["p_mw"]) for row in rows) < 0
    assert result.tables()["generators"].name[0] == name


def test_a_result_can_be_pickled(solved):
    assert pickle.loads(pickle.dumps(solved)) == solved
