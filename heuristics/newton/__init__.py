"""Local solves of many states at once, in time and memory that grow linearly with their number."""
