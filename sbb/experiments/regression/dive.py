"""Follows one feasible point to the bottom of a tree, ignoring every other node."""

import math
from dataclasses import replace

import numpy as np

from instances.arrays import Floats
from instances.formulated.box import Box
from instances.formulated.problem import Point
from instances.formulation import Formulation
from sbb.experiments.regression.random_networks import Dice
from sbb.experiments.regression.ration import Ration
from sbb.options import Options
from sbb.search.near_miss import despite_near_misses
from sbb.search.toolkit import Job, Toolkit
from sbb.search.trace import Witness
from sbb.search.tree import Node, Search


def dive(formulation: Formulation, options: Options, point: Point, ration: Ration, dice: Dice | None = None) -> None:
    """Raises `TraceError` if a step excludes the point.

    The target lies just above the point's cost, which is the hardest test of whatever a target removes. With `dice`
    the dive starts in a random box; the point may lie on its faces, so it must be feasible up to rounding.
    """
    despite_near_misses(formulation, lambda searched: _dive(searched, options, point, ration, dice))


def _dive(formulation: Formulation, options: Options, point: Point, ration: Ration, dice: Dice | None) -> None:
    toolkit = Toolkit(Job(formulation, options, heuristics=False), ration)
    parts, problem = toolkit.tree(None), formulation.problem
    witness, box = Witness.of(parts.space, point, problem.linear, "a dive"), parts.first_box()
    witness.survives("The first tightening", box, math.inf, parts.space)
    assert box
    node = Node(random_box(dice, box, witness.coordinates) if dice else box, witness=witness)
    if dice and options.relaxation == "sdp":  # a search encloses buses only where that pays, which is seldom here
        enclosed = dice.numbers(0, 1, sum(own.size for own in problem.states.networks)) < dice.pick(0.0, 0.5, 1.0)
        node.state = frozenset(np.flatnonzero(enclosed).tolist())
    engine = replace(parts.engine, verify=lambda _: math.inf)  # an incumbent would lower the target
    while True:
        search = Search(None, problem.linear, box.part(parts.space.x), cap=witness.cost + 2 * witness.cost_slack)
        engine.step(search, node)
        heirs = [child for child in search.open if child.witness]
        if not heirs or ration.expired():
            return
        node = heirs[0]


def random_box(dice: Dice, box: Box, inside: Floats) -> Box:
    """Part of the box that holds `inside`, with some or all of its limits drawn in."""
    count, narrowed, reach = len(inside), dice.pick(0.1, 0.5, 1.0), dice.pick(1e-5, 1e-3, 0.03, 0.3, 1.0)

    def room() -> Floats:
        on_face = dice.numbers(0, 1, count) < 0.2
        return np.where(
            dice.numbers(0, 1, count) < narrowed, np.where(on_face, 0, dice.numbers(0, reach, count)), np.inf
        )

    part = box.narrowed(slice(None), inside - room() - 1e-12, inside + room() + 1e-12)
    return Box(np.minimum(part.lower, part.upper), part.upper)
