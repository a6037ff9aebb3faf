"""A cut generator. Run this file, or:

sbb solve D-curt-4 --plugin examples/plugins/cuts.py --relaxation nfr --tighten self
"""

import sbb
from sbb import plugins


@plugins.cuts
def loss_tangents(node):
    """|I|² = (P² + Q²) / |V|² is convex, so it lies above its tangent plane at the relaxed solution."""
    u = node.w[node.fr] / abs(node.tap) ** 2
    a = node.p_fr.value / u.value.clip(min=0.01)
    b = node.q_fr.value / u.value.clip(min=0.01)
    yield node.current >= 2 * a * node.p_fr + 2 * b * node.q_fr - (a**2 + b**2) * u


if __name__ == "__main__":
    print(sbb.solve("D-curt-4", sbb.Options(plugins=[loss_tangents], relaxation="nfr", tighten="self", gap=1e-3)))
