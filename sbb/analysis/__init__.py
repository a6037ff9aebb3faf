"""What a planner asks after the search: prices, binding limits, and why a case is infeasible."""
