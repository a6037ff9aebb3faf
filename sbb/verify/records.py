"""The proof file: MAGIC, and then records. docs/proof-format.md describes each kind.

    record = text length | data length | text | data | CRC-32 of all that       (integers of 4 bytes, little-endian)

The text is a JSON object. Its `arrays` lists [name, type, shape, stored length] for each array in the data. An array
is stored as the first byte of each entry, then the second of each, and so on; by zlib, if that pays.
"""

import json
import math
import struct
import zlib
from collections.abc import Iterator, Mapping
from typing import Any, BinaryIO

import numpy as np

from .balls import Array
from .reading import Refusal, require

MAGIC = b"sbb-proof\n"
VERSION = 1
LARGEST_RECORD = 2**28  # bytes, and likewise for one array once it is unpacked
LARGEST_TEXT = 2**25
LARGEST_NUMBER = 1e100
TYPES: dict[str, np.dtype] = {"real": np.dtype("<f8"), "index": np.dtype("<u4")}
LENGTHS = struct.Struct("<II")
ENCODER = json.JSONEncoder(separators=(",", ":"), allow_nan=False, check_circular=False)
CHECKSUM = struct.Struct("<I")

Stored = tuple[str, list[int], bytes]  # an array's type, shape and bytes


def stored(array: Any) -> Stored:
    array = np.asarray(array)
    kind = "real" if array.dtype.kind == "f" else "index"
    entries = np.ascontiguousarray(array, TYPES[kind]).reshape(-1, 1)
    plain = entries.view(np.uint8).T.tobytes()
    if len(plain) > 4000:  # packing a shorter one takes time, and hardly shortens the file
        packer = zlib.compressobj(1, wbits=12, memLevel=5, strategy=zlib.Z_RLE)  # larger tables take long to set up
        plain = min(plain, packer.compress(plain) + packer.flush(), key=len)
    return kind, list(array.shape), plain


def encoded(fields: Mapping[str, Any], arrays: Mapping[str, Stored]) -> bytes:
    listing = [[name, kind, shape, len(data)] for name, (kind, shape, data) in arrays.items()]
    text = ENCODER.encode({**fields, "arrays": listing}).encode()
    data = b"".join(data for _, _, data in arrays.values())
    body = LENGTHS.pack(len(text), len(data)) + text + data
    return body + CHECKSUM.pack(zlib.crc32(body))


class Record:
    """Its arrays stay in the file until they are asked for."""

    def __init__(self, file: BinaryIO, start: int, fields: dict[str, Any]) -> None:
        self.fields = fields
        self.kind: str = fields["kind"]
        self.places: dict[str, tuple[str, list[int], int, int]] = {}
        self._file = file
        for name, kind, shape, length in fields.pop("arrays"):
            if not all(type(count) is int and 0 <= count <= LARGEST_RECORD for count in (*shape, length)):
                raise ValueError("an array has no valid size")
            self.places[name] = (kind, shape, start, length)
            start += length
        self.end = start + CHECKSUM.size

    def number(self, name: str, null: float | None = None) -> float:
        value = self.fields[name]
        if value is None and null is not None:
            return null
        if type(value) not in (int, float) or not abs(value) <= LARGEST_NUMBER:
            raise Refusal(f"its {name} is not a usable number")
        return float(value)

    def stored(self, name: str) -> Stored:
        kind, shape, start, length = self.places[name]
        self._file.seek(start)
        return kind, shape, self._file.read(length)

    def reals(self, name: str, *shape: int | None) -> Array:
        """None in the shape allows any length."""
        values = self._array(name, "real", shape)
        require(np.abs(values).max(initial=0.0) <= LARGEST_NUMBER, f"its {name} are not all usable numbers")
        return values

    def indices(self, name: str, *shape: int | None) -> Array:
        return self._array(name, "index", shape).astype(np.intp)

    def _array(self, name: str, wanted_kind: str, wanted: tuple[int | None, ...]) -> Array:
        kind, shape, data = self.stored(name)
        if kind != wanted_kind or len(shape) != len(wanted) or any(map(_differs, wanted, shape)):
            raise Refusal(f"its array {name!r} does not fit this instance")
        width = TYPES[kind].itemsize
        size = math.prod(shape) * width
        if size > LARGEST_RECORD:
            raise Refusal(f"its array {name!r} is larger than the limit of {LARGEST_RECORD:,} bytes")
        if len(data) != size:
            data = zlib.decompressobj().decompress(data, size + 1)
        return np.frombuffer(data, np.uint8).reshape(width, size // width).T.copy().view(TYPES[kind]).reshape(shape)


def _differs(wanted: int | None, length: int) -> bool:
    return wanted is not None and wanted != length


def scan(file: BinaryIO) -> Iterator[Record]:
    """Each record in turn, once its checksum has matched."""
    file.seek(0)
    require(file.read(len(MAGIC)) == MAGIC, "the file is not a proof")
    position = len(MAGIC)
    number = 0
    while head := file.read(LENGTHS.size):
        text_length, data_length = LENGTHS.unpack(head.ljust(LENGTHS.size, b"\0"))
        if text_length > LARGEST_TEXT or data_length > LARGEST_RECORD:
            raise Refusal(f"step {number} is damaged, or larger than the limit of {LARGEST_RECORD:,} bytes")
        body = head + file.read(text_length + data_length)
        checksum = file.read(CHECKSUM.size)
        if len(checksum) < CHECKSUM.size:
            raise Refusal(f"the file is cut off in step {number}")
        if CHECKSUM.pack(zlib.crc32(body)) != checksum:
            raise Refusal(f"step {number} is damaged: its checksum does not match")
        try:
            fields = json.loads(body[LENGTHS.size : LENGTHS.size + text_length])
            record = Record(file, position + LENGTHS.size + text_length, fields)
        except (ValueError, LookupError, TypeError, RecursionError):
            raise Refusal(f"step {number} is damaged: its text cannot be read") from None
        yield record
        position += len(body) + CHECKSUM.size
        number += 1
        file.seek(position)
