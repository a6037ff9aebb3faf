"""The π model of each line, transformer and impedance, from pandapower's public converter.

`to_ppc` fuses, drops and renumbers buses, and does not say how. So it gets a network in which every element has
buses of its own and there are no switches. Its rows then follow the element tables one to one.
"""

import cmath
import math
import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandapower
from pandapower.converter.pypower import to_ppc

from instances.errors import InputError
from instances.readers import two_ports
from instances.readers.pandapower_parts.elements import Element, elements, empty_network
from instances.readers.pandapower_parts.tap_changers import settle_taps
from instances.readers.remarks import Remarks
from instances.schema.limits import ROUNDING_ASYMMETRY

WINDINGS = ("hv", "mv", "lv")
TERMINALS = {
    "line": ("from_bus", "to_bus"),
    "trafo": ("hv_bus", "lv_bus"),
    "trafo3w": ("hv_bus", "mv_bus", "lv_bus"),
    "impedance": ("from_bus", "to_bus"),
}
_R, _X, _B, _TAP, _SHIFT = 2, 3, 4, 8, 9  # MATPOWER's branch columns, counted from 0
_EXTRAS = ("branch_g", "branch_g_asym", "branch_b_asym", "branch_r_asym", "branch_x_asym")


@dataclass(frozen=True)
class Pi(two_ports.Pi):
    z_reversed: complex | None = None  # pandapower's impedance elements have one for each direction

    def check(self, element: Element, remarks: Remarks) -> None:
        is_finite = cmath.isfinite(self.z + self.shunt_from + self.shunt_to + self.shift_deg)
        if not (is_finite and abs(self.z) > 0 and 0 < self.tap < math.inf):
            raise element.error("its impedance or ratio is zero or missing; complete its data, or use a switch instead")
        if self.z_reversed is None or self.z_reversed == self.z:
            return
        if not abs(self.z_reversed - self.z) <= ROUNDING_ASYMMETRY * abs(self.z):
            raise element.error("an impedance that depends on the direction is not modelled; make both equal")
        remarks.add("The two directions differ only by rounding, and count as equal, in", element.id)


def pi_models(net: Any, remarks: Remarks) -> dict[str, Pi]:
    """Of the elements in service, by id. A three-winding transformer has three, such as "trafo3w 0 hv"."""
    apart = empty_network()
    apart.update(sn_mva=net.sn_mva, f_hz=net.f_hz)
    kv = [1.0]  # bus 0 holds the slack that to_ppc insists on
    keys: list[str] = []
    for table, terminals in TERMINALS.items():
        live = [element for element in elements(net, table) if element.flag("in_service")]
        if not live:
            continue
        frame = net[table].loc[[element.index for element in live]].assign(in_service=True)
        for terminal in terminals:
            frame[terminal] = np.arange(len(live)) + len(kv)
            kv += net.bus.vn_kv.loc[[int(element.number(terminal)) for element in live]].tolist()
        apart[table] = frame
        suffixes = [f" {winding}" for winding in WINDINGS] if table == "trafo3w" else [""]
        keys += [element.id + suffix for suffix in suffixes for element in live]
    if not keys:
        return {}
    settle_taps(net, apart, remarks)
    case = _convert(apart, kv)
    if len(case["branch"]) != len(keys):
        raise InputError(f"pandapower {pandapower.__version__} converts branches in an unknown way; use version 3.5")
    extras = np.column_stack([np.real(case.get(name, np.zeros(len(keys)))) for name in _EXTRAS])
    rows = zip(keys, case["branch"].real.tolist(), extras.tolist(), strict=True)
    return {key: _pi(row, *extra) for key, row, extra in rows}


def _convert(apart: Any, kv: list[float]) -> dict[str, Any]:
    try:
        with warnings.catch_warnings(), np.errstate(all="ignore"):
            warnings.simplefilter("ignore")
            pandapower.create_buses(apart, len(kv), kv)
            pandapower.create_ext_grid(apart, 0)
            return dict(to_ppc(apart, init="flat", mode="pf", check_connectivity=False))
    except Exception as error:  # pandapower reports bad tables through many types, UserWarning among them
        raise InputError(
            f"pandapower cannot build this network ({type(error).__name__}: {error}); "
            "correct it until pandapower.runpp accepts it"
        ) from None


def _pi(row: list[float], g: float, g_asym: float, b_asym: float, r_asym: float, x_asym: float) -> Pi:
    """Each `asym` is the value at the to end less that at the from end. A case gives twice each end's shunt."""
    z = complex(row[_R], row[_X])
    shunt = complex(g, row[_B]) / 2
    surplus = complex(g_asym, b_asym) / 2
    is_rounding = abs(surplus) <= ROUNDING_ASYMMETRY * abs(shunt)
    shunt_to = shunt if is_rounding else shunt + surplus
    return Pi(z, shunt, shunt_to, row[_TAP], row[_SHIFT], z + complex(r_asym, x_asym))
