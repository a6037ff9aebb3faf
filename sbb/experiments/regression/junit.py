"""The suite's verdicts as JUnit XML, which CI services display."""

from collections.abc import Sequence
from dataclasses import dataclass
from xml.etree.ElementTree import Element, SubElement, indent, tostring

from sbb.output.phrases import printable


@dataclass(frozen=True)
class Verdict:
    group: str  # "baseline", "drift" or "random"
    name: str
    seconds: float  # of CPU
    faults: Sequence[str] = ()
    warnings: Sequence[str] = ()  # they fail nothing

    def __str__(self) -> str:
        return f"{self.name}: {self.cause}"

    @property
    def cause(self) -> str:
        return self.faults[0].splitlines()[-1] if self.faults else "passed"  # a traceback ends with its cause


def junit_xml(verdicts: Sequence[Verdict]) -> bytes:
    root = Element("testsuites", _totals("sbb regress", verdicts))
    for group in dict.fromkeys(verdict.group for verdict in verdicts):
        own = [verdict for verdict in verdicts if verdict.group == group]
        suite = SubElement(root, "testsuite", _totals(group, own))
        for verdict in own:
            name, time = printable(verdict.name), f"{verdict.seconds:.3f}"
            case = SubElement(suite, "testcase", classname=f"regress.{group}", name=name, time=time)
            if verdict.faults:
                SubElement(case, "failure", message=printable(verdict.cause)).text = _text(verdict.faults)
            if verdict.warnings:
                SubElement(case, "system-out").text = _text(verdict.warnings)
    indent(root)
    return tostring(root, encoding="utf-8", xml_declaration=True) + b"\n"


def _totals(name: str, verdicts: Sequence[Verdict]) -> dict[str, str]:
    failures = sum(bool(verdict.faults) for verdict in verdicts)
    seconds = sum(verdict.seconds for verdict in verdicts)
    return {
        "name": name,
        "tests": str(len(verdicts)),
        "failures": str(failures),
        "errors": "0",
        "time": f"{seconds:.3f}",
    }


def _text(paragraphs: Sequence[str]) -> str:
    """XML cannot hold control characters, which a user's names may have."""
    return "\n".join(printable(line) for paragraph in paragraphs for line in paragraph.split("\n"))
