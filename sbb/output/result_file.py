"""The result file: strict JSON in the `sbb-result` format."""

import json
import os
from pathlib import Path
from typing import Any, TypeVar

from pydantic import BaseModel, ValidationError

from instances.errors import InputError
from instances.fields import show
from instances.readers import json_format
from instances.readers.files import blaming, decode, unpack
from instances.wording import explain

FORMAT = "sbb-result"
VERSION = 1

Model = TypeVar("Model", bound=BaseModel)


def dumps(fields: dict[str, Any]) -> str:
    return _laid_out({"format": FORMAT, "version": VERSION} | fields, "") + "\n"


def _laid_out(value: Any, indent: str) -> str:
    """One line for each row of a table, since one for each number would bury the structure."""
    inner = indent + " "
    if isinstance(value, dict) and any(isinstance(entry, dict | list) for entry in value.values()):
        entries = (f"{inner}{_compact(key)}: {_laid_out(entry, inner)}" for key, entry in value.items())
        return "{\n" + ",\n".join(entries) + f"\n{indent}}}"
    if isinstance(value, list) and value and isinstance(value[0], dict):
        return "[\n" + ",\n".join(inner + _compact(row) for row in value) + f"\n{indent}]"
    return _compact(value)


def _compact(value: object) -> str:
    return json.dumps(value, ensure_ascii=False, allow_nan=False)


def load(path: str | os.PathLike[str], model: type[Model], hosting: type[Model] | None = None) -> Model:
    """Reads the fields that `model` declares. Later releases may add others without changing the version.

    `hosting` takes the place of `model` if the file answers a question of hosting.
    """
    with blaming(path):
        try:
            content = Path(path).read_bytes()
        except OSError as error:
            raise InputError(f"cannot be read: {error.strerror}") from None
        if not (text := decode(unpack(content))).lstrip().startswith("{"):
            raise InputError("is not a result; `sbb solve INPUT -o RESULT.json` writes one")
        document = json_format.parse(text)
        _check_header(document)
        if hosting and "hosting_mw" in document:
            model = hosting
        try:
            return model.model_validate(document, extra="ignore")
        except ValidationError as error:
            raise InputError(explain(error, document, {})) from None


def _check_header(document: dict[str, Any]) -> None:
    if document.get("format") != FORMAT:
        kind = "an instance, not a result" if document.get("format") == json_format.FORMAT else "not a result"
        raise InputError(f'is {kind}; `sbb solve INPUT -o RESULT.json` writes one, with "format": "{FORMAT}"')
    version = document.get("version")
    if isinstance(version, float) and version.is_integer():  # as programs without integers write it
        version = int(version)
    if type(version) is int and version > VERSION:
        raise InputError(f"has format version {version}, and this release reads up to {VERSION}; upgrade sbb")
    if type(version) is not int or version < 1:
        raise InputError(f'version is {show(version)}; a result file has "version": {VERSION}')
