"""The network in the variables of the branch flow model, and the cuts and cones that relaxations are made of."""
