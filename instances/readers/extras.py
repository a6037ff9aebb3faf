"""The optional packages that some formats need."""

from importlib import import_module
from typing import Any

from instances.errors import InputError


def require_extra(package: str, what: str) -> Any:
    try:
        return import_module(package)
    except ImportError:
        raise InputError(f"reading {what} needs {package}: pip install 'sbb-opf[{package}]'") from None
