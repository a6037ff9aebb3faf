"""Explains the failure when a user's own module hides one of the packages that come with sbb."""

import sys
from functools import cache
from importlib.util import find_spec
from pathlib import Path

PACKAGES = ("instances", "heuristics", "relaxations")


@cache
def require_own_packages() -> None:
    for name in PACKAGES:
        if name in sys.modules:
            origin = getattr(sys.modules[name], "__file__", None)
        else:
            origin = getattr(find_spec(name), "origin", None)
        if origin is None:
            continue
        path = Path(origin)
        is_package = path.stem == "__init__"
        if not is_package or not _beside_sbb(path.parent):
            culprit = path.parent if is_package else path
            raise ImportError(
                f"{culprit} hides the package {name!r}, which is part of sbb. "
                f"Rename it, for example to my_{culprit.name}, or run from another folder.",
                name=name,
                path=origin,
            )


def _beside_sbb(package: Path) -> bool:
    here = Path(__file__).resolve()
    return (package / "__init__.py").resolve().parents[1] == here.parents[1]
