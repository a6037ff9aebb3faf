"""Reads PSS/E, CGMES, UCTE and XIIDM files through pypowsybl, and pypowsybl's networks in memory.

The conversion needs NetworkX, which is slow to import, so it is loaded on first use.
"""

from instances.model.instance import Instance
from instances.readers.controls import Controls
from instances.readers.origins import Origins
from instances.readers.powsybl_parts.loading import Imported, is_network


def is_source(source: object) -> bool:
    return isinstance(source, Imported) or is_network(source)


def _imported(source: object) -> Imported:
    return source if isinstance(source, Imported) else Imported(source)


def from_powsybl(source: object, name: str | None, controls: Controls, nameplate: bool) -> Instance:
    """The network is left unchanged. With `nameplate`, the limits that it leaves out get their defaults."""
    from instances.readers.powsybl_parts.conversion import convert

    return convert(_imported(source), name, controls, nameplate)


def completed(study: Instance, network: Instance, source: object) -> Instance:
    from instances.readers.powsybl_parts import conversion

    return conversion.completed(study, network, _imported(source))


def origins(source: object) -> Origins:
    from instances.readers.powsybl_parts.conversion import origins_of

    return origins_of(_imported(source))
