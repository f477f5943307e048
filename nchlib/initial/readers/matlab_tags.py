"""Check the element tags of a v5 MAT-file, since SciPy crashes on a damaged one."""

import os
import struct
from collections.abc import Iterator
from typing import BinaryIO

from nchlib.initial.readers.source import UnusableError

HEADER_BYTES, TAG_BYTES = 128, 8
BYTE_ORDERS = {b"\0\1IM": "<", b"\1\0MI": ">"}  # the end of the header: version and mark
MATRIX = 14
PLAIN_TYPES = {1, 2, 3, 4, 5, 6, 7, 9, 12, 13, 16}
SPARSE_CLASS, LAST_NUMERIC_CLASS = 5, 15
COMPLEX_FLAG = 0x800


def check_tags(file: BinaryIO) -> None:
    """Each uncompressed numeric array must have the parts that its flags promise."""
    order = BYTE_ORDERS.get(file.read(HEADER_BYTES)[-4:])
    if order is None:
        return
    for kind, start, end in _elements(file, order, HEADER_BYTES, file.seek(0, os.SEEK_END)):
        if kind != MATRIX or start == end:
            continue
        file.seek(start + TAG_BYTES)
        (flags,) = struct.unpack(f"{order}I", file.read(4))
        array_class = flags & 0xFF
        if SPARSE_CLASS <= array_class <= LAST_NUMERIC_CLASS:
            # Flags, shape, name and values; sparse adds two indices, complex an imaginary part.
            expected = 4 + 2 * (array_class == SPARSE_CLASS) + bool(flags & COMPLEX_FLAG)
            parts = [part for part, _, _ in _elements(file, order, start, end)]
            if len(parts) < expected or not PLAIN_TYPES.issuperset(parts[:expected]):
                raise UnusableError("is damaged or cut short; save or copy it again")


def _elements(file: BinaryIO, order: str, start: int, end: int) -> Iterator[tuple[int, int, int]]:
    """The type, start and end of the data of each element in a stretch of the file."""
    while start + TAG_BYTES <= end:
        file.seek(start)
        kind, size = struct.unpack(f"{order}II", file.read(TAG_BYTES))
        start += TAG_BYTES
        if kind >> 16:  # a small element, whose size and data are inside its tag
            kind, size = kind & 0xFFFF, 0
        yield kind, start, start + size
        start += size + (-size % 8 if kind in PLAIN_TYPES else 0)
