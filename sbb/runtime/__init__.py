"""Runs a search on a real machine: limits and signals, workers and checkpoints."""
