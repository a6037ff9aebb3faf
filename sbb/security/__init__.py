"""Solves an instance with many outages by stating few of them, and screening the others."""
