"""The conversion of a pypowsybl network, one job to a file. None of them imports pypowsybl until it loads a file."""
