"""The local solvers of nonlinear programs, one in each file."""
