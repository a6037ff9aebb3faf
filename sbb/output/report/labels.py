"""Places as many labels beside the buses of a drawing as fit without covering a bus or each other."""

from collections.abc import Mapping

import numpy as np
from numpy.typing import ArrayLike

from instances.arrays import Floats, Indices

SIDES = np.array([(1, 0), (-1, 0), (0, 1), (0, -1), (1, 1), (-1, 1), (1, -1), (-1, -1)])
LETTER_WIDTH, LINE_HEIGHT = 0.6, 1.15  # in font sizes
AIR = 0.4  # round each label, in font sizes, so that two numbers never read as one
MOST_SAMPLES = 20_000  # points along all branches


def place_labels(
    centres: Floats, ends: Indices, texts: Mapping[int, str], font: float, diameter: float, frame: ArrayLike
) -> dict[int, Floats]:
    """By bus, the offset of its label's middle. Earlier `texts` choose first, on the side that covers least branch.

    All sizes are in one unit. `frame` has the least x and y, and then the greatest.
    """
    frame = np.asarray(frame)
    taken = np.hstack([centres - diameter / 2, centres + diameter / 2])
    on_branches = _points_along(centres[ends[:, 0]], centres[ends[:, 1]], font / 3)
    placed = {}
    air = AIR * font
    for k, text in texts.items():
        half = font * np.array([LETTER_WIDTH * len(text), LINE_HEIGHT]) / 2
        offsets = SIDES * (half + (0.65 * diameter + 2) / np.hypot(*SIDES.T)[:, None])
        low, high = (centres[k] + offsets + sign * half for sign in (-1, 1))
        others = np.delete(taken, k, axis=0)
        covers = ((low[:, None] < others[:, 2:]) & (high[:, None] > others[:, :2])).all(axis=2).any(axis=1)
        fits = ~covers & ((low >= frame[:2]) & (high <= frame[2:])).all(axis=1)
        if fits.any():
            crossed = ((low[:, None] < on_branches) & (high[:, None] > on_branches)).all(axis=2).sum(axis=1)
            side = np.where(fits, crossed, np.inf).argmin()
            taken = np.vstack([taken, [*(low[side] - air), *(high[side] + air)]])
            placed[k] = offsets[side]
    return placed


def _points_along(starts: Floats, ends: Floats, spacing: float) -> Floats:
    lengths = np.hypot(*(ends - starts).T)
    counts = (lengths / max(spacing, lengths.sum() / MOST_SAMPLES)).astype(int) + 1
    return np.vstack([np.empty((0, 2)), *map(np.linspace, starts, ends, counts)])
