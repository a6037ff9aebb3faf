"""Lagrangian decomposition by state. Start reading at `lagrangian.py`."""
