"""The result file: strict JSON in the `sbb-result` format."""

import os
import zlib
from collections.abc import Iterable, Iterator
from dataclasses import is_dataclass
from pathlib import Path
from typing import Any, TypeVar

from pydantic import BaseModel, ValidationError
from pydantic_core import to_json

from instances.errors import InputError
from instances.readers import json_format
from instances.readers.files import blaming, decode, unpack
from instances.schema.fields import show
from instances.schema.limits import MAX_FILE_BYTES
from instances.schema.wording import explain
from sbb.output import compact

FORMAT = "sbb-result"
VERSION = 1
LATEST_VERSION = 2  # which only large results have; see `compact`
MOST_PACKING = 100  # a result may unpack to this many times its size, however large that is; real ones reach about 4

Model = TypeVar("Model", bound=BaseModel)


def pieces(fields: dict[str, Any]) -> Iterator[bytes]:
    """The file, a row at a time, since a year's would take gigabytes to assemble."""
    fields = {"format": FORMAT, "version": VERSION} | fields
    yield from _laid_out(compact.compacted(fields) if compact.is_large(fields) else fields, b"")
    yield b"\n"


def packed(content: Iterable[bytes]) -> Iterator[bytes]:
    """As a gzip file. The digits of doubles hardly repeat, so more effort would gain little."""
    packer = zlib.compressobj(level=1, wbits=31)
    yield from map(packer.compress, content)
    yield packer.flush()


def _laid_out(value: Any, indent: bytes) -> Iterator[bytes]:
    """One line for each row of a table, since one for each number would bury the structure."""
    inner = indent + b" "
    if isinstance(value, dict) and any(isinstance(entry, dict | list) for entry in value.values()):
        for number, (key, entry) in enumerate(value.items()):
            yield (b",\n" if number else b"{\n") + inner + _compact(key) + b": "
            yield from _laid_out(entry, inner)
        yield b"\n" + indent + b"}"
    elif isinstance(value, list) and value and (isinstance(value[0], dict) or is_dataclass(value[0])):
        for number, row in enumerate(value):
            yield (b",\n" if number else b"[\n") + inner + _compact(row)
        yield b"\n" + indent + b"]"
    else:
        yield _compact(value)


def _compact(value: object) -> bytes:
    return to_json(value, inf_nan_mode="null")


def load(path: str | os.PathLike[str], model: type[Model], hosting: type[Model] | None = None) -> Model:
    """Reads the fields that `model` declares. Later releases may add others without changing the version.

    `hosting` takes the place of `model` if the file answers a question of hosting.
    """
    with blaming(path):
        document = json_format.parse(_text(path))
        _check_header(document)
        if document.get("version") == LATEST_VERSION and "sensitivities" in model.model_fields:
            compact.restore(document)
        if hosting and "hosting_mw" in document:
            model = hosting
        try:
            return model.model_validate(document, extra="ignore")
        except ValidationError as error:
            raise InputError(explain(error, document, {})) from None


def _text(path: str | os.PathLike[str]) -> str:
    try:
        content = Path(path).read_bytes()
    except OSError as error:
        raise InputError(f"cannot be read: {error.strerror}") from None
    text = decode(unpack(content, max(MAX_FILE_BYTES, MOST_PACKING * len(content))))
    if not text.lstrip().startswith("{"):
        raise InputError("is not a result; `sbb solve INPUT -o RESULT.json` writes one")
    return text


def _check_header(document: dict[str, Any]) -> None:
    if document.get("format") != FORMAT:
        kind = "an instance, not a result" if document.get("format") == json_format.FORMAT else "not a result"
        raise InputError(f'is {kind}; `sbb solve INPUT -o RESULT.json` writes one, with "format": "{FORMAT}"')
    version = document.get("version", 1)  # other programs leave it out
    if isinstance(version, float) and version.is_integer():  # as programs without integers write it
        version = int(version)
    if type(version) is int and version > LATEST_VERSION:
        raise InputError(f"has format version {version}, and this release reads up to {LATEST_VERSION}; upgrade sbb")
    if type(version) is not int or version < 1:
        raise InputError(f'version is {show(version)}; a result file has "version": {VERSION}')
