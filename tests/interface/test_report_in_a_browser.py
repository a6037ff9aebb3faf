import json
import subprocess
import sys
from pathlib import Path

import pytest

import sbb
from tests.interface.test_report import HOSTILE

EXAMPLES = Path(__file__).resolve().parents[2] / "examples"
LOOK = """(() => {
  const all = (selector) => [...document.querySelectorAll(selector)];
  const shown = (selector) => all(selector).filter((own) => own.getBoundingClientRect().bottom <= innerHeight);
  const colours = () => all(".map [data-levels]").map((mark) => mark.getAttribute("class")).join();
  const before = colours();
  for (const slider of all("#period")) {
    slider.value = 1;
    slider.dispatchEvent(new Event("input"));
  }
  return {
    first_screen: shown("h1, header .verdict, .actions li b").map((own) => own.textContent),
    overflows: document.documentElement.scrollWidth > innerWidth,
    images: all("img").length,
    period: all("#period-name").map((own) => own.textContent),
    recoloured: colours() !== before,
  };
})()"""


@pytest.fixture(scope="module")
def visits(tmp_path_factory):
    """Of a report with hostile names, and of a page that does all that a report must not."""
    folder = tmp_path_factory.mktemp("browser")
    day = sbb.read(EXAMPLES / "feeder.m", profiles=EXAMPLES / "day.xlsx")
    labels = [f"{HOSTILE} {k}" for k in range(day.periods)]
    names = {"loads": {"load32": {"name": HOSTILE}}, "buses": {33: {"name": HOSTILE}}}
    result = sbb.solve(day.changed(period_labels=labels, **names), sbb.Options(workers=1, gap=1e-2))
    result.write_report(folder / "report.html")
    (folder / "bad.html").write_text("<img src=logo.png onerror='alert(1)'><script>missing()</script>")
    (folder / "look.js").write_text(LOOK)
    files = [folder / name for name in ("look.js", "report.html", "bad.html")]
    command = [sys.executable, Path(__file__).with_name("browser.py"), *files]
    done = subprocess.run(command, capture_output=True, text=True, timeout=180)
    assert done.returncode == 0, f"Chromium did not run; docs/install.md lists the libraries it needs.\n{done.stderr}"
    return json.loads(done.stdout)


@pytest.mark.parametrize("screen", ["desktop", "phone"])
def test_the_report_opens_on_its_decisions_and_keeps_to_itself(visits, screen):
    visit = visits[0][screen]
    assert visit["loaded"] and visit["console"] == []
    assert [url.rpartition("/")[2] for url in visit["requests"] if not url.startswith("data:")] == ["report.html"]
    headline, saving, first_action, *_ = visit["found"]["first_screen"]
    assert headline.startswith("Activate 1 contract and curtail")
    assert saving.startswith("Doing nothing is infeasible.")
    assert first_action.startswith(f"load32 ({HOSTILE})")
    assert not visit["found"]["overflows"] and not visit["found"]["images"]
    assert visit["found"]["period"] == [f"period 1 ({HOSTILE} 0)"] and visit["found"]["recoloured"]


def test_the_browser_would_notice_errors_and_requests(visits):
    visit = visits[1]["desktop"]
    assert "alert: 1" in visit["console"] and any("missing is not defined" in own for own in visit["console"])
    assert any(url.endswith("logo.png") for url in visit["requests"])
