"""The kinds of device, and the tables in which instances and solutions hold them."""

from typing import Any

from pydantic import (
    Field,
    SerializerFunctionWrapHandler,
    ValidationError,
    create_model,
    model_serializer,
    model_validator,
)

from instances.devices.contract import Kind
from instances.devices.dc_line import DC_LINES
from instances.devices.generator import GENERATORS
from instances.devices.load import LOADS
from instances.devices.shunt import SHUNTS
from instances.devices.storage import STORAGE
from instances.errors import InputError
from instances.schema.record import Record, explain_fault

KINDS: dict[str, Kind] = {kind.table: kind for kind in (GENERATORS, LOADS, STORAGE, SHUNTS, DC_LINES)}
"""By table. Variables and rows are stated in this order, which checkpoints rely on, so a new kind goes last."""


class DeviceTables(Record):
    """Holds a table for each kind in the catalog, whether or not the subclass declares a field for it."""

    undeclared_tables: dict[str, list[Any]] = Field(default_factory=dict, repr=False)

    @classmethod
    def row_type(cls, kind: Kind) -> type[Record]:
        raise NotImplementedError

    def table(self, name: str) -> list[Any]:
        return getattr(self, name) if name in type(self).model_fields else self.undeclared_tables.get(name, [])

    @model_validator(mode="before")
    @classmethod
    def _gather_tables(cls, data: Any) -> Any:
        if not isinstance(data, dict):
            return data
        undeclared = [name for name in KINDS if name not in cls.model_fields]
        tables = data.get("undeclared_tables", {})
        if not isinstance(tables, dict) or not set(tables) <= set(undeclared):
            raise InputError("unknown field 'undeclared_tables'; remove it")
        tables = tables | {name: data[name] for name in undeclared if name in data}
        if not tables:
            return data
        fields: dict[str, Any] = {name: list[cls.row_type(KINDS[name])] for name in tables}  # type: ignore[misc]
        holder = create_model("Tables", **fields)
        try:
            checked = dict(holder(**tables))
        except ValidationError as error:
            raise InputError(explain_fault(holder, error, tables)) from None
        rest = {key: value for key, value in data.items() if key not in tables}
        return rest | {"undeclared_tables": {name: rows for name, rows in checked.items() if rows}}

    @model_serializer(mode="wrap")
    def _spread_tables(self, serialise: SerializerFunctionWrapHandler) -> dict[str, Any]:
        fields = serialise(self)
        tables = fields.pop("undeclared_tables", {})
        return fields | tables
