"""Asks whether a box is empty, in enclosures (see `forms.enclosure`) that are too dear to go on with.

A network that cannot take up its surplus of active or reactive power gets rid of it in false losses. Those can move to
any branch, so tightening gains little against them, whereas the caps of many buses together end them.
"""

import math

from instances.formulated.box import Box
from relaxations.contracts import Goal, Relaxed
from relaxations.forms.enclosure import EnclosingSdp

TRIALS = 3  # enclosures, each larger than the last
MOST_WORK = 2e9  # of one solve in the kernel; it then takes about 20 s and 500 MB
TIME_SHARE = 0.5  # of the time that is left, since the box may yet hold a point


def is_proved_empty(sdp: EnclosingSdp, box: Box, goal: Goal, relaxed: Relaxed) -> bool:
    """`relaxed` is the SDP's own solution on the box."""
    if not sdp.backend.takes_large_blocks:
        return False
    enclosure, deadline = relaxed.state or frozenset(), sdp.backend.deadline
    with deadline.share(TIME_SHARE):
        for _ in range(TRIALS):
            if relaxed.values is None or deadline.expired():
                break
            every_bus = sdp.complete(enclosure, math.inf, MOST_WORK)
            enclosure = every_bus or sdp.larger(enclosure, box, relaxed.values, MOST_WORK)
            if enclosure is None:
                break
            relaxed = sdp.build(enclosure).bound(box, goal, None)
    return relaxed.bound == math.inf
