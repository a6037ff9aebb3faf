"""The variables and rows that tap changers and switched shunts share. With the level s[t, j] = 1 above position j:

    s[t, j] ≥ s[t, j + 1]        m[t, j] ≥ |s[t, j] − s[t − 1, j]|        Σ m ≤ max_moves

Counting moves level by level makes the linear relaxation exact for their cost.
"""

from typing import Any

import numpy as np

from instances.formulated.linear_model import WHOLE_HORIZON, LinearModel, Rows, Variables
from instances.formulated.tags import Owner
from instances.schema.control_rules import MoveRules


def add_steps(model: LinearModel, owner: Owner, rules: MoveRules, positions: int) -> dict[str, Any]:
    """Returns the fields of a `Stepper`."""
    periods = np.arange(model.periods)
    limit = {"initial": rules.initial, "max_moves": rules.max_moves, "move_cost": rules.move_cost}
    if positions == 1:
        nothing = np.zeros((model.periods, 0), dtype=np.intp)
        return {"levels": nothing, "moves": nothing} | limit
    level = np.arange(positions - 1)
    lower = np.zeros(len(level))
    upper = np.ones(len(level))
    if rules.initial is not None and rules.max_moves is not None:
        lower[level < rules.initial - rules.max_moves] = 1.0
        upper[level >= rules.initial + rules.max_moves] = 0.0
    limits = np.tile(lower, model.periods), np.tile(upper, model.periods)
    [tag] = model.add_variables(owner, Variables("level", *limits, np.repeat(periods, len(level)), binary=True))
    levels = tag.index.reshape(model.periods, len(level))
    order = [(levels[:, :-1].ravel(), 1.0), (levels[:, 1:].ravel(), -1.0)]
    model.add_rows(owner, Rows("order", order, lower=0.0, periods=np.repeat(periods, len(level[1:]))))

    moves = levels[:0]
    entered = periods[1:] if rules.initial is None else periods  # the periods that a move can lead into
    if len(entered) and (rules.move_cost or rules.max_moves is not None):
        when = np.repeat(entered, len(level))
        [tag] = model.add_variables(owner, Variables("move", 0.0, 1.0, when, shared=True, linear=rules.move_cost))
        moves = tag.index.reshape(len(entered), len(level))
        now = levels[entered].ravel()
        before = levels[entered - 1].reshape(-1, 1)
        follows = (when > 0)[:, None].astype(float)  # the first period follows a constant, not a variable
        start = (when == 0) * np.tile(level < (rules.initial or 0), len(entered)).astype(float)
        model.add_rows(
            owner,
            Rows("move up", [(tag.index, 1.0), (now, -1.0), (before, follows)], lower=-start, periods=when),
            Rows("move down", [(tag.index, 1.0), (now, 1.0), (before, -follows)], lower=start, periods=when),
        )
        if rules.max_moves is not None:
            total = [(tag.index[None, :], 1.0)]
            model.add_rows(owner, Rows("max moves", total, upper=float(rules.max_moves), periods=WHOLE_HORIZON))
    return {"levels": levels, "moves": moves} | limit
