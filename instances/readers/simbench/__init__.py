"""Days from a SimBench network's own year of profiles."""
