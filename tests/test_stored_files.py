"""Files that release f4b2392 wrote still open whole. Never regenerate them: later releases must read these bytes."""

import json
import shutil
from pathlib import Path

import pytest

import sbb
from instances.formulation import Formulation
from instances.readers.json_format import to_document
from sbb.decomposition.outer_tree import SplitSearch
from sbb.experiments.regression.baseline import Baseline
from sbb.runtime.checkpoint import records
from sbb.runtime.checkpoint.keeper import Keeper
from sbb.search.dispatcher import Dispatcher
from sbb.search.executor import NoWorkers
from sbb.search.toolkit import Job, Toolkit

RELEASED = Path(__file__).with_name("fixtures") / "f4b2392"


def stored(name):
    return json.loads((RELEASED / name).read_text())


def holds_all_of(new, old):
    """A later release may add fields, but must keep every one that the file has."""
    if isinstance(old, dict):
        return all(key in new and holds_all_of(new[key], value) for key, value in old.items())
    if isinstance(old, list):
        return len(new) == len(old) and all(map(holds_all_of, new, old))
    return new == old


def test_the_instance_keeps_every_field_and_its_free_storage_losses():
    expected = stored("instance.json") | {"version": 3}
    expected["objective"]["storage_loss_price"] = 0
    assert to_document(sbb.read(RELEASED / "instance.json")) == expected


def test_the_result_keeps_every_field_and_passes_the_check(tmp_path):
    result = sbb.Result.load(RELEASED / "result.json")
    result.save(tmp_path / "again.json")
    assert holds_all_of(json.loads((tmp_path / "again.json").read_text()), stored("result.json"))
    assert sbb.check(RELEASED / "instance.json", result).passed
    result.write_report(tmp_path / "report.html")
    assert "released" in (tmp_path / "report.html").read_text()


def test_the_baseline_keeps_every_run(tmp_path):
    Baseline.load(RELEASED / "baseline.json").save(tmp_path / "again.json")
    assert holds_all_of(json.loads((tmp_path / "again.json").read_text()), stored("baseline.json"))


@pytest.mark.parametrize("name", ["periods", "none", "periods-1000-mva", "none-1000-mva"])
def test_a_checkpoint_resumes_from_its_open_nodes(name, tmp_path):
    path = Path(shutil.copy(RELEASED / f"checkpoint-{name}.json", tmp_path))
    saved, optimum = json.loads(path.read_text())["content"], stored("result.json")["objective"]

    def resume(**changes):
        options = sbb.Options(workers=1, checkpoint=path, **saved["settings"] | changes)
        return sbb.solve(sbb.read(saved["instance"]), options)

    assert resume(time_limit=0).bound == pytest.approx(saved["bound"])
    resaved = json.loads(path.read_text())["content"]
    assert sorted(resaved["tree"]["depths"]) == sorted(saved["tree"]["depths"]) != []
    finished = resume(tighten="cutoff", gap=1e-3)
    assert finished.status == "optimal"
    assert finished.bound <= optimum * (1 + 1e-7)
    assert finished.objective == pytest.approx(optimum, rel=1e-3)


@pytest.mark.parametrize("name", ["periods", "periods-1000-mva"])
def test_the_cuts_of_a_checkpoint_with_storage_still_prove_its_bounds(name, tmp_path):
    path = Path(shutil.copy(RELEASED / f"checkpoint-{name}.json", tmp_path))
    saved = json.loads(path.read_text())["content"]
    instance = sbb.read(saved["instance"])
    toolkit = Toolkit(Job(Formulation(instance), sbb.Options(**saved["settings"])))
    horizon = SplitSearch(Dispatcher(toolkit, NoWorkers()), None)
    Keeper(path, horizon, toolkit).resume(records.read(path))
    decomposition = horizon.relaxation
    for node in horizon.search.open:
        assert decomposition.cut_master.bound(node.box)[0] >= node.bound * (1 - 1e-6)
    for period, pool in enumerate(decomposition.master.pools):
        problem = toolkit.tree(period).problem
        assert pool.columns and max(problem.violation(column.point) for column in pool.columns) < 1e-6
        for cut in decomposition.cut_master.cuts[period]:
            assert cut.value <= pool.cheapest(cut.charges, cut.box)[0] + 1e-6
