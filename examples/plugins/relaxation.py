"""A relaxation of your own, stated as a conic program. Run this file, or:

sbb solve D-curt-4 --plugin examples/plugins/relaxation.py --relaxation capped-cone --tighten self
"""

import sbb
from sbb import plugins


@plugins.relaxation(cone="second-order", branches_on="flow if radial")
def capped_cone(node):
    """Both sides of |V|²·|I|² = P² + Q² on each edge. It suits radial networks."""
    u = node.w[node.fr] / abs(node.tap) ** 2
    current, p, q = node.current, node.p_fr, node.q_fr
    yield plugins.norm(2 * p, 2 * q, u - current) <= u + current
    # The other side is not convex. It is relaxed on the node's box, and becomes exact as that shrinks.
    yield u.lower * current + current.lower * u - u.lower * current.lower <= secant(p) + secant(q)
    yield u.upper * current + current.upper * u - u.upper * current.upper <= secant(p) + secant(q)


def secant(x):
    """Lies above x² within the box."""
    return (x.lower + x.upper) * x - x.lower * x.upper


if __name__ == "__main__":
    options = sbb.Options(plugins=[capped_cone], tighten="self", gap=1e-3, workers=1)
    print(sbb.compare("D-curt-4", ["capped-cone", "soc"], options)[["relaxation", "status", "nodes", "convex_solves"]])
