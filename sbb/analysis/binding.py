"""Traces multipliers back to the limits that the user stated."""

from collections.abc import Iterator

import numpy as np

from instances.arrays import Floats
from instances.devices.contract import Device
from instances.formulated.problem import Multipliers
from instances.formulation import Formulation, OutagePart, ScenarioPart
from instances.model.instance import Id, Instance, Limit
from instances.physics.network import Network
from instances.schema.setting import branch_ids
from sbb.analysis.fields import one_per_unit, unit_of
from sbb.analysis.records import BindingLimit, Element

NEGLIGIBLE = (
    1e-5  # of the largest marginal cost; an interior-point method leaves a trace on limits that are not reached
)

Pressure = tuple[Id, str, Limit, Floats]  # id, field, its value, and the saving per unit of the problem by period


def binding_limits(
    formulation: Formulation,
    part: ScenarioPart | OutagePart,
    network: Network,
    x: Floats,
    on: Multipliers,
    least: float,
) -> list[BindingLimit]:
    """In one scenario, with its network as it is switched and its own multipliers. Savings up to `least` are noise."""
    pressures: list[tuple[Element, Iterator[Pressure]]] = [
        ("bus", _buses(part.instance, on)),
        ("branch", _branches(part.instance, network, on)),
        *((device.owner.element, _device(device, x, on)) for device in part.devices()),
    ]
    found = [
        BindingLimit(
            element=element,
            id=name,
            limit=field,
            period=int(period),
            value=float(value),
            unit=unit_of(field),
            saving=float(savings[period] / one_per_unit(formulation, field)),
        )
        for element, limits in pressures
        for name, field, stated, savings in limits
        for period in np.flatnonzero(savings > least)
        if (value := stated[period] if isinstance(stated, list) else stated) not in (None, np.inf)
    ]
    return sorted(found, key=lambda limit: limit.period)


def _device(device: Device, x: Floats, on: Multipliers) -> Iterator[Pressure]:
    for limit in device.limits():
        yield device.owner.id, limit.field, limit.value, device.saving(limit, x, on)


def _both_sides(name: Id, record: object, low: str, high: str, signed: Floats) -> Iterator[Pressure]:
    yield name, low, getattr(record, low), -signed
    yield name, high, getattr(record, high), signed


def _buses(instance: Instance, on: Multipliers) -> Iterator[Pressure]:
    for bus, signed in zip(instance.buses, on.vm.reshape(instance.periods, -1).T, strict=True):
        yield from _both_sides(bus.id, bus, "vmin", "vmax", signed)


def _branches(instance: Instance, network: Network, on: Multipliers) -> Iterator[Pressure]:
    shape, edges = (instance.periods, len(instance.branches)), network.edges
    rating, current = on.rating.reshape(2, *shape), on.current.reshape(2, *shape)
    angle = on.angle.reshape(instance.periods, len(edges))[:, edges.of_branch] * np.where(edges.flipped, -1, 1)
    # Of parallel branches, only those with the tightest angle limit hold the point back.
    low, high = edges.angmin[edges.of_branch], edges.angmax[edges.of_branch]
    low, high = np.where(edges.flipped, (-high, -low), (low, high))
    for k, (name, branch) in enumerate(zip(branch_ids(instance), instance.branches, strict=True)):
        yield name, "rate_mva", branch.rate_mva, rating[:, :, k].sum(axis=0)
        if branch.current_rate_to_mva is None:
            yield name, "current_rate_mva", branch.current_rate_mva, current[:, :, k].sum(axis=0)
        else:
            yield name, "current_rate_mva", branch.current_rate_mva, current[0, :, k]
            yield name, "current_rate_to_mva", branch.current_rate_to_mva, current[1, :, k]
        yield name, "angmin_deg", branch.angmin_deg, -angle[:, k] * (network.angmin[k] == low[k])
        yield name, "angmax_deg", branch.angmax_deg, angle[:, k] * (network.angmax[k] == high[k])
