"""An operating point in the user's ids and units, as result files hold it. Lists have one value per period."""

from instances.devices.catalog import DeviceTables
from instances.devices.contract import DeviceState, Kind
from instances.devices.load import LoadState
from instances.devices.storage import StorageState
from instances.record import Id, Record

__all__ = ["BranchState", "BusState", "DeviceState", "LoadState", "Solution", "StorageState"]


class BusState(Record):
    id: Id
    vm: list[float]
    va_deg: list[float]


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


class Solution(DeviceTables):
    buses: list[BusState]
    generators: list[DeviceState]
    loads: list[LoadState]
    storage: list[StorageState] = []
    branches: list[BranchState] = []

    @classmethod
    def row_type(cls, kind: Kind) -> type[Record]:
        return kind.state
