"""The benchmark's sets of cases, their best known costs, and variants of them."""

import json
import re
from dataclasses import dataclass, replace
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

import sbb
from instances.readers.json_format import to_document
from tests.reference import costs

SHARED = Path(__file__).resolve().parents[2] / "shared"
PAPER = [f"{kind}-{periods}" for kind in ("A-gen", "B-gen", "C-gen") for periods in (4, 8)]
PAPER += [f"{network}-curt-{periods}" for network in "ABCD" for periods in (4, 8)]
HARSH = ["A-harsh-4", "C-harsh-4", "D-harsh-4"]
DAYS = [f"{network}-gen-24" for network in "ABC"] + [f"{network}-curt-24" for network in "ACDE"]
MOVE = 0.03  # a variant's loads, prices and wind differ by up to this share


@dataclass(frozen=True)
class Case:
    name: str
    source: str
    gap: float
    time_limit: float
    best_known: float | None


def case(source: str | Path, gap: float = 1e-4, time_limit: float = 120) -> Case:
    name = Path(source).stem
    return Case(name.removeprefix("pglib_opf_"), str(source), gap, time_limit, _best_known().get(name))


def sets() -> dict[str, list[Case]]:
    pglib = sorted((SHARED / "cases/pglib").rglob("*.m"), key=lambda path: (_buses(path), path.stem))
    return {
        "paper": [case(name, time_limit=300) for name in PAPER],
        "harsh": [case(name) for name in HARSH],
        "pglib-small": [case(path) for path in pglib if _buses(path) <= 57],
        "pglib-large": [case(path, time_limit=600) for path in pglib if _buses(path) > 57],
        "local-optima": [case(path) for path in sorted((SHARED / "cases/local-optima").rglob("*.m"))],
        "days": [
            *(case(name, 1e-3) for name in [*DAYS, "E-curt-96", "D-storage-24", "B-ramp-24"]),
            case("B-curt-24", 1e-3, 600),
            case("F-gen-24", 1e-4, 600),
            case("F-curt-24", 1e-2, 600),
        ],
    }


def moved(original: Case, seed: int, folder: Path) -> Case:
    """The case with each load, price and series of available power moved, period by period."""
    document, random = to_document(sbb.read(original.source)), np.random.default_rng(seed)
    periods = document["periods"]

    def move(*fields: tuple[dict[str, Any], str]) -> None:
        factors = 1 + MOVE * random.uniform(-1, 1, periods)
        for owner, key in fields:
            if owner.get(key) is not None:
                owner[key] = (np.array(owner[key]) * factors).tolist()

    for load in document["loads"]:
        band = load.get("flexibility", {})
        move((load, "p_mw"), (load, "q_mvar"), (band, "pmin_mw"), (band, "pmax_mw"))
    for unit in document["generators"]:
        move((unit.get("cost", {}), "linear"))
        if isinstance(unit["pmax_mw"], list):
            move((unit, "pmax_mw"))
    for price in ("curtailment_price", "loss_price"):
        move((document["objective"], price))
    path = folder / f"{original.name}-{seed}.json"
    path.write_text(json.dumps(document))
    return replace(original, name=f"{original.name}, variant {seed}", source=str(path), best_known=None)


@cache
def _best_known() -> dict[str, float]:
    groups = ("instances", "pglib", "local-optima", "controls", "feeders")
    return {name: cost for group in groups for name, cost in costs(group).items()}


def _buses(path: Path) -> int:
    return int(re.findall(r"case(\d+)", path.stem)[0])
