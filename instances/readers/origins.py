"""What a network file says beyond the instance made from it, and the user's tables refer to."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Literal, NamedTuple

from instances.model.instance import Id

Technology = Literal["wind", "solar"]


class Scaled(NamedTuple):
    """A unit whose output in the network is its rated power times a factor for that moment."""

    p_mw: float
    q_mvar: float
    scaling: float
    curtailable: bool = False  # the factor gives only its available power


@dataclass(frozen=True)
class Origins:
    """Each is by the id of a device, or of a bus."""

    technologies: Mapping[Id, Technology] = field(default_factory=dict)
    scaled: Mapping[Id, Scaled] = field(default_factory=dict)
    load_buses: Mapping[Id, Id] = field(default_factory=dict)  # before closed switches merge them
    kv: Mapping[Id, float] = field(default_factory=dict)  # the nominal voltages of the buses
