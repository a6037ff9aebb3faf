"""The --plugin flag: runs a user's Python file, and takes the parts that it defines."""

import os
import runpy
import traceback
from collections.abc import Iterable

import click

from instances.errors import InputError
from relaxations.parts import Part


def load_plugins(paths: Iterable[str]) -> tuple[Part, ...]:
    return tuple(part for path in dict.fromkeys(paths) for part in _parts_in(path))


def _parts_in(path: str) -> list[Part]:
    if not os.path.isfile(path):
        raise InputError(f"{path}: there is no such plugin file.")
    try:
        # A file that is run belongs to no module, so workers get its functions by value and need no copy of it.
        names = runpy.run_path(path)
    except Exception as error:
        lines = [frame.lineno for frame in traceback.extract_tb(error.__traceback__) if frame.filename == path]
        where = f", line {lines[-1]}" if lines else ""
        raise InputError(f"{path}{where}: {type(error).__name__}: {error}") from error
    parts = {id(value): value for value in names.values() if isinstance(value, Part)}
    if not parts:
        raise InputError(f"{path}: it defines no part; make one with a decorator of sbb.plugins.")
    return list(parts.values())


plugin_flag = click.option(
    "--plugin",
    "plugins",
    multiple=True,
    metavar="FILE.py",
    callback=lambda context, flag, paths: load_plugins(paths),
    help="Run this Python file, and add the parts that it defines. It may be repeated.",
)
