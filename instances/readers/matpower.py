"""MATPOWER cases. Ids: a bus has its number, a branch its row, a generator `gen<row>`, a load `load<bus>`."""

import re
from pathlib import Path

from instances.errors import InputError
from instances.model import Instance


def read_matpower(path: Path) -> Instance:
    text = re.sub("%.*", "", path.read_text(encoding="utf-8-sig"))
    tables = {
        name: [[float(cell) for cell in row.split()] for row in body.split(";") if row.strip()]
        for name, body in re.findall(r"mpc\.(\w+)\s*=\s*\[(.*?)\]", text, re.S)
    }
    base = re.search(r"mpc\.baseMVA\s*=\s*([\d.]+);", text)
    if not base or "mpc.bus(" in text or any(row[0] != 2 or row[3] != 3 for row in tables["gencost"]):
        raise InputError(f"{path}: only plain tables with quadratic costs are supported")
    buses = [
        {"id": int(r[0]), "vmin": r[12], "vmax": r[11], "reference": r[1] == 3, "gs_mw": r[4], "bs_mvar": r[5]}
        for r in tables["bus"]
    ]
    loads = [
        {"id": f"load{int(r[0])}", "bus": int(r[0]), "p_mw": r[2], "q_mvar": r[3]}
        for r in tables["bus"]
        if r[2] or r[3]
    ]
    generators = [
        {"id": f"gen{row}", "bus": int(r[0]), "pmin_mw": r[9], "pmax_mw": r[8], "qmin_mvar": r[4], "qmax_mvar": r[3]}
        | {"cost": {"quadratic": c[4], "linear": c[5], "constant": c[6]}}
        for row, (r, c) in enumerate(zip(tables["gen"], tables["gencost"], strict=True), 1)
        if r[7] > 0
    ]
    branches = [
        {"id": row, "from": int(r[0]), "to": int(r[1]), "r": r[2], "x": r[3], "b": r[4], "rate_mva": r[5] or None}
        | {"tap": r[8] or 1.0, "shift_deg": r[9]}
        | ({"angmin_deg": r[11], "angmax_deg": r[12]} if 0 < r[12] < 360 else {})
        for row, r in enumerate(tables["branch"], 1)
        if r[10]
    ]
    return Instance.model_validate(
        {"name": path.stem, "base_mva": float(base[1])}
        | {"buses": buses, "branches": branches, "generators": generators, "loads": loads}
    )
