"""The branch-and-bound engine, and what runs it."""
