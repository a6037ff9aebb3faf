"""The network flow relaxation (Gemine, Ernst, Louveaux and Cornélusse).

    p_fr + p_to = r·|I|²,  q_fr + q_to = x·|I|²      conservation along each link, with its losses
    injections = Σ flows + shunts                    conservation at each bus
    flows, losses and |V|² are linear in the products of e and f, and each product lies in its McCormick envelope

The paper writes the reactive losses as a multiple of the active ones, which fails where r = 0. It has none of our
families of cuts. The loss caps are the tighter upper bounds on losses that it leaves to future work.
"""

import numpy as np

from instances.arrays import Floats
from instances.formulated.box import Box
from instances.formulated.problem import Point
from relaxations.branch_flow import cuts
from relaxations.branch_flow.lifted import Lifted
from relaxations.branch_flow.products import VoltageProducts
from relaxations.branch_flow.scores import add_angle_scores
from relaxations.conic.assembly import Assembly
from relaxations.forms.conic_relaxation import ConicRelaxation
from relaxations.parts import Setting


class NetworkFlowModel:
    """With `cones`, each edge also has |V|²·|I|² ≥ P² + Q², the convex side of its losses. That is not in the paper."""

    def __init__(self, lifted: Lifted, families: frozenset[str], cones: bool = False) -> None:
        self.lifted, self.products = lifted, VoltageProducts(lifted)
        blocks = [*lifted.linear_rows, self.products.links, self.products.envelopes]
        loss_caps, angles, ratings, *others = lifted.shared(cuts.branch_rows, families)
        blocks += [angles, ratings, loss_caps, *others]
        if cones:
            blocks.append(lifted.edge_cones(np.arange(len(lifted.edges))))
        enforced = np.arange(self.products.variables) < lifted.space.size
        enforced[lifted.space.angle], enforced[self.products.columns[self.products.squares]] = False, True
        self.assembly = Assembly(blocks, enforced)

    def extended(self, box: Box) -> Box:
        return self.products.extended(box)

    def scores(self, box: Box, values: Floats, dual: Floats) -> Floats:
        scores = self.products.scores(box, values, dual[self.assembly.rows_of(self.products.links)])
        add_angle_scores(self.lifted, box, values[: len(scores)], scores)
        return scores


class NetworkFlowRelaxation(ConicRelaxation):
    def point(self, values: Floats) -> Point | None:
        """As in the paper, the voltages are the program's own e and f."""
        space = self.model.lifted.space
        if space.problem.controls:  # the parts of a circuit have no common angle
            return super().point(values)
        return Point(values[space.x], values[space.e] + 1j * values[space.f])


def build(setting: Setting, cones: bool) -> NetworkFlowRelaxation:
    return NetworkFlowRelaxation(NetworkFlowModel(setting.lifted, setting.cuts, cones), setting.backend)
