"""No resume, failure or second run may cost a checkpoint its proof, and no earlier proof may pass for a new one."""

import errno
import os
import shutil
import stat
import sys
from contextlib import contextmanager
from pathlib import Path

import pytest

import sbb
from instances.readers.json_format import to_document
from sbb import plugins
from sbb.runtime.checkpoint import keeper, records
from sbb.runtime.lock import exclusive_use
from sbb.runtime.proof import destination, journal
from sbb.runtime.workers.local import LocalWorkers
from tests.search.processes import ENDLESS, solving, wait_until
from tests.search.test_parallel import answered, started_workers, watch_submissions  # noqa: F401
from tests.verify.test_replay import assert_confirms

CASE = "A-harsh-4"  # without tightening, it stays open for hundreds of nodes
SMALL = "D-harsh-4"  # its bound rises within a few
RELEASED = Path(__file__).resolve().parents[1] / "fixtures" / "0edb606"
STATE, JOURNAL, PROOF = Path("state"), Path("state.journal"), Path("proof")


@pytest.fixture(autouse=True)
def own_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def solve(source=CASE, callback=None, **changes):
    settings = {"workers": 1, "tighten": "none", "node_limit": 7, "checkpoint": STATE, "proof": PROOF}
    return sbb.solve(source, sbb.Options(**settings | changes), callback=callback)


def assert_proved(result, source=CASE):
    assert_confirms(to_document(sbb.read(source)), PROOF.read_bytes(), result)


@contextmanager
def full_disk(size):
    """No file can grow beyond that size. The block gets a function that makes room again."""
    resource = pytest.importorskip("resource")
    usual = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, usual[1]))
    try:
        yield lambda: resource.setrlimit(resource.RLIMIT_FSIZE, usual)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, usual)


@pytest.mark.parametrize("split", ["periods", "none"])
def test_a_resume_that_asks_for_no_proof_keeps_the_journal_up(split):
    first, second = solve(SMALL, split=split), solve(SMALL, split=split, proof=None)
    assert second.bound > first.bound
    assert any("resume with --proof" in note for note in second.notes)
    last = solve(SMALL, split=split, node_limit=1)
    assert last.bound >= second.bound
    assert_proved(last, SMALL)


@pytest.mark.usefixtures("started_workers")
def test_its_workers_keep_the_journal_up_too(monkeypatch):
    sent = watch_submissions(monkeypatch, LocalWorkers)
    solve()
    sent.clear()
    solve(proof=None, workers=2, node_limit=30)
    assert answered(sent) > 1
    assert_proved(solve(node_limit=1))


@pytest.mark.parametrize("split", ["periods", "none"])
def test_so_does_a_resume_from_the_files_of_0edb606(split):
    shutil.copy(RELEASED / f"checkpoint-{split}.json", STATE)
    shutil.copy(RELEASED / f"checkpoint-{split}.json.journal", JOURNAL)
    saved = records.read(STATE)
    instance = sbb.read(saved.instance)
    solve(instance, proof=None, node_limit=2, **saved.settings)
    assert_proved(solve(instance, node_limit=1, **saved.settings), instance)


@pytest.mark.parametrize("cause", ["a missing journal", "a plugin"])
def test_a_resume_that_cannot_keep_the_journal_up_saves_the_last_provable_state(cause, caplog):
    @plugins.bound()
    def guess(node):
        return 0.0

    solve()
    if cause == "a plugin":
        solve(proof=None, plugins=[guess], relaxation="guess", node_limit=1)
    else:
        JOURNAL.rename("elsewhere")
        with pytest.raises(sbb.InputError, match="journal is missing"):
            solve()
        solve(proof=None)
        Path("elsewhere").rename(JOURNAL)
    assert "state.provable-1" in caplog.text
    with pytest.raises(sbb.InputError, match="kept no proof"):
        solve()
    Path("state.provable-1").replace(STATE)
    assert_proved(solve())


@pytest.mark.parametrize("backlog", [journal.LARGEST_BACKLOG, journal.BUFFER])
def test_a_full_disk_leaves_the_last_checkpoint_that_has_a_proof(backlog, monkeypatch):
    monkeypatch.setattr(journal, "LARGEST_BACKLOG", backlog)
    solve()
    mark, earlier = records.read(STATE).journal, PROOF.read_bytes()
    assert 2 * STATE.stat().st_size < JOURNAL.stat().st_size  # so that a checkpoint would still fit
    with full_disk(JOURNAL.stat().st_size + 100):
        result = solve(node_limit=20)
    [note] = [note for note in result.notes if "No proof was saved" in note]
    assert "state.journal could not be written" in note and "proof.earlier-1" in note
    assert not PROOF.exists() and Path("proof.earlier-1").read_bytes() == earlier
    assert records.read(STATE).journal == mark
    assert_proved(solve())


def test_a_disk_that_is_full_for_a_while_costs_nothing(monkeypatch, caplog):
    monkeypatch.setattr(keeper, "SHORTEST_PAUSE", 0)
    monkeypatch.setattr(keeper, "PAUSE_PER_SAVE", 0)
    solve()
    with full_disk(JOURNAL.stat().st_size + 100) as make_room:
        result = solve(node_limit=20, callback=lambda _: "not saved" in caplog.text and make_room())
    assert "not saved" in caplog.text
    assert_proved(result)
    assert records.read(STATE).bound == pytest.approx(result.bound)


def test_a_proof_that_cannot_be_written_is_made_by_the_next_run(monkeypatch):
    def refuse(*_):
        raise sbb.InputError(os.strerror(errno.ENOSPC))

    solve()
    with monkeypatch.context() as patch:
        patch.setattr(destination, "write_atomically", refuse)
        solve()
    assert not PROOF.exists()
    assert_proved(solve(node_limit=1))


def test_a_run_that_ends_before_its_search_leaves_no_earlier_proof_in_place(monkeypatch):
    def interrupt(*_):
        raise KeyboardInterrupt

    solve(checkpoint=None)
    monkeypatch.setattr("sbb.solving._set_up", interrupt)
    assert any("proof.earlier-1" in note for note in solve(checkpoint=None).notes)
    assert os.listdir() == ["proof.earlier-1"]


@pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX permissions")
def test_a_new_proof_replaces_the_earlier_one_and_keeps_its_permissions():
    solve(checkpoint=None, node_limit=1)
    PROOF.chmod(0o600)
    assert_proved(solve(checkpoint=None))
    assert os.listdir() == ["proof"] and stat.S_IMODE(PROOF.stat().st_mode) == 0o600


def test_no_output_may_replace_the_journal():
    with pytest.raises(sbb.InputError, match="checkpoint's journal"):
        solve(proof=JOURNAL)
    with solving(CASE, "--checkpoint", STATE, "-o", JOURNAL) as process:
        assert b"two outputs" in process.communicate()[1]


def test_a_second_run_is_refused_until_the_first_is_killed():
    solve(checkpoint=None, node_limit=1)
    again = {"source": ENDLESS[0], "split": "none", "node_limit": 1}
    with solving(*ENDLESS, "--workers", 1, "--checkpoint", STATE, "--proof", PROOF):
        wait_until(STATE.exists)
        for spelling in (STATE, STATE.resolve()):
            with pytest.raises(sbb.InputError, match="in use by another run"):
                solve(**again, checkpoint=spelling)
    assert not PROOF.exists()
    assert_proved(solve(**again), ENDLESS[0])


def test_a_second_comparison_is_refused():
    options = sbb.Options(workers=1, checkpoint="state.json", node_limit=1)
    sbb.compare(["D-curt-4"], relaxations=["soc"], options=options)
    [ledger] = Path().glob("*runs*.json")
    with exclusive_use(ledger), pytest.raises(sbb.InputError, match="in use by another run"):
        sbb.compare(["D-curt-4"], relaxations=["soc"], options=options)
