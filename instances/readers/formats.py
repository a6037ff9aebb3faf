"""The formats of network that sbb reads, as one table. A new format is a new row of `READERS`."""

import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any

from instances.errors import InputError
from instances.model.instance import Instance
from instances.readers import json_format, matpower, pandapower_net, powsybl_network, pypsa_network
from instances.readers.controls import Controls, with_default_controls
from instances.readers.files import decode, without_gz
from instances.readers.matpower_case import MAT_FILE_BANNER, Case, load_case
from instances.readers.matpower_generators import DispatchableLoads
from instances.readers.origins import Origins
from instances.readers.powsybl_parts import loading as powsybl_files
from instances.readers.pypsa_parts import loading as pypsa_files
from instances.readers.simbench.days import Days


@dataclass(frozen=True)
class File:
    path: Path
    content: bytes  # with gzip undone; empty for a folder
    encoding: str | None
    notes: list[str] = field(default_factory=list)  # on what `document` had to assume

    @property
    def suffix(self) -> str:
        return without_gz(self.path).suffix.lower()

    @cached_property
    def text(self) -> str:
        return decode(self.content, self.encoding)

    def is_json(self) -> bool:
        return self.suffix == ".json" or self.text.lstrip().startswith("{")

    @cached_property
    def document(self) -> dict[str, Any]:
        return json_format.parse(decode(self.content, self.encoding, self.notes))


@dataclass(frozen=True)
class Choices:
    """What the user has asked for, as far as it changes how a network is converted."""

    name: str | None  # of the file
    controls: Controls
    limits: pandapower_net.Limits
    dispatchable_loads: DispatchableLoads
    days: Days | None
    has_profiles: bool
    with_costs: bool


@dataclass(frozen=True)
class Reader:
    """A *source* is a network as the format's own library holds it. The user gives one, or `load` makes it."""

    name: str  # as the list of formats in a message has it
    recognises: Callable[[File], bool]
    load: Callable[[File], Any]
    is_source: Callable[[object], bool]
    convert: Callable[[Any, Choices], Instance]
    extra: str | None = None  # of sbb-opf; it has the name of the package that `load` and `convert` import
    takes: tuple[str, ...] = ()  # of the options that suit only some formats: "day" and "dispatchable_loads"
    origins: Callable[[Any], Origins] = lambda source: Origins()
    complete: Callable[[Instance, Instance, Any], Instance] = lambda study, network, source: study
    """The last step of reading. `study` is `network`, the conversion of `source`, with the user's tables applied."""
    lacks_costs: str | None = None  # the cause to name, if a network without costs is refused by default


def _is_case(file: File) -> bool:
    if file.suffix in (".m", ".mat") or file.content.startswith(MAT_FILE_BANNER):
        return True
    return not file.is_json() and bool(re.search(r"^[ \t]*mpc\.bus[ \t]*=", file.text, re.MULTILINE))


def _from_case(case: Case, asked: Choices) -> Instance:
    settings: dict[str, Any] = {"dispatchable_loads": asked.dispatchable_loads, "controls": asked.controls}
    return matpower.from_case(case, str(asked.name), with_costs=asked.with_costs, **settings)


def _from_net(net: Any, asked: Choices) -> Instance:
    settings: dict[str, Any] = {"name": asked.name, "days": asked.days, "controls": asked.controls}
    return pandapower_net.from_pandapower(
        net, multi_period=asked.has_profiles, limits=asked.limits, default_costs=asked.with_costs, **settings
    )


def _from_instance(source: Instance | Mapping[str, Any], asked: Choices) -> Instance:
    instance = source if isinstance(source, Instance) else json_format.from_document(source)
    return with_default_controls(instance, asked.controls)


def _from_powsybl(network: Any, asked: Choices) -> Instance:
    return powsybl_network.from_powsybl(network, asked.name, asked.controls, asked.limits == "nameplate")


def _from_pypsa(network: Any, asked: Choices) -> Instance:
    return pypsa_network.from_pypsa(network, asked.name, asked.controls, asked.limits == "nameplate", asked.with_costs)


READERS = (
    Reader(
        name="a PyPSA network (.nc, or a folder with buses.csv)",
        recognises=lambda file: pypsa_files.holds_network(file.path),
        load=lambda file: pypsa_files.load(file.path, file.content, file.encoding, file.notes),
        is_source=pypsa_files.is_network,
        convert=_from_pypsa,
        extra="pypsa",
        origins=pypsa_network.origins,
        complete=pypsa_network.completed,
        lacks_costs="the network states no marginal_cost",
    ),
    Reader(
        name="a PSS/E, UCTE, XIIDM or CGMES network (.raw, .rawx, .uct, .xiidm; .zip or a folder)",
        recognises=lambda file: powsybl_files.holds_network(file.path),
        load=lambda file: powsybl_files.load(file.path, file.content, file.encoding, file.notes),
        is_source=powsybl_network.is_source,
        convert=_from_powsybl,
        extra="pypowsybl",
        origins=powsybl_network.origins,
        complete=powsybl_network.completed,
        lacks_costs="the network states no costs",
    ),
    Reader(
        name="a MATPOWER case (.m, .mat)",
        recognises=_is_case,
        load=lambda file: load_case(file.path, file.content, file.encoding),
        is_source=lambda source: isinstance(source, Case),
        convert=_from_case,
        takes=("dispatchable_loads",),
        origins=matpower.case_origins,
        complete=lambda study, network, case: matpower.completed_case(study, case),
        lacks_costs="mpc.gencost is missing",
    ),
    Reader(
        name="a pandapower network (.json)",
        recognises=lambda file: file.is_json() and file.document.get("_class") == "pandapowerNet",
        load=lambda file: pandapower_net.load_net(file.document),
        is_source=pandapower_net.is_pandapower,
        convert=_from_net,
        extra="pandapower",
        takes=("day",),
        origins=pandapower_net.net_origins,
        complete=pandapower_net.completed,
    ),
    Reader(
        name="an instance (.json)",
        recognises=File.is_json,
        load=lambda file: {"name": without_gz(file.path).stem} | file.document,
        is_source=lambda source: isinstance(source, Instance | Mapping),
        convert=_from_instance,
    ),
)
"""The first row that fits is taken. `File.text` refuses a binary file, so the rows that go by a suffix come first."""

_FOREIGN = {
    (".sav",): "is a binary case of PSS/E or PSLF; export it from there as a PSS/E RAW file",
    (".epc",): "is a PSLF case; export it from there as a PSS/E RAW file",
    (".pwb", ".aux"): "is a PowerWorld case; save it from there as a PSS/E RAW file or a MATPOWER case",
    (".pfd",): "is a PowerFactory project; export it from there as CGMES or as a PSS/E RAW file",
    (".dgs",): "is a PowerFactory export; convert it by pypowsybl.network.load(path).save('grid.xiidm')",
    (".h5", ".hdf5"): "may be a PyPSA network in HDF5; convert it by pypsa.Network(path).export_to_netcdf('grid.nc')",
    (".p",): "may be a pickle, which can run code; if it is your pandapower network, save it by pandapower.to_json",
    (".bz2", ".xz", ".zst", ".7z", ".rar", ".tar", ".tgz"): "is packed, and not by zip or gzip; unpack it first",
}


def reader_of(file: File) -> Reader:
    """Raises `InputError` for a format that has none, and says how to convert it."""
    if reader := next((reader for reader in READERS if _fits(reader, file)), None):
        return reader
    *others, last = (reader.name for reader in READERS)
    raise InputError(
        next((advice for suffixes, advice in _FOREIGN.items() if file.suffix in suffixes), None)
        or f"{'holds no' if file.path.is_dir() else 'is not a'} network file that sbb reads; give {', '.join(others)} "
        f"or {last}. Most programs can export one of these. "
        "Tables go after --profiles, --flexibility, --units or --constraints"
    )


def _fits(reader: Reader, file: File) -> bool:
    try:
        return reader.recognises(file)
    except InputError:
        if file.content and file.suffix in (".json", ".txt", ""):  # it is meant as text, so name the fault in that
            raise
        return False
