from dataclasses import replace

import pytest

from relaxations.branch_flow import cuts
from tests.interface.conftest import command  # noqa: F401


@pytest.fixture
def deep_loss_caps(monkeypatch):
    """Plants an invalid cut: each loss cap moves inwards by 1e-4 per unit."""
    sound = cuts.loss_caps

    def invalid(*arguments):
        rows = sound(*arguments)

        def patch(box):
            coefficients, offset = rows.patch(box)
            return coefficients, offset - 1e-4

        return replace(rows, patch=patch)

    monkeypatch.setattr(cuts, "loss_caps", invalid)
