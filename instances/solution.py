"""An operating point in the user's ids and units, as result files hold it. Lists have one value per period."""

from instances.model import Id, Record


class BusState(Record):
    id: Id
    vm: list[float]
    va_deg: list[float]


class DeviceState(Record):
    id: Id
    p_mw: list[float]
    q_mvar: list[float]


class LoadState(DeviceState):
    activated: bool | None = None  # None for a load without flexibility


class StorageState(DeviceState):
    energy_mwh: list[float] = []  # at the end of each period


class BranchState(Record):
    """Flows into the branch at each end. A branch without an id goes by its position, counted from 1."""

    id: Id
    from_bus: Id
    to_bus: Id
    p_from_mw: list[float]
    q_from_mvar: list[float]
    p_to_mw: list[float]
    q_to_mvar: list[float]
    loading: list[float] | None = None  # the largest share of a rating in use; None for an unrated branch


class Solution(Record):
    buses: list[BusState]
    generators: list[DeviceState]
    loads: list[LoadState]
    storage: list[StorageState] = []
    branches: list[BranchState] = []
