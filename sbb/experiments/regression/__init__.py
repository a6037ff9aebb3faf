"""The nightly suite: searches held to a baseline, and random instances traced round a known point."""
