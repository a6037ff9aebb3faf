"""Loads the compiled kernel that suits this processor. The declarations mirror src/interface.hpp."""

import ctypes
import os
import sys
from ctypes import POINTER, c_double, c_int, c_void_p
from enum import IntEnum
from functools import cache
from pathlib import Path

from instances.errors import InputError

VARIANTS = ("portable", "avx2", "avx512")  # in the order of `ProcessorLevel`
CHOICE = "SBB_KERNEL"  # the environment variable that names a variant, or "none"


class Status(IntEnum):
    STOPPED = 0
    SOLVED = 1
    INFEASIBLE = 2
    INEXACT = 3
    FAILED = 4


def _fields(kind: type, names: str) -> list[tuple[str, type]]:
    return [(name, kind) for name in names.split()]


class ShapeRecord(ctypes.Structure):
    _fields_ = (
        *_fields(c_int, "variables rows entries zero nonnegative cones"),
        *_fields(c_void_p, "row column cone_kinds cone_orders enforced"),
    )


class Job(ctypes.Structure):
    _fields_ = (
        *_fields(c_void_p, "entries offset lower upper start linear quadratic dual_guess x dual"),
        ("accuracy", c_double),
        *_fields(c_int, "status iterations"),
    )


class PlanFigures(ctypes.Structure):
    _fields_ = _fields(c_double, "bytes_per_lane multiplications")


class WorkFigures(ctypes.Structure):
    _fields_ = (*_fields(c_double, "factorisations factorisation_seconds"), ("lanes_in_memory", c_int))


SIGNATURES: dict[str, tuple[type | None, list[type]]] = {
    "sbb_lanes": (c_int, []),
    "sbb_narrow_lanes": (c_int, []),
    "sbb_processor_level": (c_int, []),
    "sbb_plan_new": (c_void_p, [POINTER(ShapeRecord), POINTER(PlanFigures)]),
    "sbb_plan_delete": (None, [c_void_p]),
    "sbb_backlog_new": (c_void_p, [POINTER(Job), c_int, c_int]),
    "sbb_backlog_unfinished": (c_int, [c_void_p]),
    "sbb_backlog_leave": (None, [c_void_p]),
    "sbb_backlog_stop": (None, [c_void_p]),
    "sbb_backlog_delete": (None, [c_void_p]),
    "sbb_workspace_new": (c_void_p, [c_void_p, c_int]),
    "sbb_workspace_delete": (None, [c_void_p]),
    "sbb_workspace_advance": (c_int, [c_void_p, c_void_p, c_int]),
    "sbb_workspace_help": (c_int, [c_void_p]),
    "sbb_workspace_stop": (None, [c_void_p, c_void_p, POINTER(WorkFigures)]),
}


@cache
def load(variant: str) -> ctypes.CDLL | None:
    """None if that variant was not built, or cannot be loaded here. ctypes releases the GIL during every call."""
    try:
        library = ctypes.CDLL(str(Path(__file__).with_name(f"kernel-{variant}.{_SUFFIX}")))
        for name, (result, arguments) in SIGNATURES.items():
            getattr(library, name).restype = result
            getattr(library, name).argtypes = arguments
    except (OSError, AttributeError):  # a function is missing if a clone was updated and not installed again
        return None
    return library


def usable_variants() -> list[str]:
    """Those that were built and that this processor can run, the fastest last."""
    portable = load(VARIANTS[0])
    if portable is None:
        return []
    return [variant for variant in VARIANTS[: portable.sbb_processor_level() + 1] if load(variant)]


def chosen_variant() -> str | None:
    """None if there is no kernel."""
    usable = usable_variants()
    choice = os.environ.get(CHOICE)
    if not choice:
        return usable[-1] if usable else None
    if choice == "none":
        return None
    if choice not in usable and (choice in VARIANTS or load(choice) is None):  # a developer may have built others
        raise InputError(f"{CHOICE} is {choice!r}; on this machine, choose from {', '.join([*usable, 'none'])}.")
    return choice


_SUFFIX = "dll" if sys.platform == "win32" else "so"
