"""A callback that stops the search as soon as the bound is positive and within 2% of the cost. Run this file."""

import sbb


def good_enough(event):
    print(f"node {event.nodes}: {event.bound:.2f} <= optimum <= {event.objective:.2f}")
    return event.objective <= 1.02 * event.bound


if __name__ == "__main__":
    print(sbb.solve("D-harsh-4", sbb.Options(tighten="none"), callback=good_enough))
