"""The network in per unit and its equations, which the search and the feasibility check both rest on."""
