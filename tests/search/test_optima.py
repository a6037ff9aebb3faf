"""The default search, against an independent checker and best known costs."""

import json
import subprocess
import sys

import pytest

import sbb
from benchmarks import sets
from tests.reference import CHECKER

ONE_WORKER = sbb.Options(workers=1)
SHIPPED = ["A-gen-8", "B-gen-4", "C-gen-4", "A-curt-4", "C-curt-4", "D-curt-8", "A-harsh-4", "D-harsh-4"]
PUBLISHED = ["case3_lmbd", "case5_pjm", "case14_ieee", "case30_ieee", "case5_pjm__api", "WB2", "WB5", "case9mod"]


def named(name):
    return next(case for cases in sets.sets().values() for case in cases if case.name == name)


def require_independent_check(folder, result, *best_known):
    result.save(folder / "result.json")
    (folder / "instance.json").write_text(json.dumps(result.instance_data))
    command = [sys.executable, CHECKER, folder / "instance.json", folder / "result.json"]
    check = subprocess.run([*command, *map(str, best_known)], capture_output=True, text=True)
    assert check.returncode == 0, check.stdout + check.stderr


def require_proof_of_best_known(case, tmp_path):
    result = sbb.solve(case.source, ONE_WORKER)
    assert (result.status, result.objective) == ("optimal", pytest.approx(case.best_known, rel=1e-4))
    require_independent_check(tmp_path, result, case.best_known)


@pytest.mark.parametrize("name", SHIPPED)
def test_the_best_known_cost_is_proved(name, tmp_path):
    require_proof_of_best_known(named(name), tmp_path)


def test_the_best_known_costs_of_published_cases_are_proved(shared, tmp_path):
    for name in PUBLISHED:
        require_proof_of_best_known(named(name), tmp_path)


@pytest.mark.parametrize("name", ["A-curt-4", "B-gen-4", "D-harsh-4"])
def test_moved_loads_prices_and_wind(name, tmp_path):
    case = named(name)
    result = sbb.solve(sets.moved(case, 1, tmp_path).source, ONE_WORKER)
    assert result.status == "optimal" and result.objective != pytest.approx(case.best_known, rel=1e-4)
    require_independent_check(tmp_path, result)


@pytest.mark.parametrize("name", ["A-gen-4", "D-curt-4", "D-harsh-4"])
def test_both_splits_agree(name):
    periods, whole = (sbb.solve(name, sbb.Options(workers=1, split=split)) for split in ("periods", "none"))
    assert periods.status == whole.status == "optimal"
    # A point is feasible only to a tolerance, so it can cost a hair less than a bound.
    assert max(periods.bound, whole.bound) <= min(periods.objective, whole.objective) * (1 + 1e-9)


def test_one_worker_repeats_exactly_and_the_seed_matters():
    def run(seed):
        result = sbb.solve("D-harsh-4", sbb.Options(workers=1, tighten="none", seed=seed))
        return [(step.nodes, step.objective, step.bound) for step in result.history], result.solution

    assert run(3) == run(3) != run(0)
