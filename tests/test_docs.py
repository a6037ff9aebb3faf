"""Runs the examples of the README and of every page under docs/.

A page's `python`, `sh` and `console` blocks run in order, in one scratch folder that holds examples/. To leave out
a block that is slow or needs outside files, put `<!-- not run: the reason -->` on the line above it.
"""

import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).resolve().parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
BLOCK = re.compile(r"(<!-- not run\b[^>]*-->\s*)?^```(\w*)[ \w]*\n(.*?)^```$", re.MULTILINE | re.DOTALL)
# .ci/run covers installing and testing, and benchmarks are long by nature.
RUN_ELSEWHERE = re.compile(r"pip install|pytest|\.ci/run|benchmarks[/.]")


def examples(text):
    for skipped, language, code in BLOCK.findall(text):
        if language == "console":
            code = "\n".join(re.findall(r"^\$ ((?:.*\\\n)*.*)", code, re.MULTILINE))
        if not skipped and language == "python":
            yield "python", code
        elif not skipped and language in ("sh", "bash", "shell", "console") and not RUN_ELSEWHERE.search(code):
            yield "sh", code


def test_blocks_are_told_apart():
    page = (
        "```text\nsbb\n```\n\n```python\nx = 1\n```\n\n<!-- not run: slow -->\n```sh\nsleep 99\n```\n\n"
        "```console\n$ sbb solve \\\n  A\noutput\n```\n\n```sh\npip install .\n```\n"
    )
    assert list(examples(page)) == [("python", "x = 1\n"), ("sh", "sbb solve \\\n  A")]


@pytest.mark.parametrize(
    "page", [page for page in PAGES if any(examples(page.read_text(encoding="utf-8")))], ids=lambda page: page.name
)
def test_examples_run(page, tmp_path, monkeypatch):
    shutil.copytree(ROOT / "examples", tmp_path / "examples")
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("PATH", str(Path(sys.executable).parent), prepend=os.pathsep)
    namespace = {"__name__": "__main__"}
    for language, code in examples(page.read_text(encoding="utf-8")):
        if language == "python":
            exec(compile(code, f"an example in {page.name}", "exec"), namespace)
            continue
        if shutil.which("bash") is None:
            pytest.skip("the shell examples need bash")
        script = ["bash", "-euo", "pipefail", "-c", code.replace(".venv/bin/", "")]
        done = subprocess.run(script, capture_output=True, text=True, timeout=300)
        assert done.returncode == 0, f"{code}\n{done.stdout}\n{done.stderr}"


def anchors(page):
    """What GitHub makes of the page's headings."""
    headings = re.findall(r"^#+ (.*)", BLOCK.sub("", page.read_text(encoding="utf-8")), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


def leads_somewhere(page, link):
    path, _, anchor = link.partition("#")
    target = page.parent / path if path else page
    return target.exists() and (not anchor or anchor in anchors(target))


@pytest.mark.parametrize("page", [*PAGES, ROOT / "CHANGELOG.md"], ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    prose = re.sub(r"`[^`\n]*`", "", BLOCK.sub("", page.read_text(encoding="utf-8")))
    links = re.findall(r"\]\((?!https?:)([^)\s]+)", prose)
    assert [link for link in links if not leads_somewhere(page, link)] == []
