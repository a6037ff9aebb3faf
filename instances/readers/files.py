"""Reads an input file's bytes and text, and names the file in whatever goes wrong."""

import codecs
import gzip
import io
import os
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from bs4.dammit import UnicodeDammit

from instances.errors import InputError
from instances.schema.limits import MAX_FILE_BYTES

GUESSED_ENCODING = (
    "the text is not UTF-8, so its encoding is assumed to be Windows-1252; "
    "if names look wrong, give another, such as --encoding cp1251"
)

_GZIP_MARK = b"\x1f\x8b"


@contextmanager
def blaming(source: object) -> Iterator[None]:
    """Starts the message of any `InputError` with the name of its source."""
    try:
        yield
    except InputError as error:
        raise InputError(
            str(error) if str(error).startswith((f"{source}:", f"{source},")) else f"{source}: {error}"
        ) from None


def without_gz(path: Path) -> Path:
    """The path whose stem and suffix describe the content: case9.m for case9.m.gz."""
    return path.with_suffix("") if path.suffix.lower() in (".gz", ".gzip") else path


def read_bytes(path: Path) -> bytes:
    """The file's content, unpacked if it is gzipped."""
    try:
        with path.open("rb") as file:
            size = os.fstat(file.fileno()).st_size  # 0 for a pipe
            content = b"" if size > MAX_FILE_BYTES else file.read((size or MAX_FILE_BYTES) + 1)
    except OSError as error:
        raise InputError(f"cannot be read: {error.strerror}") from None
    if max(size, len(content)) > MAX_FILE_BYTES:
        raise InputError(f"is larger than the limit of {MAX_FILE_BYTES // 10**6} MB; study a part of the network")
    content = unpack(content)
    if not content.strip():
        raise InputError("is empty; save the network again")
    return content


def unpack(content: bytes, most_bytes: int | None = None) -> bytes:
    """Undoes gzip, whatever the file is called. Other content is returned as it is."""
    if not content.startswith(_GZIP_MARK):
        return content
    limit, unpacked = most_bytes or MAX_FILE_BYTES, io.BytesIO()
    try:
        with gzip.GzipFile(fileobj=io.BytesIO(content)) as file:
            while unpacked.tell() <= limit and (piece := file.read(2**20)):
                unpacked.write(piece)
    except (OSError, EOFError, zlib.error):
        raise InputError("this gzip file is damaged or cut short; copy or pack it again") from None
    if unpacked.tell() > limit:
        raise InputError(f"unpacks to more than the limit of {limit // 10**6} MB; study a part of it")
    return unpacked.getvalue()


def check_encoding(encoding: str | None) -> None:
    try:
        if encoding is not None:
            "a".encode(encoding)
    except (LookupError, TypeError, ValueError):
        raise InputError(f"--encoding {encoding!r} is unknown; give a name such as cp1251, latin2 or gbk") from None


def decode(content: bytes, encoding: str | None = None, notes: list[str] | None = None) -> str:
    """Text with "\\n" line ends. What had to be assumed is added to `notes`.

    `encoding` is the user's choice for files that are not Unicode. One choice thus serves a table from an old program
    beside a network file in UTF-8.
    """
    legacy = codecs.lookup(encoding or "cp1252").name
    read = UnicodeDammit(content, user_encodings=["utf-8", legacy])
    text, used = read.unicode_markup or "", read.original_encoding or ""
    if read.contains_replacement_characters or not used.startswith(("utf", legacy)):
        raise InputError(
            f"the text is neither Unicode nor {legacy}; save it as UTF-8, or name its encoding, as in --encoding gbk"
        )
    if "\0" in text or "\x1b$" in text:  # UTF-16 without a mark and ISO 2022 pass for UTF-8
        raise InputError("is not plain text, or has an encoding that --encoding cannot read; save it as UTF-8")
    if used == legacy and encoding is None and notes is not None:
        notes.append(GUESSED_ENCODING)
    return text.replace("\r\n", "\n").replace("\r", "\n").removesuffix("\x1a")
