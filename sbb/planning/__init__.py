"""A planner's standing questions. Each becomes ordinary instances, so its limit is proved like any bound."""
