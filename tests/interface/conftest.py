import json
from pathlib import Path
from types import SimpleNamespace

import pytest

import sbb
from sbb import cli

FIXTURES = Path(__file__).resolve().parents[1] / "fixtures"


@pytest.fixture(scope="session")
def stored():
    """Files of format version 1. Never regenerate them: later releases must keep opening these very bytes."""
    return SimpleNamespace(
        instance=FIXTURES / "instance-v1.json",
        result=FIXTURES / "result-v1.json",
        infeasible=FIXTURES / "result-v1-infeasible.json",
    )


@pytest.fixture
def command(capsys, tmp_path, monkeypatch):
    """Runs the command line in this process, in a scratch folder."""
    monkeypatch.chdir(tmp_path)

    def run(*arguments):
        code = cli.run([str(argument) for argument in arguments])
        out, err = capsys.readouterr()
        return SimpleNamespace(code=code, out=out, err=err, prose=" ".join(out.split()))

    return run


@pytest.fixture
def edited(stored, tmp_path):
    """Writes the stored result after a change to its document."""

    def write(change):
        document = json.loads(stored.result.read_bytes())
        change(document)
        (path := tmp_path / "edited.json").write_text(json.dumps(document))
        return path

    return write


@pytest.fixture
def no_search(monkeypatch):
    def fail(*_, **__):
        pytest.fail("the search started")

    monkeypatch.setattr("sbb.runtime.driver.run_search", fail)


@pytest.fixture(scope="session")
def solved():
    return sbb.solve("D-curt-4", sbb.Options(workers=1))
