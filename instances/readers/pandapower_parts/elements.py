"""The rows of a network's tables, with checked access, and the tables that we do not model."""

import copy
import math
from collections.abc import Iterator
from functools import cache
from numbers import Real
from typing import Any, cast

import numpy as np
import pandapower
import pandas as pd

from instances.errors import InputError
from instances.schema.assumptions import Assumption
from instances.schema.fields import show
from instances.schema.wording import listed

BRANCH_TABLES = ("line", "trafo", "trafo3w", "impedance")
DEVICE_TABLES = ("ext_grid", "gen", "sgen", "load", "storage", "motor", "asymmetric_load", "asymmetric_sgen")
SHUNT_TABLES = ("shunt", "ward", "xward")
ELEMENT_TABLES = ("bus", "switch", *BRANCH_TABLES, *DEVICE_TABLES, *SHUNT_TABLES, "dcline")
_LOOKUP_TABLES = (
    *("poly_cost", "pwl_cost", "controller", "trafo_characteristic_table", "shunt_characteristic_table"),
    *("q_capability_curve_table", "q_capability_characteristic"),
)
_SOLVER_OPTIONS = (  # those of user_pf_options that change how a power flow is found, and not what it is
    *("algorithm", "init", "init_vm_pu", "init_va_degree", "max_iteration", "tolerance_mva", "numba", "lightsim2grid"),
    *("use_umfpack", "permc_spec", "recycle", "v_debug"),
)
_BUS_COLUMNS = ("bus", "from_bus", "to_bus", "hv_bus", "mv_bus", "lv_bus")
_LARGEST_INDEX = 50_000_000  # pandapower allocates arrays as long as the largest bus index


class Element:
    def __init__(self, table: str, index: int, values: dict[str, Any]) -> None:
        self.table, self.index, self.values = table, index, values
        self.id = f"{table} {index}"

    def error(self, text: str) -> InputError:
        return InputError(f"{self.id}: {text}")

    def get(self, column: str) -> Any:
        """None where the column or the value is missing."""
        value = self.values.get(column)
        return None if value is pd.NA or (isinstance(value, float | np.floating) and math.isnan(value)) else value

    def optional(self, column: str) -> float | None:
        value = self.get(column)
        if value is None:
            return None
        if (
            isinstance(value, bool)
            or not isinstance(value, int | float | np.number)
            or 1e300 < abs(cast(float, value)) < math.inf
        ):
            raise self.error(f"{column} is {show(value)}; give a number")
        return float(value)

    def number(self, column: str, default: float | None = None) -> float:
        value = self.optional(column)
        value = default if value is None else value
        if value is None or math.isinf(value):
            raise self.error(f"{column} is missing or not finite; give a number")
        return value

    def positive(self, column: str, default: float | None = None) -> float:
        if (value := self.number(column, default)) <= 0:
            raise self.error(f"{column} is {value:g}; give a positive number")
        return value

    def whole(self, column: str) -> int:
        if (value := self.number(column)) != int(value):
            raise self.error(f"{column} is {value:g}; give a whole number")
        return int(value)

    def flag(self, column: str, default: bool | None = None) -> bool:
        value = self.get(column)
        value = default if value is None else value
        if not isinstance(value, Real | np.bool_) or value not in (0, 1):
            raise self.error(f"{column} is {show(value)}; give True or False")
        return bool(value)

    @property
    def name(self) -> str | None:
        name = self.get("name")
        return str(name).strip() or None if isinstance(name, str | Real) else None


@cache
def _blank() -> Any:
    return pandapower.create_empty_network(add_stdtypes=False)


def empty_network() -> Any:
    """A copy is many times faster than a new one."""
    return copy.deepcopy(_blank())


def elements(net: Any, table: str) -> Iterator[Element]:
    frame = net[table]
    for index, values in zip(frame.index.tolist(), frame.to_dict("records"), strict=True):
        yield Element(table, index, values)


def check_tables(net: Any, notes: list[str]) -> None:
    """Refuses what we would get wrong, and notes what has no bearing on an OPF."""
    for table in (*ELEMENT_TABLES, "poly_cost", "pwl_cost"):
        frame = net.get(table)
        if not isinstance(frame, pd.DataFrame) or not frame.columns.is_unique:
            raise InputError(f"table {table} is missing or repeats a column; run pandapower.convert_format(net)")
        if len(frame) and not (pd.api.types.is_integer_dtype(frame.index) and frame.index.is_unique):
            raise InputError(f"table {table} needs a unique integer index; renumber it")
    if not len(net.bus) or not 0 <= net.bus.index.min() <= net.bus.index.max() <= _LARGEST_INDEX:
        raise InputError(f"bus indices must lie from 0 to {_LARGEST_INDEX:,}; use create_continuous_bus_index")
    for table, frame in net.items():
        if not isinstance(frame, pd.DataFrame) or frame.empty or table.startswith(("res_", "_")):
            continue
        if table in ELEMENT_TABLES:
            _check_references(net, table)
        elif table not in _LOOKUP_TABLES and not table.endswith("geodata"):
            _check_other(net, table, notes)
    if options := modelling_options(net):
        notes.append(Assumption(f"runopp's defaults stand in for these user_pf_options: {listed(options)}."))


def modelling_options(net: Any) -> list[str]:
    """The names in user_pf_options that can change a power flow's result."""
    return [name for name in net.get("user_pf_options") or () if name not in _SOLVER_OPTIONS]


def _check_other(net: Any, table: str, notes: list[str]) -> None:
    if table == "characteristic":
        trafos = [*elements(net, "trafo"), *elements(net, "trafo3w")]
        if any(trafo.flag("tap_dependent_impedance", False) for trafo in trafos):
            return
    columns = set(map(str, net[table].columns))
    if not (table == "bus_dc" or ("in_service" in columns and any("bus" in column for column in columns))):
        notes.append(f"Table {table} ({len(net[table])} rows) plays no part in an OPF and is not read.")
    elif live := [element.id for element in elements(net, table) if element.flag("in_service", True)]:
        raise InputError(
            f"{listed(live)}: {table} elements are not modelled; "
            "take them out of service, or replace them with sgen, load, shunt or impedance elements"
        )
    else:
        notes.append(f"Table {table} is wholly out of service and is left out.")


def _check_references(net: Any, table: str) -> None:
    buses = set(net.bus.index)
    for element in elements(net, table):
        element.flag("closed" if table == "switch" else "in_service")
        for column in (column for column in _BUS_COLUMNS if column in element.values and table != "bus"):
            if element.number(column) not in buses:
                raise element.error(f"{column} {element.get(column)} is not in the bus table; correct it")
        if table == "bus":
            element.positive("vn_kv")
        if table == "switch":
            _check_switch(net, element)


def _check_switch(net: Any, switch: Element) -> None:
    table = {"b": "bus", "l": "line", "t": "trafo", "t3": "trafo3w"}.get(str(switch.get("et")))
    if table is None or (index := switch.number("element")) not in net[table].index:
        raise switch.error("et and element name no bus, line or transformer; correct them")
    ends = [net[table].at[index, column] for column in _BUS_COLUMNS if column in net[table]]
    if table != "bus" and switch.number("bus") not in ends:
        raise switch.error(f"its bus is not an end of {table} {index:.0f}; correct it")
