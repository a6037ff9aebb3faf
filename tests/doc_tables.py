"""The docs' tables of parts, made from the registry. `python -m tests.doc_tables` writes them into their page."""

import re
from pathlib import Path

from sbb.registry import SHIPPED

PAGE = Path(__file__).resolve().parents[1] / "docs" / "relaxations.md"
TABLE = re.compile(r"(<!-- table: ([\w ]+) -->\n)(?:\|.*\n)*")
BRANCHES_ON = {
    "flow": "|V|², P, Q",
    "voltage": "e, f",
    "flow if radial": "|V|², P, Q if radial, else e, f",
    "flow and angle": "|V|², P, Q, angles",
}


def tables():
    """By title, the headings and then the rows."""
    relaxations = SHIPPED.relaxations.values()

    def listed(parts):
        return "all" if len(parts) == len(relaxations) else ", ".join(f"`{part.name}`" for part in parts)

    def served(backend):
        return listed([part for part in relaxations if part.cone in backend.cones])

    def having(family, field):
        return listed([part for part in relaxations if family.name in getattr(part, field)])

    return {
        "relaxations": [
            ("`--relaxation`", "Program", "Branches on, with `--branch-on auto`"),
            *((f"`{p.name}`", p.summary, BRANCHES_ON[p.branches_on]) for p in relaxations),
        ],
        "cuts": [
            ("`--cuts`", "Inequalities", "Admitted by", "Usual in"),
            *(
                (f"`{part.name}`", part.summary, having(part, "admitted_cuts"), having(part, "usual_cuts"))
                for part in SHIPPED.cut_families.values()
            ),
        ],
        "tightenings": [
            ("`--tighten`", "How boxes are narrowed", "Default `--branching`"),
            *((f"`{part.name}`", part.summary, f"`{part.branching}`") for part in SHIPPED.tightenings.values()),
        ],
        "branching rules": [
            ("`--branching`", "What is split"),
            *((f"`{part.name}`", part.summary) for part in SHIPPED.branching_rules.values()),
        ],
        "node selections": [
            ("`--node-selection`", "What comes next"),
            *((f"`{part.name}`", part.summary) for part in SHIPPED.node_selections.values()),
        ],
        "back ends": [
            ("`--backend`", "Serves", "Notes"),
            *((f"`{part.name}`", served(part), part.summary) for part in SHIPPED.backends.values()),
        ],
    }


def markdown(table):
    lines = ["| " + " | ".join(cell.replace("|", r"\|") for cell in row) + " |\n" for row in table]
    return "".join([lines[0], "|---" * len(table[0]) + "|\n", *lines[1:]])


def refreshed(text):
    return TABLE.sub(lambda found: found[1] + markdown(tables()[found[2]]), text)


if __name__ == "__main__":
    PAGE.write_text(refreshed(PAGE.read_text(encoding="utf-8")), encoding="utf-8")
