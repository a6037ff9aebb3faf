"""The parts of the reader of PyPSA networks. `conversion` puts them together."""
