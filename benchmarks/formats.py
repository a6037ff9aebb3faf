"""Reads every RAW, RAWX, UCTE, XIIDM and CGMES network under a folder, and compares it with pypowsybl's load flow.

Run `python -m benchmarks.formats FOLDER`. A zip file is one network, and so are the CGMES files of one folder.
No search runs. The generators get the powers that the load flow gave them, and all else is as sbb has read it. Our own
network equations must then give the load flow's voltages, and need no more power at the reference bus.
It exits with 1 if a network differs, or if under nine in ten of a format are read.
"""

import argparse
import sys
import tempfile
import zipfile
from collections import Counter, defaultdict
from collections.abc import Iterator
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from instances.arrays import Complexes, Indices, Mask
from instances.errors import InputError
from instances.model.instance import Instance
from instances.physics.network import Network, bus_positions
from instances.readers.dispatch import read
from instances.readers.extras import require_extra
from instances.readers.powsybl_parts.hvdc import inverter_id, station_ids
from instances.readers.powsybl_parts.tables import Tables

FORMATS = {".raw": "RAW", ".rawx": "RAWX", ".uct": "UCTE", ".xiidm": "XIIDM", ".zip": "CGMES"}
VOLTAGE_TOLERANCE = 1e-6  # per unit, between complex voltages
POWER_TOLERANCE = 1e-5  # per unit, at a reference bus
TARGET_SHARE = 0.9
OUTCOMES = ("same", "refused", "different", "unsolved")


def networks(folder: Path) -> Iterator[tuple[str, Path]]:
    files = sorted(path for path in folder.rglob("*") if path.is_file())
    yield from ((FORMATS[path.suffix.lower()], path) for path in files if path.suffix.lower() in FORMATS)
    yield from (("CGMES", own) for own in dict.fromkeys(path.parent for path in files if path.suffix == ".xml"))


def load_flow(path: Path) -> tuple[Tables, dict[str, float]] | None:
    """pypowsybl's own reading once it is solved, and the MW that its slack buses add. None if either step fails.

    The load flow has its defaults, but for a tighter tolerance. If that fails, it gets a DC start or one slack.
    """
    pypowsybl = require_extra("pypowsybl", "these networks")
    try:
        with tempfile.TemporaryDirectory() as scratch:
            if path.is_dir():
                with zipfile.ZipFile(packed := Path(scratch) / "network.zip", "w") as archive:
                    for file in path.glob("*.xml"):
                        archive.write(file, file.name)
            network = pypowsybl.network.load(packed if path.is_dir() else path)
        for is_shared, start in product((True, False), ("UNIFORM_VALUES", "DC_VALUES")):
            settings = pypowsybl.loadflow.Parameters(
                voltage_init_mode=getattr(pypowsybl.loadflow.VoltageInitMode, start),
                distributed_slack=is_shared,
                provider_parameters={"newtonRaphsonConvEpsPerEq": "1e-9"},
            )
            results = [own for own in pypowsybl.loadflow.run_ac(network, settings) if not own.connected_component_num]
            if results and all(own.status.name == "CONVERGED" for own in results):
                slacks = {bus.id: bus.active_power_mismatch for own in results for bus in own.slack_bus_results}
                return Tables(network), slacks
    except pypowsybl.PyPowsyblError:
        pass
    return None


def injections(instance: Instance, solved: Tables) -> tuple[Complexes, Mask]:
    """By bus, in per unit; and the buses whose Q is unknown, since the load flow reports none there."""
    position = bus_positions(instance)
    theirs = {row.id: -complex(row.p, row.q) for row in solved["injections"]}
    steerable = {row.id for table in ("generators", "batteries") for row in solved[table]}  # they share the slack
    power, unknown = np.zeros(len(position), dtype=complex), np.zeros(len(position), dtype=bool)

    def add(bus: Any, p: float, q_limits: tuple[Any, Any], key: Any) -> None:
        """Where we hold Q, ours counts."""
        q = q_limits[0] if q_limits[0] == q_limits[1] is not None else theirs.get(key, np.nan * 1j).imag
        power[position[bus]] += complex(np.nan_to_num(p), np.nan_to_num(q))
        unknown[position[bus]] |= bool(np.isnan(q))

    for load in instance.loads:
        add(load.bus, -np.sum(load.p_mw), (-np.sum(load.q_mvar),) * 2, None)
    for unit in instance.generators:
        p = theirs[unit.id].real if unit.id in steerable else np.sum(unit.pmax_mw)
        add(unit.bus, p, (unit.qmin_mvar, unit.qmax_mvar), unit.id)
    lines, cables = {line.id: line for line in instance.dc_lines}, {own.id: own for own in instance.branches}
    for row in (row for row in solved["hvdc_lines"] if row.id in lines):
        first, last = lines[row.id], lines.get(inverter_id(row), lines[row.id])
        arrives = row.target_p * (1 - first.loss_share) - first.loss_mw
        if last is not first:
            arrives = (arrives - cables[f"{row.id} cable"].r * arrives**2 / instance.base_mva) * (1 - last.loss_share)
        rectifier, inverter = station_ids(row)
        add(first.from_bus, -row.target_p, (first.qmin_from_mvar, first.qmax_from_mvar), rectifier)
        add(last.to_bus, arrives, (last.qmin_to_mvar, last.qmax_to_mvar), inverter)
    return power / instance.base_mva, unknown


def newton(admittance: Any, voltage: Complexes, power: Complexes, angles: Indices, sizes: Indices) -> Complexes:
    """Meets P by the angles of the buses `angles`, and Q by the magnitudes of the buses `sizes`."""
    for _ in range(8 if len(angles) else 0):
        current, diagonal = admittance @ voltage, sparse.diags_array
        by_angle = 1j * diagonal(voltage) @ (diagonal(current) - admittance @ diagonal(voltage)).conj()
        unit = voltage / np.abs(voltage)
        by_size = diagonal(voltage) @ (admittance @ diagonal(unit)).conj() + diagonal(current.conj() * unit)
        columns = sparse.hstack([by_angle.tocsc()[:, angles], by_size.tocsc()[:, sizes]]).tocsr()
        mismatch = power - voltage * current.conj()
        jacobian = sparse.vstack([columns[angles].real, columns[sizes].imag]).tocsc()
        step = splu(jacobian).solve(np.append(mismatch.real[angles], mismatch.imag[sizes]))
        va, vm = np.angle(voltage), np.abs(voltage)
        va[angles] += step[: len(angles)]
        vm[sizes] += step[len(angles) :]
        voltage = vm * np.exp(1j * va)
    return voltage


def difference(instance: Instance, solved: Tables, slack_mw: dict[str, float]) -> str | None:
    """Over the islands that the load flow solves, which are those linked to the largest."""
    network = Network.of(instance)
    position = {key: k for k, bus in enumerate(instance.buses) for key in (bus.id, *bus.merged)}
    rows = [row for row in solved.buses.values() if row.bus_id and not row.connected_component]
    if missing := [row.id for row in rows if row.id not in position]:
        return f"bus {missing[0]} is left out"
    known = np.array([position[row.id] for row in rows], dtype=np.intp)
    theirs = np.array([row.v_mag / solved.kv(row.id) * np.exp(1j * np.radians(row.v_angle)) for row in rows])
    voltage = np.ones(network.size, dtype=complex)
    voltage[known] = theirs
    compared = np.flatnonzero(np.isin(network.island, network.island[known]))
    admittance, inner = network.admittance, np.setdiff1d(compared, known)
    if len(inner):  # star points and the like start where they would draw no current
        voltage[inner] = 0
        voltage[inner] = splu(admittance[inner][:, inner].tocsc()).solve(-(admittance @ voltage)[inner])
    power, holds_voltage = injections(instance, solved)
    for bus, k in {row.bus_id: k for row, k in zip(rows, known, strict=True)}.items():
        power[k] += slack_mw.get(bus, 0.0) / instance.base_mva
    held = np.flatnonzero(holds_voltage & (network.vmin == network.vmax))
    voltage[held] *= network.vmin[held] / np.abs(voltage[held])
    slacks = known[np.unique(network.island[known], return_index=True)[1]]
    angles = np.setdiff1d(compared, slacks)
    voltage = newton(admittance, voltage, power, angles, np.setdiff1d(angles, held))
    errors = np.abs(voltage[known] - theirs)
    if not errors.max() <= VOLTAGE_TOLERANCE:
        return f"the voltage of bus {rows[errors.argmax()].id} differs by {errors.max():.2g} p.u."
    surplus = np.abs(voltage * (admittance @ voltage).conj() - power)[slacks].max()
    return None if surplus <= POWER_TOLERANCE else f"the balance differs by {surplus * instance.base_mva:.2g} MVA"


def compare(path: Path) -> tuple[str, str]:
    """One of `OUTCOMES`, and its cause."""
    if (solved := load_flow(path)) is None:
        return "unsolved", ""
    try:
        instance = read(path, objective="losses", controls="none")
    except InputError as error:
        return "refused", str(error).removeprefix(f"{path}: ")
    cause = difference(instance, *solved)
    return "different" if cause else "same", cause or ""


def main(arguments: list[str] | None = None) -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("folder", type=Path)
    folder = parser.parse_args(arguments).folder
    counts: dict[str, Counter[str]] = defaultdict(Counter)
    for kind, path in networks(folder):
        outcome, cause = compare(path)
        counts[kind][outcome] += 1
        if cause:
            print(f"{outcome}: {path.relative_to(folder)}: {cause}", flush=True)
    if not counts:
        parser.error(f"{folder} holds no network")
    print(f"{'format':8}" + "".join(f"{outcome:>11}" for outcome in OUTCOMES))
    for kind, count in sorted(counts.items()):
        print(f"{kind:8}" + "".join(f"{count[outcome]:11}" for outcome in OUTCOMES))
    is_met = all(
        not own["different"] and own["same"] >= TARGET_SHARE * (own["same"] + own["refused"]) for own in counts.values()
    )
    return int(not is_met)


if __name__ == "__main__":
    sys.exit(main())
