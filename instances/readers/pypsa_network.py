"""Reads PyPSA networks: in memory, from a netCDF file, or from a folder of CSV files.

The conversion needs NetworkX, which is slow to import, so it is loaded on first use.
"""

from typing import Any

from instances.model.instance import Instance
from instances.readers.controls import Controls, with_default_controls
from instances.readers.origins import Origins
from instances.readers.voltage_limits import untouched_buses


def from_pypsa(network: Any, name: str | None, controls: Controls, nameplate: bool, with_costs: bool) -> Instance:
    """The network is left unchanged. With `nameplate`, the voltage limits that it leaves out get their defaults."""
    from instances.readers.pypsa_parts.conversion import convert

    return with_default_controls(convert(network, name, nameplate, with_costs), controls)


def completed(study: Instance, network: Instance, source: Any) -> Instance:
    """Once the user's tables are applied."""
    from instances.readers.pypsa_parts.attributes import require_any_horizon
    from instances.readers.pypsa_parts.conversion import buses_without_limits, first_scenario

    if (study.periods, study.period_hours) != (network.periods, network.period_hours):
        require_any_horizon(first_scenario(source))
    untouched = {bus.id for bus in untouched_buses(network, study)}
    return study if untouched & buses_without_limits(source) else study.without_assumptions("voltage limits")


def origins(source: Any) -> Origins:
    from instances.readers.pypsa_parts.conversion import origins_of

    return origins_of(source)
