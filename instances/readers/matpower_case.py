"""Loads a MATPOWER case's fields from an .m or .mat file, and refuses those whose meaning we cannot keep."""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from instances.errors import InputError
from instances.model.validation import check_bus_count
from instances.readers.files import decode, without_gz
from instances.readers.matlab.mat_file import read_variables
from instances.readers.matlab.statements import Script
from instances.readers.matpower_columns import INDEX_FUNCTIONS
from instances.readers.matpower_extras import EXTRA_FIELDS
from instances.readers.matpower_table import Table
from instances.schema.fields import show
from instances.schema.wording import listed, suggestion

MAT_FILE_BANNER = (b"MATLAB 5.0 MAT", b"MATLAB 7.3 MAT")

_REQUIRED = ("baseMVA", "bus", "gen", "branch")
_LABELS = ("bus_name", "gen_name", "branch_name", "gentype", "genfuel")
_KNOWN = (*_REQUIRED, "gencost", "version", "dcline", "dclinecost", "switch", *_LABELS, *EXTRA_FIELDS)
_VERSION_1_OUTPUTS = (*_REQUIRED, "areas", "gencost")

# Fields that change the problem in MATPOWER, or in PowerModels or pandapower, which write the same format.
_UNMODELLED = {
    field: feature
    for feature, fields in {
        "user-defined constraints": "A l u user_constraints",
        "user-defined costs": "N Cw H fparm",
        "user-defined variables": "z0 zl zu",
        "callback functions": "userfcn",
        "reserve requirements": "reserves",
        "interface flow limits": "if",
        "soft limits": "softlims",
        "voltage-dependent loads": "sys_wide_zip_loads",
        "three-phase elements": "bus3p buslink gen3p line3p load3p shunt3p xfmr3p",
        "a DC grid": "busdc convdc branchdc dcbus dcconv dcbranch bus_dc branch_dc source_dc vsc",
        "FACTS devices": "svc ssc tcsc",
        "PowerModels' extra elements or limits": "storage branch_currents",
    }.items()
    for field in fields.split()
}

# The banners and function names of PGLib-OPF and of its forerunner NESTA.
_PGLIB_MARK = re.compile(
    r"IEEE PES Power Grid Library|NICTA Energy System Test Case|^function [^\n=]{1,20}= *(pglib_opf|nesta)_", re.M
)

# DC lines always count here, so the statement that makes MATPOWER use them has nothing left to do.
_ENABLING_DC_LINES = re.compile(r"^[ \t]*mpc *= *toggle_dcline\( *mpc *, *'on' *\) *;?", re.M)


@dataclass(frozen=True)
class Case:
    base_mva: float
    bus: Table
    gen: Table
    branch: Table
    fields: Mapping[str, Any]
    from_pglib: bool
    notes: list[str]

    def optional_table(self, name: str, min_width: int) -> Table:
        value = self.fields.get(name)
        return Table.of(name, np.zeros((0, 0)) if _is_empty(value) else value, min_width)


def load_case(path: Path, content: bytes, encoding: str | None = None) -> Case:
    path = without_gz(path)
    if path.suffix.lower() == ".mat" or content.startswith(MAT_FILE_BANNER):
        return _from_mat_file(content, path.stem)
    assumed: list[str] = []
    case = _from_script(decode(content, encoding, assumed))
    case.notes.extend(f"{path.name}: {note}." for note in assumed)
    return case


def _from_script(source: str) -> Case:
    if re.search(r"^function +chgtab\b", source, re.M):
        raise InputError("is a change table (chgtab), not a case; give the case that it applies to")
    script = Script(_ENABLING_DC_LINES.sub("", source), INDEX_FUNCTIONS)
    script.run()
    variables = script.variables
    if len(script.outputs) > 1:
        fields = zip(_VERSION_1_OUTPUTS, script.outputs, strict=False)
        case: Any = {"version": "1"} | {field: variables[name] for field, name in fields if name in variables}
    elif script.outputs:
        case = variables.get(script.outputs[0])
    else:
        case = variables.get("mpc", variables)
    if not isinstance(case, dict):
        raise InputError("does not return a MATPOWER case: a struct with baseMVA, bus, gen and branch")
    strays = [name for name, value in variables.items() if isinstance(value, dict) and value is not case]
    notes = [f"Structs other than the case are not used: {listed(strays)}."] if strays else []
    return _from_fields(case, from_pglib=bool(_PGLIB_MARK.search(source)), notes=notes)


def _from_mat_file(content: bytes, stem: str) -> Case:
    variables = read_variables(content)
    cases = {name: value for name, value in variables.items() if isinstance(value, dict) and "bus" in value}
    if len(cases) > 1 and "mpc" not in cases:
        raise InputError(f"holds several cases ({listed(cases)}); save one, or name the right one mpc")
    chosen = "mpc" if "mpc" in cases else next(iter(cases), None)
    others = [name for name in variables if name != chosen] if chosen else []
    notes = [f"The case is the variable {chosen}; not used: {listed(others)}."] if others else []
    # A MAT-file keeps no banner, so its name is the only trace of where it came from.
    from_pglib = stem.startswith(("pglib_opf_", "nesta_"))
    return _from_fields(cases[chosen] if chosen else variables, from_pglib=from_pglib, notes=notes)


def _from_fields(fields: Mapping[str, Any], *, from_pglib: bool, notes: list[str]) -> Case:
    _refuse_unmodelled(fields)
    for field in _REQUIRED:
        if field not in fields:
            raise InputError(f"mpc.{field} is missing{_misspelling(field, fields)}; a case needs {listed(_REQUIRED)}")
    base = fields["baseMVA"]
    if not (isinstance(base, np.ndarray) and base.size == 1 and 0 < base.item() < np.inf):
        raise InputError("mpc.baseMVA must be one positive number, such as 100")
    bus = Table.of("bus", fields["bus"], min_width=13)
    check_bus_count(len(bus))
    gen, branch = Table.of("gen", fields["gen"], min_width=10), Table.of("branch", fields["branch"], min_width=11)
    if _version(fields, gen) == 1:
        gen, branch = _from_version_1(gen, branch, notes)
    if unused := [f"mpc.{field}" for field, value in fields.items() if field not in _KNOWN and not _is_empty(value)]:
        notes.append(f"As in MATPOWER's standard OPF, these fields are not used: {', '.join(unused[:30])}.")
    return Case(float(base.item()), bus, gen, branch, fields, from_pglib, notes)


def _misspelling(field: str, fields: Mapping[str, Any]) -> str:
    nearest = suggestion(field, (name for name in fields if name not in _KNOWN))
    return f" (is mpc.{nearest} a misspelling?)" if nearest else ""


def _is_empty(value: Any) -> bool:
    return not (value.size if isinstance(value, np.ndarray) else value)


def _refuse_unmodelled(fields: Mapping[str, Any]) -> None:
    for field, value in fields.items():
        if field in _UNMODELLED and (value.any() if isinstance(value, np.ndarray) else value):
            raise InputError(
                f"mpc.{field} holds {_UNMODELLED[field]}, which sbb does not model; "
                "remove the field to solve the case without it"
            )


def _version(fields: Mapping[str, Any], gen: Table) -> int:
    stated = fields.get("version", "1" if gen.width < 21 else "2")  # loadcase's rule
    if isinstance(stated, np.ndarray) and stated.size == 1:
        stated = f"{stated.item():g}"
    if not isinstance(stated, str) or stated not in ("1", "2"):
        shown = show(stated) if isinstance(stated, str) else "not text"
        raise InputError(f"mpc.version is {shown}, but this release reads versions '1' and '2'; save the case as '2'")
    return int(stated)


def _from_version_1(gen: Table, branch: Table, notes: list[str]) -> tuple[Table, Table]:
    """Version 1 has results where version 2 has capability curves and angle limits."""
    limits_angles = np.isin(branch["ANGMIN"], (0, -360), invert=True) | np.isin(branch["ANGMAX"], (0, 360), invert=True)
    if (branch.width not in (15, 17) and limits_angles.any()) or (gen.width != 14 and gen.cells[:, 10:16].any()):
        raise InputError(
            "the case counts as version 1, in which MATPOWER would drop the angle limits or capability curves that "
            "its tables seem to hold; return a struct with mpc.version = '2', or remove those columns"
        )
    notes.append("The case is in format version 1, which has no angle limits or capability curves.")
    return Table("gen", gen.cells[:, :10], gen.rows), Table("branch", branch.cells[:, :11], branch.rows)
