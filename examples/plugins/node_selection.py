"""A node selection. Run this file, or:

sbb solve D-harsh-4 --plugin examples/plugins/node_selection.py --node-selection breadth-first --tighten none
"""

import sbb
from sbb import plugins


@plugins.node_selection
def breadth_first(node):
    """Level by level, and within a level by the bound."""
    return node.depth, node.bound


if __name__ == "__main__":
    print(sbb.solve("D-harsh-4", sbb.Options(plugins=[breadth_first], node_selection="breadth-first", tighten="none")))
