"""What the tests and benchmarks judge results by: best known costs, and a checker that shares no code with sbb.

A best known cost belongs to a feasible point. A solver may beat it, but no valid bound exceeds it.
"""

import json
from functools import cache
from pathlib import Path

CHECKER = Path(__file__).with_name("check_result.py")


@cache
def costs(group):
    """By name, the costs in one group of costs.json, such as "instances". The file gives each group's source."""
    return json.loads(Path(__file__).with_name("costs.json").read_text())[group]["cost"]
