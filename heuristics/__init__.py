"""Upper bounds: rounding, seeding and IPOPT."""
