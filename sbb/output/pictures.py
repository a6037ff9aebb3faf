"""Writes a Matplotlib figure in the format that its path names."""

import io
import os
import warnings
from pathlib import Path
from typing import Any

from instances.atomic import write_atomically
from instances.errors import InputError

FORMATS = ("png", "svg", "pdf")


def picture_format(path: str | os.PathLike[str]) -> str:
    if (suffix := Path(path).suffix.lower().lstrip(".")) not in FORMATS:
        raise InputError(f"{path}: end the plot's name in .png, .svg or .pdf.")
    return suffix


def write_picture(figure: Any, path: str | os.PathLike[str]) -> None:
    buffer = io.BytesIO()
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", message="Glyph .* missing")  # a name in a script that the font lacks
        figure.savefig(buffer, format=picture_format(path), dpi=130)
    write_atomically(path, buffer.getvalue())
