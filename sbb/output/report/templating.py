"""What every page is made with: the templates, their filters, and the one script."""

import base64
import hashlib
from pathlib import Path
from typing import Any

from jinja2 import Environment, FileSystemLoader, StrictUndefined

from sbb.output import phrases, verdict
from sbb.output.report.coarsening import coarsened

TEMPLATES = Path(__file__).parent / "templates"


def template_environment(*folders: Path) -> Environment:
    """Templates in further `folders` can use the report's styles and parts."""
    environment = Environment(
        loader=FileSystemLoader([*folders, TEMPLATES]),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters |= {"amount": phrases.amount, "percent": phrases.percent, "coarsened": coarsened}
    return environment


def fill(template: str, **values: Any) -> str:
    """For the templates that extend base.html."""
    script = (TEMPLATES / "period_slider.js").read_text(encoding="utf-8")
    script_hash = base64.b64encode(hashlib.sha256(script.encode()).digest()).decode()
    shared = {"phrases": phrases, "verdict": verdict, "script": script, "script_hash": script_hash}
    return template_environment().get_template(template).render(**shared, **values)
