"""Files that 0edb606 wrote still open whole. Never regenerate them: later releases must read these bytes."""

import json
import shutil
from pathlib import Path

import pytest

import sbb
from instances.readers.json_format import to_document
from sbb.experiments.comparison.ledger import Ledger
from tests.test_stored_files import holds_all_of
from tests.verify.proofs import checked

RELEASED = Path(__file__).with_name("fixtures") / "0edb606"
INSTANCE = RELEASED / "instance.json"


def stored(name):
    return json.loads((RELEASED / name).read_text())


def test_the_instance_keeps_every_field():
    assert holds_all_of(to_document(sbb.read(INSTANCE)) | {"version": 2}, stored("instance.json"))


def test_the_result_keeps_every_field_and_passes_the_check(tmp_path):
    result = sbb.Result.load(RELEASED / "result.json")
    result.save(tmp_path / "again.json")
    assert holds_all_of(json.loads((tmp_path / "again.json").read_text()), stored("result.json"))
    assert sbb.check(INSTANCE, result).passed
    assert sbb.check(result.to_instance(), result).passed
    result.write_report(tmp_path / "report.html")
    assert "released" in (tmp_path / "report.html").read_text()


def test_the_hosting_result_opens_and_passes_the_check(tmp_path):
    result = sbb.Result.load(RELEASED / "hosting.json")
    result.save(tmp_path / "again.json")
    assert holds_all_of(json.loads((tmp_path / "again.json").read_text()), stored("hosting.json"))
    assert (result.hosting_mw, result.existing) == (stored("hosting.json")["hosting_mw"], "flexible")
    assert sbb.check(result.to_instance(), result).cost == pytest.approx(-stored("hosting.json")["hosting_mw"])
    assert sbb.check(result.to_instance(), result).passed


@pytest.mark.parametrize("document", [stored("instance.json"), to_document(sbb.read(INSTANCE))], ids=["as is", "read"])
def test_the_proof_still_holds(document):
    result = stored("result.json")
    assert result["bound"] <= checked(document, (RELEASED / "instance.proof").read_bytes()).bound <= result["objective"]


@pytest.mark.parametrize("split", ["periods", "none"])
def test_a_checkpoint_with_its_journal_resumes_to_a_proof(split, tmp_path):
    path = Path(shutil.copy(RELEASED / f"checkpoint-{split}.json", tmp_path))
    shutil.copy(RELEASED / f"{path.name}.journal", tmp_path)
    saved, optimum = stored(path.name)["content"], stored("result.json")["objective"]

    def resume(**changes):
        options = sbb.Options(workers=1, checkpoint=path, proof=tmp_path / "proof", **saved["settings"] | changes)
        result = sbb.solve(INSTANCE, options)
        return result, checked(stored("instance.json"), (tmp_path / "proof").read_bytes()).bound

    result, proved = resume(time_limit=0)
    assert result.bound == pytest.approx(saved["bound"])
    assert proved >= saved["bound"] * (1 - 1e-6)
    result, proved = resume(tighten="cutoff")
    assert result.status == "optimal"
    assert optimum * (1 - 1.1e-3) <= proved <= optimum


def test_a_comparison_keeps_every_saved_run(tmp_path):
    path = Path(shutil.copy(RELEASED / "comparison-runs.json", tmp_path))
    ledger = Ledger(path)
    assert path.read_bytes() == (RELEASED / path.name).read_bytes()
    ended = [entry for entry in map(json.loads, path.read_text().splitlines()) if entry.get("trial")]
    assert len(ended) == 4
    for entry in ended:
        assert holds_all_of(json.loads(ledger.finished(entry["key"]).model_dump_json()), entry["trial"])


def test_a_checkpoint_fits_an_instance_only_at_the_price_that_its_storage_paid(tmp_path):
    path = Path(shutil.copy(RELEASED / "checkpoint-none.json", tmp_path))
    shutil.copy(RELEASED / f"{path.name}.journal", tmp_path)
    options = sbb.Options(workers=1, checkpoint=path, time_limit=0, **stored(path.name)["content"]["settings"])
    newer = stored("instance.json") | {"version": 3}
    with pytest.raises(sbb.InputError, match="another instance"):
        sbb.solve(sbb.read(newer), options)
    resumed = sbb.solve(sbb.read(newer, storage_loss_price=[0, 0, 0]), options)
    assert resumed.bound == pytest.approx(stored(path.name)["content"]["bound"])
