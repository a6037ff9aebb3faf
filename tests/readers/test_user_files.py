"""Ordinary users' files, each through the command line with the arguments that expected.json gives it."""

import html
import json
import re
from pathlib import Path

import pytest

from sbb import cli

FOLDER = Path(__file__).resolve().parents[1] / "data" / "user-files"
EXPECTED = json.loads((FOLDER / "expected.json").read_text())


@pytest.mark.parametrize("entry", EXPECTED)
def test_entry_holds(entry, tmp_path, monkeypatch, capsys):
    expected = EXPECTED[entry]
    source = entry.partition(":")[0]
    if b"pandapowerNet" in (FOLDER / source).read_bytes():
        pytest.importorskip("pandapower")
    monkeypatch.chdir(FOLDER)
    output = tmp_path / "result.json"
    page = tmp_path / "report.html"
    code = cli.run(["solve", source, *expected["args"], "--workers", "1", "-o", str(output), "--report", str(page)])
    out, log = capsys.readouterr()
    if code == cli.BAD_INPUT:
        assert any(word in log for word in expected.get("refuses", ())), log
        assert re.search(expected.get("says", ""), log, re.IGNORECASE)
        return
    assert code == 0, log
    result = json.loads(output.read_text())
    assert result["status"] == expected.get("status", "optimal")
    if "objective" in expected:
        assert result["objective"] == pytest.approx(expected["objective"], rel=1e-5)
    if "says" in expected:
        notes = "\n".join(line for line in log.splitlines() if line.startswith("Note:"))
        assert re.search(expected["says"], notes + out, re.IGNORECASE)
        prose = html.unescape(page.read_text())
        assert all(note in prose for note in result["notes"])
