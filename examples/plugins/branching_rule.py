"""A branching rule that learns. Run this file, or:

sbb solve D-curt-4 --plugin examples/plugins/branching_rule.py --branching last-gain --tighten none
"""

import sbb
from sbb import plugins


@plugins.branching_rule
class LastGain:
    """Of the three largest errors, bisects the variable whose last split gained most."""

    def __init__(self):
        self.gains = {}

    def __call__(self, node, candidates):
        largest = sorted(candidates, key=lambda candidate: -candidate.error)[:3]
        best = max(largest, key=lambda candidate: self.gains.get(candidate.index, float("inf")))
        return best, (best.lower + best.upper) / 2

    def hear(self, index, upward, gain):
        self.gains[index] = gain


if __name__ == "__main__":
    print(sbb.solve("D-curt-4", sbb.Options(plugins=[LastGain], branching="last-gain", tighten="none")))
