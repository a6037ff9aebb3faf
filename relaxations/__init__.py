"""Lower bounds: relaxations, bound tightening and convex back ends."""
