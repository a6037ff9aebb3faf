from pathlib import Path
from types import SimpleNamespace

import pytest

import sbb


@pytest.fixture(scope="session")
def two_periods():
    """A feeder of three buses with a flexible load, and its optimal cost."""
    instance = sbb.read(Path(__file__).with_name("two-periods.json"))
    result = sbb.solve(instance, sbb.Options(workers=1, gap=1e-6))
    assert result.status == "optimal"
    return SimpleNamespace(instance=instance, objective=result.objective)
