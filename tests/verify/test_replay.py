"""Every kind of run saves a proof that the checker confirms, or is refused before it starts."""

import ast
import json
import math
import shutil
import subprocess
import sys
from functools import partial
from pathlib import Path

import pytest

import sbb
from instances.readers.json_format import to_document
from relaxations.tightening.settings import TighteningSettings
from sbb import plugins
from sbb.experiments.regression.random_instances import INFEASIBLE_EVERY, random_instance
from sbb.runtime import driver
from sbb.runtime.workers.local import LocalWorkers
from sbb.search.engine import Engine
from sbb.search.recorder import Recorder
from sbb.search.settings import SearchSettings
from tests.search.test_parallel import answered, watch_submissions
from tests.soundness.test_near_misses import feeder
from tests.verify.proofs import checked, of_kind, proved, steps_of

ROOT = Path(__file__).resolve().parents[2]
INPUTS = ROOT / "tests" / "data" / "inputs"
STORED = ROOT / "tests" / "fixtures" / "proof-v1"


def assert_confirms(document, data, result):
    verdict = checked(document, data)
    assert verdict.doubt is None
    gap = max(result.objective - result.bound, 1e-4 * abs(result.objective))
    assert result.bound - 1e-4 * gap <= verdict.bound <= result.objective + 1e-3 * gap


RUNS = {
    "snapshots and repriced cuts": ("A-curt-4", {}),
    "a node limit": ("D-harsh-4", {"tighten": "none", "node_limit": 12}),
    "one tree": ("D-harsh-4", {"split": "none"}),
    "the periods' boxes in one tree": ("D-curt-4", {"split": "none", "tighten": "paper"}),
    "voltages": ("D-curt-4", {"branch_on": "voltage", "tighten": "none", "gap": 1e-2}),
    "nfr": ("D-curt-4", {"relaxation": "nfr"}),
    "lr": ("D-curt-4", {"relaxation": "lr", "tighten": "none", "node_limit": 12}),
    "shaving by the hybrid": ("D-curt-4", {"relaxation": "hybrid", "tighten": "self", "gap": 1e-3}),
    "soc on a mesh": (INPUTS / "phase_shifter.m", {"relaxation": "soc"}),
    "parallel branches": (INPUTS / "parallel_reversed.m", {}),
    "implied limits": (INPUTS / "infinite_limits.m", {}),
    "piecewise costs": (INPUTS / "cost_piecewise.m", {}),
    "storage": ("D-storage-24", {"gap": 0.05}),
}


@pytest.mark.parametrize("run", RUNS)
def test_the_checker_confirms_the_bound(run):
    source, settings = RUNS[run]
    case = proved(source, **settings)
    assert_confirms(case.document, case.data, case.result)


def test_a_huge_fee_that_is_never_paid_does_not_weaken_the_proof(tmp_path):
    """Rounding in costs of that size is worth more than the gap, so it must not excuse a weak leaf."""
    document = to_document(sbb.read("A-curt-4"))
    flexibility = {"fee": 1e13, "pmin_mw": 0.0, "pmax_mw": 2.0}
    document["loads"].append({"id": "dear", "bus": document["buses"][0]["id"], "p_mw": 1.0, "q_mvar": 0.0})
    document["loads"][-1]["flexibility"] = flexibility
    result = sbb.solve(sbb.read(document), sbb.Options(workers=1, split="none", node_limit=3, proof=tmp_path / "proof"))
    assert_confirms(document, (tmp_path / "proof").read_bytes(), result)


def test_subnetworks_share_their_prices(monkeypatch):
    settings = SearchSettings(tightening=TighteningSettings(subnetworks_from_buses=1))
    monkeypatch.setattr(driver, "run_search", partial(driver.run_search, settings=settings))
    case = proved.__wrapped__("C-curt-4", node_limit=1)
    assert of_kind(steps_of(case.data), "prices")
    assert_confirms(case.document, case.data, case.result)


@pytest.mark.parametrize("split", ["periods", "none"])
def test_infeasibility(split, tmp_path):
    planted = (random_instance(seed) for seed in range(3 * INFEASIBLE_EVERY))
    for instance in [case.instance for case in planted if case.solution is None]:
        result = sbb.solve(instance, sbb.Options(workers=1, split=split, proof=tmp_path / "proof"))
        assert result.status == "infeasible"
        assert checked(to_document(instance), (tmp_path / "proof").read_bytes()).bound == math.inf


@pytest.mark.parametrize("split", ["periods", "none"])
def test_a_search_with_widened_limits_proves_its_bound(split, tmp_path):
    instance = feeder(miss_mw=1e-9)
    result = sbb.solve(instance, sbb.Options(workers=1, split=split, proof=tmp_path / "proof"))
    assert "widened all limits" in " ".join(result.notes)
    assert_confirms(to_document(instance), (tmp_path / "proof").read_bytes(), result)


def test_a_proof_does_not_change_the_search():
    with_proof = proved("A-curt-4").result
    without = sbb.solve("A-curt-4", sbb.Options(workers=1))
    assert (with_proof.nodes, with_proof.bound) == (without.nodes, without.bound)


def test_workers(tmp_path, monkeypatch, started_workers):
    sent = watch_submissions(monkeypatch, LocalWorkers)
    result = sbb.solve("D-harsh-4", sbb.Options(workers=2, tighten="none", proof=tmp_path / "proof"))
    assert answered(sent) > 1
    assert_confirms(to_document(sbb.read("D-harsh-4")), (tmp_path / "proof").read_bytes(), result)
    assert [path.name for path in tmp_path.iterdir()] == ["proof"]


@pytest.mark.parametrize("split", ["periods", "none"])
def test_a_resumed_run_proves_its_bound_from_the_start(split, tmp_path):
    settings = {"workers": 1, "tighten": "none", "split": split}
    settings |= {"proof": tmp_path / "proof", "checkpoint": tmp_path / "state"}
    document = to_document(sbb.read("D-harsh-4"))
    bounds = []
    for _ in range(2):
        result = sbb.solve("D-harsh-4", sbb.Options(**settings, node_limit=7))
        assert_confirms(document, settings["proof"].read_bytes(), result)
        bounds.append(result.bound)
        with (tmp_path / "state.journal").open("ab") as journal:
            journal.write(b"an entry that a crash cut off")
    assert bounds[0] < bounds[1]


def test_a_users_own_bound_is_refused_before_the_search(tmp_path, monkeypatch):
    @plugins.bound()
    def guess(node):
        return 0.0

    monkeypatch.setattr(Engine, "step", lambda *_: pytest.fail("the search started"))
    with pytest.raises(sbb.InputError, match=r"No proof can be saved.*'guess'"):
        sbb.solve("D-curt-4", sbb.Options(plugins=[guess], relaxation="guess", proof=tmp_path / "proof"))
    assert not list(tmp_path.iterdir())


def test_an_unrecorded_inference_gives_no_proof_and_says_so(tmp_path, monkeypatch):
    monkeypatch.setattr(Recorder, "hear", lambda *_: None)
    result = sbb.solve("D-curt-4", sbb.Options(workers=1, proof=tmp_path / "proof"))
    assert result.status == "optimal"
    assert "No proof was saved" in result.notes[-1]
    assert not list(tmp_path.iterdir())


def test_the_commands(command):
    assert command("solve", "D-curt-4", "--workers", 1, "--proof", "d.proof", "-o", "d.json", "-q").code == 0
    done = command("verify", "D-curt-4", "d.proof", "--json")
    bound = json.loads(Path("d.json").read_text())["bound"]
    assert (done.code, json.loads(done.out)) == (0, {"bound": pytest.approx(bound, rel=1e-4), "infeasible": False})
    other = command("verify", "D-harsh-4", "d.proof", "--json")
    assert (other.code, json.loads(other.out)) == (3, {"bound": None, "infeasible": False})
    assert "The proof does not hold: step " in other.err
    assert command("verify", "D-curt-4", "missing.proof").code == 2
    assert command("solve", "D-curt-4", "--proof", "d.json", "-o", "d.json").code == 2


def test_a_copy_of_the_checker_reads_a_stored_proof_of_version_1(tmp_path):
    """Never regenerate these files: later releases must keep confirming these very bytes."""
    shutil.copytree(ROOT / "sbb" / "verify", tmp_path / "verify")
    arguments = [sys.executable, "-E", "verify", STORED / "instance.json", STORED / "instance.proof", "--json"]
    done = subprocess.run(arguments, cwd=tmp_path, capture_output=True, text=True, timeout=60)
    assert (done.returncode, done.stderr) == (0, "")
    assert json.loads(done.stdout) == {"bound": pytest.approx(328.872, abs=1e-3), "infeasible": False}


def test_the_checker_imports_only_the_standard_library_numpy_and_scipy():
    imported = set()
    for path in (ROOT / "sbb" / "verify").glob("*.py"):
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.Import):
                imported |= {alias.name for alias in node.names}
            elif isinstance(node, ast.ImportFrom) and node.level != 1:
                imported.add(node.module or "..")
    assert {name.split(".")[0] for name in imported} - sys.stdlib_module_names == {"numpy", "scipy"}
