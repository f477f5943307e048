"""Find the arrays inside the structs of a v5 MAT-file, without loading them.

SciPy loads a struct whole, whatever its size, and crashes on a damaged one. So the array that is
wanted is cut out, and handed to SciPy as a file of its own.
"""

import io
import math
import os
import struct
import zlib
from collections.abc import Iterator
from typing import BinaryIO, NamedTuple

from nchlib.initial.readers.matlab_tags import (
    BYTE_ORDERS,
    HEADER_BYTES,
    LAST_NUMERIC_CLASS,
    MATRIX,
    SPARSE_CLASS,
    TAG_BYTES,
)
from nchlib.initial.readers.source import CUT, MAX_VALUES, Shape, UnusableError

COMPRESSED, STRUCT_CLASS = 15, 2
BLOCK_BYTES, MAX_NAMES_BYTES = 2**20, 2**20
MAX_STRUCT_BYTES = 16 * MAX_VALUES
MAX_MEMBERS = 2**16


class Member(NamedTuple):
    shape: Shape
    variable: int  # where its struct starts in the file
    head: bytes  # its flags and shape
    start: int  # of its values, in the unpacked struct
    end: int


class _Stream:
    """The bytes of one variable, unpacked as they are passed."""

    def __init__(self, file: BinaryIO, order: str, variable: int) -> None:
        file.seek(variable)
        kind, size = struct.unpack(f"{order}II", file.read(TAG_BYTES))
        self.order, self.place, self.next_variable = order, 0, variable + TAG_BYTES + size
        self._file = file
        self._inflater = zlib.decompressobj() if kind == COMPRESSED else None
        if self._inflater is None:
            file.seek(variable)

    def read(self, size: int) -> bytes:
        self.place += size
        data = bytearray()
        while len(data) < size:
            wanted = min(size - len(data), BLOCK_BYTES)
            if self._inflater is None:
                data += (block := self._file.read(wanted))
            else:
                block = self._inflater.unconsumed_tail or self._file.read(BLOCK_BYTES // 16)
                data += (unpacked := self._inflater.decompress(block, wanted))
                block = unpacked or (b"" if self._inflater.eof else block)
            if not block:
                raise UnusableError(CUT)
        return bytes(data)

    def skip_to(self, place: int) -> None:
        if place < self.place:
            raise UnusableError(CUT)
        while self.place < place:
            self.read(min(place - self.place, BLOCK_BYTES))

    def check_end(self) -> None:
        """zlib's checksum comes last, and is all that shows a damaged value."""
        while self._inflater and not self._inflater.eof:
            block = self._inflater.unconsumed_tail or self._file.read(BLOCK_BYTES // 16)
            if not (self._inflater.decompress(block, BLOCK_BYTES) or block):
                raise UnusableError(CUT)

    def element(self) -> tuple[bytes, bytes]:
        """A short element as it is stored, and its data."""
        kind, size = struct.unpack(f"{self.order}II", tag := self.read(TAG_BYTES))
        if kind >> 16:
            return tag, tag[4 : 4 + (kind >> 16)]
        if size > MAX_NAMES_BYTES:
            raise UnusableError(CUT)
        data = self.read(size + -size % 8)
        return tag + data, data[:size]

    def integers(self, data: bytes) -> tuple[int, ...]:
        return struct.unpack(f"{self.order}{len(data) // 4}I", data)


def struct_members(file: BinaryIO) -> dict[str, Member]:
    """By names such as Results.u and Results(2).u."""
    file.seek(0)
    order = BYTE_ORDERS.get(file.read(HEADER_BYTES)[-4:])
    members: dict[str, Member] = {}
    variable, end = HEADER_BYTES, file.seek(0, os.SEEK_END)
    while order and variable + TAG_BYTES <= end:
        stream = _Stream(file, order, variable)
        for name, member in _walk(stream, variable, ""):
            members[name] = member
            if len(members) > MAX_MEMBERS:
                raise UnusableError(
                    f"has more than the limit of {MAX_MEMBERS:,} arrays; save fewer"
                )
        variable = stream.next_variable
    return members


def _walk(stream: _Stream, variable: int, name: str) -> Iterator[tuple[str, Member]]:
    kind, size = stream.integers(stream.read(TAG_BYTES))
    end, is_member = stream.place + size, bool(name)
    if kind != MATRIX:
        raise UnusableError(CUT)
    if not size:
        return
    flags, data = stream.element()
    array_class = stream.integers(data)[0] & 0xFF
    if array_class == STRUCT_CLASS or SPARSE_CLASS <= array_class <= LAST_NUMERIC_CLASS:
        sizes, data = stream.element()
        shape, own_name = stream.integers(data), stream.element()[1].decode("latin-1")
        if array_class == STRUCT_CLASS:
            if size > MAX_STRUCT_BYTES:
                raise UnusableError("has a struct over the limit of 2 GiB; save the field alone")
            yield from _fields(stream, variable, name or own_name, math.prod(shape))
        elif is_member:
            yield name, Member(shape, variable, flags + sizes, stream.place, end)
    if is_member:
        stream.skip_to(end)


def _fields(stream: _Stream, variable: int, name: str, count: int) -> Iterator[tuple[str, Member]]:
    (width,), names = stream.integers(stream.element()[1]), stream.element()[1]
    fields = [names[at : at + width].split(b"\0")[0] for at in range(0, len(names), width or 1)]
    if not name or count * len(fields) > MAX_MEMBERS:  # MATLAB's own records have no name
        return
    for place in range(count if fields else 0):
        prefix = name if count == 1 else f"{name}({place + 1})"
        for field in fields:
            yield from _walk(stream, variable, f"{prefix}.{field.decode('latin-1')}")


def as_own_file(file: BinaryIO, member: Member) -> io.BytesIO:
    """A MAT-file with this array alone, named u."""
    file.seek(0)
    header = file.read(HEADER_BYTES)
    stream = _Stream(file, order := BYTE_ORDERS[header[-4:]], member.variable)
    stream.skip_to(member.start)
    name = struct.pack(f"{order}I4s", 1 << 16 | 1, b"u")
    body = member.head + name + stream.read(member.end - member.start)
    stream.check_end()
    return io.BytesIO(header + struct.pack(f"{order}II", MATRIX, len(body)) + body)
