"""A heuristic. Run this file, or:

sbb solve D-curt-4 --plugin examples/plugins/heuristic.py
"""

import numpy as np

import sbb
from sbb import plugins


@plugins.heuristic
def round_up(node, x, voltage):
    """Takes every binary that the relaxation uses at all. IPOPT repairs the rest."""
    yield np.where(node.binary, np.ceil(x - 1e-6), x), voltage


if __name__ == "__main__":
    print(sbb.solve("D-curt-4", sbb.Options(plugins=[round_up])))
