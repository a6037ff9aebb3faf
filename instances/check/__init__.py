"""The feasibility check. It states every rule again, and never looks at the formulated problem."""
