"""A result, as the setpoints and the results of the PyPSA network that it was solved for."""

import copy
import os
from collections import defaultdict
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from instances.arrays import Floats
from instances.errors import InputError
from instances.model.instance import Instance
from instances.model.solution import Solution
from instances.readers.files import blaming, read_bytes
from instances.readers.pypsa_parts.circuit import Circuit
from instances.readers.pypsa_parts.components import Component, Components, output_attributes, snapshot_labels
from instances.readers.pypsa_parts.links import gain, port_id
from instances.readers.pypsa_parts.loading import is_network, load, quiet_pypsa
from instances.readers.remarks import Remarks
from instances.schema.wording import listed
from sbb.output.decisions import without_candidates

_ELECTRICAL = ("from_bus", "to_bus", "r", "x", "g", "b", "tap", "shift_deg")
_OTHER_NETWORK = "give the network that was solved"


def with_dispatch(source: Any, instance: Instance, solution: Solution, scenario: str | None) -> Any:
    """A new network, on which PyPSA's power flow reproduces every period. `instance` has no scenarios."""
    instance = without_candidates(instance, solution, "to_pypsa")
    network = _own_copy(source)
    with quiet_pypsa():
        if network.has_scenarios:
            if scenario not in network.scenarios:
                raise InputError(f"PyPSA's power flow takes one scenario; give one of {listed(network.scenarios)}")
            network = network.get_scenario(scenario)
        _match_snapshots(network, instance)
        _Writer(network, instance, solution).write()
    return network


def _own_copy(source: Any) -> Any:
    if isinstance(source, str | os.PathLike):
        path = Path(source)
        with blaming(path):
            return load(path, b"" if path.is_dir() else read_bytes(path), None, [])
    if not is_network(source):
        raise InputError(f"expected the PyPSA network that was solved, or its path, not a {type(source).__name__}")
    # The model of an earlier optimisation holds a solver, which cannot be copied.
    return copy.deepcopy(source, {id(getattr(source, "_model", None)): None})


def _match_snapshots(network: Any, instance: Instance) -> None:
    """--periods keeps some of the snapshots, and --profiles makes many of a single one."""
    snapshots = dict(zip(snapshot_labels(network), network.snapshots, strict=True))
    labels = instance.period_labels
    if len(snapshots) == instance.periods:
        return
    if labels and all(label in snapshots for label in labels):
        network.set_snapshots(network.snapshots[network.snapshots.isin([snapshots[label] for label in labels])])
    elif len(snapshots) == 1:
        network.set_snapshots(
            pd.Index(labels if labels and len(set(labels)) == len(labels) else range(instance.periods))
        )
        network.snapshot_weightings.loc[:, :] = instance.period_hours
    else:
        raise InputError(f"the network's snapshots are not the periods of the result; {_OTHER_NETWORK}")


class _Writer:
    def __init__(self, network: Any, instance: Instance, solution: Solution) -> None:
        self._network = network
        self._instance = instance
        self._components = Components(network, None)
        self._circuit = Circuit(self._components, True, Remarks())
        tables = ("buses", "branches", "generators", "loads", "storage", "dc_lines")
        self._rows = {table: {row.id: row for row in solution.table(table)} for table in tables}  # not yet written
        self._series: defaultdict[tuple[str, str], dict[str, Any]] = defaultdict(dict)

    def write(self) -> None:
        self._require_same_circuit()
        for bus in self._components.buses.values():
            row = self._take("buses", bus)
            self._set(bus, v_mag_pu_set=row.vm, v_mag_pu=row.vm, v_ang=np.radians(row.va_deg))
        for branch in self._components.active("Line", "Transformer"):
            row = self._take("branches", branch)
            self._set(branch, p0=row.p_from_mw, q0=row.q_from_mvar, p1=row.p_to_mw, q1=row.q_to_mvar)
            if row.closed is False:
                self._static(branch.kind).loc[branch.name, "active"] = False
        for link in self._components.active("Link", "Process"):
            self._link(link)
        for table, kinds in (("generators", ["Generator"]), ("loads", ["Load"]), ("storage", ["StorageUnit", "Store"])):
            for device in self._components.active(*kinds):
                self._device(device, self._take(table, device), -1 if table == "loads" else 1)
        self._state_what_pypsa_overlooks()
        self._add_new_devices()
        self._store_series()

    def _require_same_circuit(self) -> None:
        instance = self._instance
        moving = [own.id for own in instance.branches if own.tap_changer] + [own.id for own in instance.shunts]
        if moving:
            raise InputError(f"PyPSA has no taps or shunts that move between snapshots, as these do: {listed(moving)}")
        for table, fields in (("buses", ("gs_mw", "bs_mvar")), ("branches", _ELECTRICAL)):
            solved, given = (
                {(own.id, *(getattr(own, name) for name in fields)) for own in getattr(source, table)}
                for source in (instance, self._circuit)
            )
            if odd := sorted({str(own[0]) for own in solved ^ given}):
                raise InputError(f"these {table} differ from those of the result: {listed(odd)}; {_OTHER_NETWORK}")

    def _take(self, table: str, own: Component, key: str | None = None) -> Any:
        if (row := self._rows[table].pop(key or own.id, None)) is None:
            raise own.error(f"the result does not have it; {_OTHER_NETWORK}")
        return row

    def _static(self, kind: str) -> Any:
        return self._network.components[kind].static

    def _set(self, own: Component, **series: Any) -> None:
        for attribute, values in series.items():
            self._series[own.kind, attribute][own.name] = values

    def _device(self, own: Component, row: Any, direction: int) -> None:
        """`direction` is 1 if our row counts injections, and −1 if it counts consumption."""
        scale = direction / (own.number("sign") or 1.0)
        p, q = scale * np.array(row.p_mw), scale * np.array(row.q_mvar)
        self._set(own, p_set=p, q_set=q, p=p, q=q)
        self._set_status(own, row)
        if own.kind == "Store":
            self._set(own, e=scale * np.array(row.energy_mwh))
        elif own.kind == "StorageUnit":
            self._set(
                own,
                state_of_charge=scale * np.array(row.energy_mwh),
                p_dispatch=p.clip(min=0),
                p_store=(-p).clip(min=0),
            )

    def _set_status(self, own: Component, row: Any) -> None:
        if on := getattr(row, "on", None):
            self._set(own, status=np.array(on, dtype=float))

    def _link(self, link: Component) -> None:
        p: Floats
        if line := self._rows["dc_lines"].pop(link.id, None):
            if np.any([line.q_from_mvar, line.q_to_mvar]):
                raise link.error("the result gives it reactive power, which PyPSA's links do not have")
            p = np.array(line.p_from_mw)
        else:
            first, *_ = [self._take("generators", link, port_id(link, port)) for port in link.ports()]
            p = first.p_mw / gain(link, "bus0")
            self._set_status(link, first)
        self._set(link, p_set=p, p=p, **{port.replace("bus", "p"): -gain(link, port) * p for port in link.ports()})

    def _state_what_pypsa_overlooks(self) -> None:
        """Its power flow does not ask whether a link, a shunt or the slack is active."""
        for kind in ("Link", "Process", "ShuntImpedance", "Generator"):
            for own in (own for own in self._components.every(kind) if not own.flag("active", True)):
                if kind == "ShuntImpedance":
                    self._static(kind).loc[own.name, ["g", "b"]] = 0.0
                elif kind == "Generator":
                    self._static(kind).loc[own.name, "control"] = "PQ"
                else:
                    self._set(own, p_set=np.zeros(own.periods))
        self._static("Generator").loc[sorted(self._circuit.slacks), "control"] = "Slack"

    def _add_new_devices(self) -> None:
        """What the tables have added. Generators and loads that hold their setpoints stand for it."""
        if lines := self._rows["dc_lines"]:
            raise InputError(
                f"the network has no link for the DC lines {listed(lines)}; add them to it, and solve again"
            )
        for table, kind in (("generators", "Generator"), ("storage", "Generator"), ("loads", "Load")):
            for key, row in self._rows[table].items():
                name = str(key)
                while name in self._static(kind).index:
                    name += "'"
                size = {"p_nom": np.abs(row.p_mw).max(), "p_min_pu": -1.0} if kind == "Generator" else {}
                self._network.add(kind, name, bus=self._instance.find(table, key).bus, **size)
                for attribute, values in (
                    ("p_set", row.p_mw),
                    ("p", row.p_mw),
                    ("q_set", row.q_mvar),
                    ("q", row.q_mvar),
                ):
                    self._series[kind, attribute][name] = values

    def _store_series(self) -> None:
        """The results of an earlier run are dropped, since they no longer fit."""
        network = self._network
        for kind in network.all_components:
            dynamic = network.components[kind].dynamic
            for attribute in output_attributes(network, kind) & dynamic.keys():
                dynamic[attribute] = dynamic[attribute].iloc[:, :0]
        for (kind, attribute), columns in self._series.items():
            frame = pd.DataFrame(columns, index=network.snapshots, dtype=float)
            network.components[kind].dynamic[attribute] = frame.rename_axis(columns="name")
