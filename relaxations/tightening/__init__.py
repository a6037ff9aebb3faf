"""Shrinks boxes, by interval arithmetic (FBBT) and by optimising over a relaxation (OBBT)."""
