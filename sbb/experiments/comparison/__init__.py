"""Compares relaxations under the same settings."""
