"""The Lagrangian relaxation, alone or with the network flow relaxation inside its power subproblem."""
