"""Lagrangian decomposition by period. Start reading at `lagrangian.py`."""
