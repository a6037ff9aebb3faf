"""Reads the variables of a level 5 MAT-file, which MATLAB and Octave write with -v6 and -v7.

`scipy.io.loadmat` is not used, because one damaged byte can make it end the process with a segmentation fault.
"""

import math
import struct
import zlib
from collections.abc import Iterator
from itertools import islice

import numpy as np

from instances.errors import InputError
from instances.readers.matlab.matrices import Matrix, Value, cell_array
from instances.schema.limits import MAX_FILE_BYTES, MAX_NESTING

OPAQUE = "<an object, or a sparse, complex or many-dimensional array>"  # stands for a value that is not decoded

_HEADER_BYTES = 128
_BYTE_ORDERS = {b"\x00\x01IM": "<", b"\x01\x00MI": ">"}  # the header's end; -v7.3 files have version 2 there
_NUMBER_TYPES = {1: "i1", 2: "u1", 3: "i2", 4: "u2", 5: "i4", 6: "u4", 7: "f4", 9: "f8", 12: "i8", 13: "u8"}
_NUMBER_TYPES |= {17: "u2", 18: "u4"}  # UTF-16 and UTF-32
_MATRIX, _COMPRESSED, _UTF8 = 14, 15, 16  # types of elements
_CELL, _STRUCT, _CHAR, _NUMERIC, _UNDOCUMENTED = 1, 2, 4, range(6, 16), 17  # classes of arrays
_COMPLEX_FLAG = 0x800

Element = tuple[int, memoryview]


def read_variables(content: bytes) -> dict[str, Value]:
    order = _BYTE_ORDERS.get(content[_HEADER_BYTES - 4 : _HEADER_BYTES])
    if order is None:
        raise InputError("is not a MAT-file of version 6 or 7; write it with save('case.mat', 'mpc', '-v7')")
    try:
        return dict(_Decoder(order).variables(memoryview(content)[_HEADER_BYTES:]))
    except InputError:
        raise
    except (ValueError, LookupError, OverflowError, struct.error, zlib.error):
        raise InputError("this MAT-file is damaged or cut short; copy or save it again") from None


class _Decoder:
    def __init__(self, order: str) -> None:
        self._order = order
        self._bytes_left = MAX_FILE_BYTES

    def variables(self, data: memoryview) -> Iterator[tuple[str, Value]]:
        for element in self._elements(data):
            if element[0] == _COMPRESSED:
                [element] = self._elements(self._inflate(element[1]))
            name, value = self._array(element, depth=0)
            if name:  # the nameless variable holds the insides of objects
                yield name, value

    def _inflate(self, data: memoryview) -> memoryview:
        stream = zlib.decompressobj()
        inflated = stream.decompress(data, self._bytes_left + 1)
        self._bytes_left -= len(inflated)
        if self._bytes_left < 0:
            raise InputError(f"unpacks to more than the limit of {MAX_FILE_BYTES // 10**6} MB; save only the case")
        if not stream.eof:
            raise ValueError("the checksum was not reached")
        return memoryview(inflated)

    def _elements(self, data: memoryview) -> Iterator[Element]:
        position = 0
        while position < len(data):
            kind, size = struct.unpack_from(self._order + "II", data, position)
            if kind >> 16:  # up to four bytes share the tag
                kind, size, start, position = kind & 0xFFFF, kind >> 16, position + 4, position + 8
            else:
                start = position + 8
                position = start + size + (0 if kind == _COMPRESSED else -size % 8)
            if start + size > min(position, len(data)):
                raise ValueError("an element overruns its container")
            yield kind, data[start : start + size]

    def _numbers(self, element: Element) -> Matrix:
        return np.frombuffer(element[1], self._order + _NUMBER_TYPES[element[0]])

    def _array(self, element: Element, depth: int) -> tuple[str, Value]:
        if depth > MAX_NESTING:
            raise InputError(f"is nested deeper than the limit of {MAX_NESTING} levels; save only the case")
        if element[0] != _MATRIX:
            raise ValueError("not an array")
        if not element[1]:
            return "", np.zeros((0, 0))
        parts = self._elements(element[1])
        flags_part, shape_part, name_part = islice(parts, 3)
        flags = int(self._numbers(flags_part)[0])
        kind = flags & 0xFF
        if kind == _UNDOCUMENTED:  # such as a string or a table, which has its name in place of a shape
            return str(shape_part[1], "latin-1"), OPAQUE
        name, shape = str(name_part[1], "latin-1"), [int(size) for size in self._numbers(shape_part)[:32]]
        count = math.prod(shape)
        if count == 0:
            return name, np.zeros((0, 0))
        if kind in _NUMERIC and len(shape) == 2 and not flags & _COMPLEX_FLAG:
            [values] = parts
            with np.errstate(invalid="ignore"):
                return name, self._numbers(values).astype(float).reshape(shape, order="F")
        if kind == _CHAR and len(shape) == 2:
            [characters] = parts
            return name, self._text(characters, rows=shape[0])
        if kind == _CELL:
            cells = [self._array(cell, depth + 1)[1] for cell in parts]  # column by column
            return name, cell_array([cells[row :: shape[0]] for row in range(min(shape[0], len(cells)))])
        if kind == _STRUCT and count == 1:
            return name, self._fields(parts, depth)
        return name, OPAQUE

    def _text(self, element: Element, rows: int) -> Value:
        if element[0] == _UTF8:
            text = str(element[1], "utf-8", "replace")
        else:
            with np.errstate(invalid="ignore"):
                text = self._numbers(element).astype("<u4").tobytes().decode("utf-32-le", "replace")
        return text if rows == 1 else [text[row::rows] for row in range(min(rows, len(text)))]

    def _fields(self, parts: Iterator[Element], depth: int) -> dict[str, Value]:
        width_part, (_, packed) = islice(parts, 2)
        width = int(self._numbers(width_part)[0])
        starts = range(0, len(packed), width or 1)
        names = (str(packed[start : start + width], "latin-1").partition("\0")[0] for start in starts)
        return {name: self._array(part, depth + 1)[1] for name, part in zip(names, parts, strict=True)}
