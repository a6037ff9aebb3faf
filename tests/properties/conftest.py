"""Hypothesis draws the same examples in every run. `--hypothesis-profile explore` draws many new ones."""

from hypothesis import HealthCheck, settings

settings.register_profile(
    "seeded", derandomize=True, database=None, deadline=None, max_examples=40, suppress_health_check=list(HealthCheck)
)
settings.register_profile("explore", settings.get_profile("seeded"), derandomize=False, max_examples=500)
settings.load_profile("seeded")
