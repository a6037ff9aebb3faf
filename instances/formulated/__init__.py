"""The problem as the search sees it: arrays in per unit, without the user's names."""
