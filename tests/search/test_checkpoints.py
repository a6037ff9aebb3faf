import json
import shutil
import sys
from pathlib import Path

import pytest

import sbb
from instances.formulation import Formulation
from sbb.experiments.regression.ration import Ration
from sbb.runtime.checkpoint import keeper
from sbb.runtime.driver import run_search
from tests.search.processes import PATIENCE, solving

FIXTURES = Path(__file__).resolve().parents[1] / "fixtures"
CASE = "A-curt-4"
# Saves after every round, and dies just before it would put the given save in place.
DYING = """
import os, sys, itertools, sbb.cli, sbb.runtime.checkpoint.keeper as keeper
keeper.SHORTEST_PAUSE = keeper.PAUSE_PER_SAVE = 0
saves, replace = itertools.count(1), os.replace
os.replace = lambda *paths: os.kill(os.getpid(), 9) if next(saves) == {} else replace(*paths)
sbb.cli.main()
"""


@pytest.fixture(scope="module")
def unbroken():
    return sbb.solve(CASE, sbb.Options(workers=1))


@pytest.fixture
def path(tmp_path):
    return tmp_path / "search.checkpoint"


def solve(path, source=CASE, **settings):
    return sbb.solve(source, sbb.Options(workers=1, checkpoint=path, **settings))


def require_same_optimum(result, unbroken):
    assert result.status == "optimal"
    assert result.bound <= unbroken.objective and unbroken.bound <= result.objective


@pytest.mark.skipif(sys.platform == "win32", reason="needs SIGKILL")
@pytest.mark.parametrize("save", [1, 12])
def test_killed_in_the_middle_of_a_save(save, path, unbroken):
    with solving(CASE, "--workers", 1, "--checkpoint", path, program=("-c", DYING.format(save))) as process:
        process.communicate(timeout=PATIENCE)
    assert (process.returncode, path.exists()) == (-9, save > 1)
    require_same_optimum(solve(path), unbroken)


@pytest.mark.parametrize(("split", "gap"), [("periods", 1e-4), ("none", 0.02)])
def test_stopped_again_and_again(split, gap, path, unbroken):
    formulation, bounds = Formulation(sbb.read(CASE)), []
    options = sbb.Options(workers=1, checkpoint=path, split=split, gap=gap)
    for looks in range(2, 1000, 4):
        outcome = run_search(formulation, options, deadline=Ration(looks))
        bounds.append(outcome.final.bound)
        if outcome.status == "optimal":
            break
    assert outcome.status == "optimal" and len(bounds) > 2
    assert bounds == sorted(bounds) and bounds[-1] <= unbroken.objective


def test_a_finished_search_needs_no_more_nodes(path, unbroken):
    first, again = solve(path), solve(path)
    assert first.nodes > 0 == again.nodes
    require_same_optimum(again, unbroken)


@pytest.mark.parametrize(
    "first", [{"gap": 0.05}, {"gap": 0.05, "split": "none"}, {"branch_on": "binaries", "gap": 0.01}]
)
def test_stricter_settings_reopen_the_search(first, path, unbroken):
    assert solve(path, node_limit=200, **first).gap > 1e-4
    require_same_optimum(solve(path), unbroken)


def test_a_proof_of_infeasibility_is_kept(path):
    instance = sbb.Result.load(FIXTURES / "result-v1-infeasible.json").to_instance()
    assert solve(path, instance).status == solve(path, instance).status == "infeasible"


@pytest.mark.parametrize("split", ["periods", "none"])
def test_format_version_1(split, path):
    """Never regenerate these files: later releases must keep resuming from these very bytes."""
    shutil.copy(FIXTURES / f"checkpoint-v1-{split}.json", path)
    saved = json.loads(path.read_bytes())["content"]
    instance, settings = sbb.read(saved["instance"]), saved["settings"]
    at_once = solve(path, instance, time_limit=0, **settings)
    assert at_once.bound == pytest.approx(saved["bound"]) and at_once.objective is not None
    resaved = json.loads(path.read_bytes())["content"]
    assert resaved["tree"]["depths"] == saved["tree"]["depths"] != []
    require_same_optimum(solve(path, instance, **settings), sbb.solve(instance, sbb.Options(workers=1)))


def _with(**changes):
    return lambda text: json.dumps(json.loads(text) | changes).encode()


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda text: text[: len(text) // 2], "is damaged"),
        (lambda text: text.replace(b'"bound": ', b'"bound": 1', 1), "is damaged"),
        (_with(sha256="0"), "checksum does not match"),
        (_with(version=4), "format version 4.*upgrade"),
        (_with(format="sbb-result"), "is not a checkpoint"),
        (lambda _: b"", "is not a checkpoint"),
        (lambda _: b"\x80\x04my notes", "is not a checkpoint"),
    ],
)
def test_a_damaged_file_is_refused_and_kept(damage, message, path):
    solve(path, "D-curt-4")
    path.write_bytes(damaged := damage(path.read_bytes()))
    with pytest.raises(sbb.InputError, match=message):
        solve(path, "D-curt-4")
    assert path.read_bytes() == damaged


def test_another_instance_is_refused_even_under_the_same_name(path):
    instance = sbb.read("D-curt-4")
    solve(path, instance)
    saved = path.read_bytes()
    with pytest.raises(sbb.InputError, match="belongs to another instance"):
        solve(path, instance.model_copy(update={"period_hours": instance.period_hours / 2}))
    assert path.read_bytes() == saved
    assert solve(path, instance.model_copy(update={"name": "renamed"})).nodes == 0


def test_a_failed_save_does_not_end_the_search(path, monkeypatch, caplog):
    def refuse(*_):
        raise sbb.InputError("No space left on device.")

    monkeypatch.setattr(keeper.records, "write", refuse)
    assert solve(path, "D-curt-4").status == "optimal"
    assert "was not saved" in caplog.text


def test_a_resumed_run_does_not_report_the_first_runs_root(path):
    assert solve(path, relaxation="nfr", tighten="none", node_limit=1).root is not None
    assert solve(path).root is None
