"""Splits time: prices the rows that link periods, so that each period gets a tree of its own."""
