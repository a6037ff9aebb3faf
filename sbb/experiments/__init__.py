"""Many runs at once: comparisons of relaxations, and the regression suite."""
