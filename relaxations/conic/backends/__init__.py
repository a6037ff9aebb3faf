"""Adapters for convex solvers. Each imports its library only when used."""
