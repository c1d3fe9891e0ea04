"""Numeric and sparse arrays from MATLAB's level 5 files (`save -v6` and `save -v7`).

`scipy.io.loadmat` is not used: it allocates whatever a file declares, and a damaged file can
crash its compiled code.
"""

import math
import struct
import zlib
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from commonpoint.arrays import Matrix
from commonpoint.formats.limit import Limit
from commonpoint.formats.messages import choose, suggest
from commonpoint.formats.sparse import from_compressed_rows

_DTYPES = {
    1: "i1",
    2: "u1",
    3: "i2",
    4: "u2",
    5: "i4",
    6: "u4",
    7: "f4",
    9: "f8",
    12: "i8",
    13: "u8",
}
_MATRIX, _COMPRESSED = 14, 15  # types of element
_CELL, _STRUCT, _TEXT, _SPARSE, _NUMERIC, _OPAQUE = 1, 2, 4, 5, range(6, 16), 17  # array classes
_LOGICAL, _COMPLEX = 0x200, 0x800  # array flags
_DAMAGED = "the MATLAB file is damaged or cut short."


def read_mat(data: bytes, name: str | None, limit: Limit) -> Matrix:
    """The variable `name`, which may reach into structs, as in `problem.A`."""
    order = {b"\x00\x01IM": "<", b"\x01\x00MI": ">"}.get(data[124:128])
    if order is None:
        raise ValueError(
            "it is not a MATLAB file of version 6 or 7 (version 7.3, version 4 and Octave's own "
            "formats are not read). Save it again with save(..., '-v7')."
        )
    first, *fields = name.split(".") if name else [None]
    try:
        variables = {e.name(): e for e in _elements(memoryview(data)[128:], order)}
        variables.pop("", None)  # MATLAB's own bookkeeping for objects
        element = variables[choose(first, list(variables), ".mat")].unpacked(limit)
        for field in fields:
            members = _fields(element)
            element = members[choose(field, list(members), ".mat")]
        return _array(element, limit)
    except (struct.error, zlib.error, StopIteration, IndexError):
        raise ValueError(_DAMAGED) from None


@dataclass(frozen=True)
class _Element:
    """The file's one building block: a type, and bytes that may hold further elements."""

    type: int
    data: memoryview
    order: str

    def numbers(self) -> NDArray[Any]:
        if self.type not in _DTYPES or len(self.data) % int(_DTYPES[self.type][1]):
            raise ValueError(_DAMAGED)
        return np.frombuffer(self.data, self.order + _DTYPES[self.type])

    def integers(self) -> NDArray[Any]:
        if (numbers := self.numbers()).dtype.kind == "f":
            raise ValueError(_DAMAGED)
        return numbers

    def open(self) -> tuple[int, tuple[int, ...], str, Iterator["_Element"]]:
        """An array's flags, shape and name, and the elements that follow them."""
        if self.type != _MATRIX:
            raise ValueError(_DAMAGED)
        if not self.data:  # how a struct stores an empty field
            raise ValueError("the array is empty.")
        parts = _elements(self.data, self.order)
        flags = int(next(parts).integers()[0])
        shape = () if flags & 0xFF == _OPAQUE else tuple(next(parts).integers()[:64].tolist())
        return flags, shape, _text(next(parts).data), parts

    def name(self) -> str:
        return self._inflate(1024).open()[2]

    def unpacked(self, limit: Limit) -> "_Element":
        if self.type != _COMPRESSED:
            return self
        stream = zlib.decompressobj()
        kind, size = struct.unpack(f"{self.order}II", stream.decompress(self.data, 8))
        limit.check(size, "the unpacked variable")
        data = stream.decompress(stream.unconsumed_tail, size + 8)
        if not stream.eof:  # only at its end is the checksum compared
            raise ValueError(_DAMAGED)
        return _Element(kind, memoryview(data), self.order)

    def _inflate(self, size: int) -> "_Element":
        """The beginning of a variable, at no cost however large it is."""
        if self.type != _COMPRESSED:
            return self
        head = zlib.decompressobj().decompress(self.data[: 1 << 16], size)
        (kind,) = struct.unpack_from(f"{self.order}I", head)
        return _Element(kind, memoryview(head)[8:], self.order)


def _elements(data: memoryview, order: str) -> Iterator[_Element]:
    position = 0
    while position < len(data):
        kind, size = struct.unpack_from(f"{order}II", data, position)
        start, step = position + 8, 8 + size + (0 if kind == _COMPRESSED else -size % 8)
        if kind >> 16:  # up to four bytes are packed into the tag itself
            kind, size, start, step = kind & 0xFFFF, kind >> 16, position + 4, 8
        if start + size > min(len(data), position + step):
            raise ValueError(_DAMAGED)
        yield _Element(kind, data[start : start + size], order)
        position += step


def _text(data: memoryview) -> str:
    return bytes(data).partition(b"\0")[0].decode(errors="replace")


def _fields(element: _Element) -> dict[str, _Element]:
    flags, shape, _, parts = element.open()
    if flags & 0xFF != _STRUCT or math.prod(shape) != 1:
        raise ValueError("only a 1×1 struct has fields that can be read.")
    width, names = int(next(parts).integers()[0]), next(parts).data
    if width <= 0:
        raise ValueError(_DAMAGED)
    return {_text(names[i : i + width]): next(parts) for i in range(0, len(names), width)}


def _array(element: _Element, limit: Limit) -> Matrix:
    flags, shape, _, parts = element.open()
    kind = flags & 0xFF
    if kind == _STRUCT:
        hint = suggest("", _fields(element))
        raise ValueError(f"it is a struct, so name a field, as in FILE.mat:NAME.FIELD; {hint}")
    if kind != _SPARSE and kind not in _NUMERIC:
        what = {_CELL: "a cell array", _TEXT: "text"}.get(kind, "an object")
        raise ValueError(f"it is {what}, not an array of numbers.")
    if flags & _COMPLEX:
        raise ValueError("it holds complex numbers, not real ones.")
    with np.errstate(invalid="ignore"):  # a signalling NaN is reported later, as any NaN is
        return (
            _sparse(shape, flags, parts, limit) if kind == _SPARSE else _dense(shape, parts, limit)
        )


def _dense(shape: tuple[int, ...], parts: Iterator[_Element], limit: Limit) -> Matrix:
    limit.check_dense(shape)
    values = next(parts).numbers()
    if values.size != math.prod(shape):
        raise ValueError(_DAMAGED)
    return values.reshape(shape, order="F").astype(np.float64, order="C")


def _sparse(shape: tuple[int, ...], flags: int, parts: Iterator[_Element], limit: Limit) -> Matrix:
    rows, starts, stored = next(parts).integers(), next(parts).integers(), next(parts)
    limit.check_sparse(shape, len(rows))
    # MATLAB writes one byte for each logical entry, yet labels the bytes as doubles.
    bytewise = flags & _LOGICAL and len(stored.data) <= len(rows)
    values = np.frombuffer(stored.data, np.uint8) if bytewise else stored.numbers()
    return from_compressed_rows(values.astype(np.float64), rows, starts, shape[::-1]).T
