"""Tap changers. The branches of a group share one position in each period."""

import numpy as np

from instances.devices.steps import add_steps
from instances.formulated.controls.steppers import TapGroup
from instances.formulated.linear_model import LinearModel
from instances.formulated.tags import Owner
from instances.schema.setting import branch_ids, tap_groups


def add_tap_changers(model: LinearModel) -> None:
    setting = model.setting
    names = branch_ids(setting)
    rebase = model.base / setting.base_mva
    for members in tap_groups(setting):
        changer = setting.branches[members[0]].tap_changer
        assert changer
        choices = [setting.branches[member].at_each_position() for member in members]
        r, x, g, b, ratio, shift = (
            np.array([[getattr(choice, field) for choice in own] for own in choices])
            for field in ("r", "x", "g", "b", "tap", "shift_deg")
        )
        group = TapGroup(
            **add_steps(model, Owner("tap changer", names[members[0]]), changer, len(changer.positions)),
            branches=np.array(members),
            z=(r + 1j * x) * rebase,
            charging=(g + 1j * b) / 2 / rebase,
            ratio=ratio,
            turn=np.exp(1j * np.radians(shift)),
        )
        model.steppers.append(group)
