"""A result with the size of a year's, without solving one."""

from dataclasses import replace
from datetime import datetime, timedelta

import numpy as np

import sbb


def stretched(day, days):
    """Each day is the given one, scaled by a season and by chance. That is no feasible point."""
    instance = day.to_instance()
    periods, hours = instance.periods, instance.period_hours
    season = 0.75 - 0.25 * np.cos(2 * np.pi * np.arange(days) / 365)
    factors = (season * np.random.default_rng(0).uniform(0.4, 1, days))[:, None]

    def stretch(value, key=""):
        if isinstance(value, dict):
            return {name: stretch(own, name) for name, own in value.items()}
        if not isinstance(value, list):
            return value
        if len(value) != periods or any(isinstance(own, dict) for own in value):
            return [stretch(own) for own in value]
        if not all(isinstance(own, float) for own in value):
            return value * days
        centre = float(np.median(value)) if key == "vm" else 0.0
        return (centre + factors * (np.array(value) - centre)).ravel().tolist()

    fields = day.model_dump()
    fields["sensitivities"]["binding_limits"] = []
    fields |= {name: stretch(fields[name]) for name in ("solution", "sensitivities", "instance_data")}
    fields["sensitivities"]["binding_limits"] = [
        replace(limit, period=number * periods + limit.period, saving=limit.saving * factor)
        for number, factor in enumerate(factors.ravel().tolist())
        for limit in (day.sensitivities.binding_limits if day.sensitivities else [])
    ]
    times = (datetime(2025, 1, 1) + timedelta(hours=hours * t) for t in range(days * periods))
    fields["instance_data"] |= {"periods": days * periods, "period_labels": [f"{at:%Y-%m-%d %H:%M}" for at in times]}
    return sbb.Result.model_validate(fields)
