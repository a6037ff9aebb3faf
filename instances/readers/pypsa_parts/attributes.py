"""What becomes of each attribute of PyPSA's components: it is read, it has no effect, or it is refused."""

import re
from typing import Any

import numpy as np

from instances.errors import InputError
from instances.readers.pypsa_parts.components import Component, Components
from instances.readers.remarks import Remarks
from instances.schema.wording import listed

KINDS = "Bus Line Transformer ShuntImpedance Generator Load StorageUnit Store Link Process GlobalConstraint"
OTHER_KINDS = "Carrier LineType TransformerType Shape SubNetwork"  # read where they are referred to, or only drawn

# The number of a port, as in efficiency2, is left out.
READ = """
    name bus active sign control carrier type v_nom x y v_mag_pu_min v_mag_pu_max
    r g b s_nom s_max_pu length num_parallel model tap_ratio tap_side tap_position phase_shift v_ang_min v_ang_max
    p_nom p_min_pu p_max_pu p_set q_set p_init e_sum_min e_sum_max efficiency rate
    marginal_cost marginal_cost_quadratic marginal_cost_storage spill_cost stand_by_cost start_up_cost shut_down_cost
    committable min_up_time min_down_time up_time_before down_time_before
    ramp_limit_up ramp_limit_down ramp_limit_start_up ramp_limit_shut_down
    max_hours efficiency_store efficiency_dispatch standing_loss inflow p_dispatch_set p_store_set
    state_of_charge_initial state_of_charge_set cyclic_state_of_charge e_nom e_min_pu e_max_pu e_initial e_cyclic e_set
    carrier_attribute sense constant investment_period p_nom_mod phase_shift_min phase_shift_max
"""
# Labels, a power flow's setpoint, and what counts only together with something that is refused.
WITHOUT_EFFECT = """
    unit location weight v_mag_pu_set terrain_factor capital_cost overnight_cost discount_rate fom_cost
    p_nom_min p_nom_max p_nom_set s_nom_min s_nom_max s_nom_set s_nom_mod e_nom_min e_nom_max e_nom_set e_nom_mod
    build_year lifetime state_of_charge_initial_per_period cyclic_state_of_charge_per_period e_initial_per_period
    e_cyclic_per_period cyclic_delay maintenance_duration maintenance_pu maintenance_events
"""
_FIX_CAPACITIES = "sbb decides no capacities. Fix them first, as network.optimize.fix_optimal_capacities() does"
REFUSED = {  # unless they are false or 0
    "p_nom_extendable": _FIX_CAPACITIES,
    "s_nom_extendable": _FIX_CAPACITIES,
    "e_nom_extendable": _FIX_CAPACITIES,
    "delay": "sbb cannot state energy that arrives later; set it to 0",
    "maintainable": "sbb plans no maintenance; state the dates in p_max_pu",
}
_BY_SNAPSHOT_UNLESS_ZERO = ("standing_loss", "min_up_time", "min_down_time")
RAMPS = ("ramp_limit_up", "ramp_limit_down", "ramp_limit_start_up", "ramp_limit_shut_down")
_BY_SNAPSHOT_IF_FINITE = (*RAMPS, "e_sum_min", "e_sum_max")
KNOWN = frozenset([*READ.split(), *WITHOUT_EFFECT.split(), *REFUSED])


def check_network(network: Any) -> None:
    """Refuses what the network as a whole asks for, and sbb cannot state."""
    if network.has_periods or network.snapshots.nlevels > 1:
        raise InputError("has investment_periods, which sbb cannot state; give a network with the snapshots of one")
    if not len(network.snapshots):
        raise InputError("has no snapshots; give it at least one")
    if (network.risk_preference or {}).get("omega"):
        raise InputError("has a risk_preference, and sbb minimises only the expected cost; set omega to 0")
    for kind in sorted(network.all_components):
        table = network.components[kind]
        if len(table.static) and kind not in f"{KINDS} {OTHER_KINDS}".split():
            raise InputError(f"has components of the kind {kind}, which sbb does not know; remove them")
        for attribute, curves in getattr(table, "piecewise", {}).items():
            if attribute != "capital_cost" and not curves.empty:
                raise piecewise(f"{attribute} of {kind} {listed(curves.columns.unique('name'))}")


def require_any_horizon(components: Components) -> None:
    """For profiles that change the number or the length of the periods, after the network is converted."""
    found = [f"GlobalConstraint {own.name}" for own in components.every("GlobalConstraint")]
    for own in components.active("Generator", "Link", "Process", "StorageUnit", "Store"):
        stated = [name for name in _BY_SNAPSHOT_UNLESS_ZERO if _is_set(own, name)]
        stated += [name for name in _BY_SNAPSHOT_IF_FINITE if np.isfinite(own.optional(name)).any()]
        found += [f"{name} of {own.kind} {own.name}" for name in stated]
    if found:
        raise InputError(
            f"the tables change the number or the length of the periods, but these go by PyPSA's snapshots: "
            f"{listed(found)}; give the network itself those snapshots"
        )


def piecewise(what: str) -> InputError:
    return InputError(f"{what} is piecewise, which sbb cannot read; give one value, or a series")


def check_attributes(components: Components, remarks: Remarks) -> None:
    for kind in KINDS.split():
        if not components.every(kind):
            continue
        defaults = components.network.components[kind].defaults
        inputs = defaults.default[~defaults.status.str.startswith("Output")].to_dict()
        # A global constraint's bus is optional.
        found = components.every(kind) if kind == "GlobalConstraint" else components.active(kind)
        for attribute in dict.fromkeys(name for own in found for name in (*own.static, *own.dynamic)):
            plain = re.sub(r"\d+$", "", str(attribute))
            if plain in REFUSED:
                if offenders := [own.name for own in found if _is_set(own, attribute)]:
                    raise InputError(f"{attribute} is set for {kind} {listed(offenders)}: {REFUSED[plain]}")
            elif plain not in KNOWN and attribute in inputs:  # it comes from a later version of PyPSA
                if offenders := [own.name for own in found if not _is_default(own, attribute, inputs[attribute])]:
                    raise InputError(f"sbb does not know {attribute}, which is set for {kind} {listed(offenders)}")
            elif attribute not in defaults.index and not _is_derived(kind, str(attribute)):
                remarks.add("PyPSA does not define these columns, so they are not read", f"{attribute} of {kind}")


def _is_default(own: Component, attribute: str, default: Any) -> bool:
    values = np.ravel(own.dynamic.get(attribute, own.static.get(attribute, default))).tolist()
    return all(value == default or (value != value and default != default) for value in values)


def _is_derived(kind: str, attribute: str) -> bool:
    """Whether PyPSA adds the column itself, or a later version defines it and it is read or refused."""
    is_of_port = kind in ("Link", "Process") and re.fullmatch(r"(bus|efficiency|rate|(cyclic_)?delay|p)\d+", attribute)
    later = ("maintenance", "phase_shift_")
    return bool(is_of_port) or attribute == "v_nom" or attribute.endswith("_opt") or attribute.startswith(later)


def require_zero(own: Component, attribute: str, remedy: str = "set it to 0") -> None:
    if _is_set(own, attribute):
        raise own.error(f"{attribute} is set, which sbb cannot state; {remedy}")


def _is_set(own: Component, attribute: str) -> bool:
    return bool(np.nan_to_num(own.optional(attribute)).any())
