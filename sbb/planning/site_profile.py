"""The share of its size that a new site produces in each period."""

import os
from collections.abc import Iterable
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np

from instances.arrays import Floats, per_period
from instances.errors import InputError
from instances.model.instance import Instance
from instances.model.scenarios import scenarios_of

if TYPE_CHECKING:
    from pandas import DataFrame

ProfileSource: TypeAlias = "Iterable[float] | str | os.PathLike[str] | DataFrame"

LARGEST_SHARE = 2.0  # beyond it, the numbers are surely percentages or MW


def read_profile(source: ProfileSource, instance: Instance, notes: list[str]) -> Floats:
    """By scenario and period. Only a profile that follows a generator differs between scenarios."""
    units = {str(unit.id): unit for unit in instance.generators}
    if isinstance(source, str) and source in units:
        # The weather is the same whether or not an outage takes that generator.
        intact = instance.model_copy(
            update={"scenarios": [own.model_copy(update={"outage": None}) for own in instance.scenarios]}
        )
        limits = (case.find("generators", units[source].id).pmax_mw for case in scenarios_of(intact))
        available = np.array([per_period(own, instance.periods, np.inf) for own in limits]).clip(min=0)
        if not 0 < available.max() < np.inf:
            raise InputError(f"the profile cannot follow {source}, whose available power is 0 or unlimited")
        notes.append(f"The profile is the available power of {source}, as a share of its highest in these periods.")
        return np.asarray(available / available.max())
    is_table = hasattr(source, "columns") or (isinstance(source, str | os.PathLike) and os.path.exists(source))
    shares = _from_table(source, instance, notes) if is_table else _from_numbers(source)
    if len(shares) != instance.periods:
        raise InputError(
            f"the profile has {len(shares)} values, but {instance.name} has {instance.periods} periods; "
            "give one for each, or set the periods with --profiles"
        )
    if not (shares.min() >= 0 and 0 < shares.max() <= LARGEST_SHARE):
        raise InputError(
            f"the profile runs from {shares.min():g} to {shares.max():g}; give shares of the size from 0 to 1, "
            "not all of them 0"
        )
    return np.tile(shares, (len(instance.scenarios) or 1, 1))


def _from_numbers(source: Any) -> Floats:
    try:
        return np.array([float(value) for value in (source.split(",") if isinstance(source, str) else source)])
    except (TypeError, ValueError):
        raise InputError(
            f"the profile {str(source)[:60]!r} is no file, no generator's id, and no list of numbers such as 0,0.6,1"
        ) from None


def _from_table(source: Any, instance: Instance, notes: list[str]) -> Floats:
    from instances.readers.tables.headings import parse_heading
    from instances.readers.tables.profiles import is_profile
    from instances.readers.tables.shares import AVAILABLE
    from instances.readers.tables.sheets import open_sheets
    from instances.readers.tables.table import Table
    from instances.readers.tables.timeline import read_timeline

    def is_heading(text: str) -> bool:
        return is_profile(parse_heading(text))

    first, *others = open_sheets(source, "site's profile", is_heading, None)
    table = Table(first, is_heading, None)
    timeline = read_timeline(table, instance.period_hours)
    if others or len(table.columns) != 1:
        raise table.error("a site's profile is one sheet with one column beside the time, such as 'solar [%]'")
    if timeline.labels and instance.period_labels and timeline.labels != instance.period_labels:
        table.note("its times differ from the study's, and its rows are taken in order")
    shares = [table.quantity(row, table.columns[0], ("share",), implied=True).value for row in table.rows]
    table.check_profile(table.columns[0], AVAILABLE)
    notes += table.notes
    return np.array(shares)
