"""MATLAB's .mat files: up to v7 through SciPy, and v7.3, which is HDF5, through h5py.

Files from v5 to v7 are a sequence of elements, each led by a tag that gives its type and size. This
module walks those itself for two reasons. SciPy crashes on some damaged tags, so they are checked
first. And SciPy can only load a struct whole, whatever its size, so an array in a struct is cut out
and given to SciPy as a file of its own.
"""

import io
import math
import os
import struct
import zlib
from collections.abc import Iterator
from contextlib import nullcontext, suppress
from typing import BinaryIO, NamedTuple

from nchlib.initial.readers.axes import select_by_shape, selected_shape
from nchlib.initial.readers.hdf5 import check_is_stored_in_file, items_in_file
from nchlib.initial.readers.source import (
    CUT_SHORT,
    MAX_VALUES,
    Request,
    Shape,
    Source,
    UnusableError,
    check_size,
    choose_array,
    reader,
    squeezed,
    warn_of_other_candidates,
)

NUMERIC_CLASSES = {"double", "single", "logical", "sparse"} | {
    f"{sign}int{bits}" for sign in ("", "u") for bits in (8, 16, 32, 64)
}
HDF5_SIGNATURE = b"\x89HDF"
HDF5_OFFSET = 512  # MATLAB's own header comes first

HEADER_BYTES, TAG_BYTES = 128, 8
BYTE_ORDERS = {b"IM": "<", b"MI": ">"}  # by the last two bytes of the header
MATRIX, COMPRESSED = 14, 15  # the types of the elements that hold variables
PLAIN_TYPES = {1, 2, 3, 4, 5, 6, 7, 9, 12, 13, 16}  # the types that hold numbers or UTF-8
STRUCT_CLASS, SPARSE_CLASS, LAST_NUMERIC_CLASS = 2, 5, 15  # the classes of arrays
COMPLEX_FLAG = 0x800

BLOCK_BYTES, MAX_NAMES_BYTES = 2**20, 2**20
MAX_STRUCT_BYTES = 16 * MAX_VALUES
MAX_MEMBERS = 2**16


class Member(NamedTuple):
    """A numeric array inside a struct, and where to find it."""

    shape: Shape
    variable: int  # where its struct starts in the file
    head: bytes  # its flags and shape
    start: int  # the offset of its values in the decompressed struct
    end: int


@reader("a MATLAB file", ".mat", "initial_variable", "initial_index")
def read_mat(request: Request) -> Source:
    """Read one numeric array, which may be inside a struct, from a MAT-file of any version."""
    with request.path.open("rb") as file:
        start = file.read(HDF5_OFFSET + len(HDF5_SIGNATURE))
    if start.isascii() and b"\0" not in start:
        # Octave's text has sizes, indices and further variables among the values.
        plain = "" if b"#" in start else ", or rename it to .txt if it holds one matrix alone"
        raise UnusableError(f"is text, not a MATLAB file; save it with -v7{plain}")
    if start.startswith(HDF5_SIGNATURE):
        raise UnusableError(
            "is HDF5 without MATLAB's header, so the order of its axes is unknown; "
            "save it with -v7 or -v7.3"
        )
    return _read_hdf5(request) if start[HDF5_OFFSET:] == HDF5_SIGNATURE else _read_v5(request)


def _choose(plain: dict[str, Shape], shapes: dict[str, Shape], request: Request) -> str:
    """The name of the array to read, preferring the variables in `plain` to members of structs.

    `shapes` has both kinds.
    """
    if not _is_outside_structs(plain, request):
        return choose_array(shapes, request)
    name = choose_array(plain, request)
    inner = {each: shape for each, shape in shapes.items() if each == name or each not in plain}
    warn_of_other_candidates(name, inner, request)
    return name


def _is_outside_structs(shapes: dict[str, Shape], request: Request) -> bool:
    """Whether one of these plain variables is the one asked for, or has the axes of a field."""
    if request.variable is not None:
        return request.variable in shapes
    rank = request.grid.ndim + (request.index is not None)
    return any(len(squeezed(shape)) == rank for shape in shapes.values())


def _read_v5(request: Request) -> Source:
    from scipy.io import whosmat

    with request.path.open("rb") as file:
        _check_tags(file)
        file.seek(0)
        shapes = {
            name: shape
            for name, shape, kind in whosmat(file)
            if kind in NUMERIC_CLASSES and not name.startswith("__")
        }
        members = {}
        # An unreadable struct matters only if the field has to come from a struct.
        with suppress(Exception) if _is_outside_structs(shapes, request) else nullcontext():
            members = {} if request.variable in shapes else _struct_members(file)
        plain, shapes = shapes, shapes | {name: member.shape for name, member in members.items()}
        name = _choose(plain, shapes, request)
        check_size(shapes[name], request.grid)
        if name not in members:
            return _load(file, name)
        _check_tags(alone := _as_own_file(file, members[name]))
        return _load(alone, "u")


def _load(file: BinaryIO, name: str) -> Source:
    """Load one variable with SciPy, as a dense array."""
    from scipy.io import loadmat
    from scipy.sparse import issparse

    values = loadmat(file, variable_names=[name])[name]
    if issparse(values):
        values = values.tocsc()
        values.check_format(full_check=True)  # toarray trusts the indices
        values = values.toarray()
    return Source(values)


def _read_hdf5(request: Request) -> Source:
    import h5py

    def is_numeric(item: h5py.Dataset) -> bool:
        kind = item.attrs.get("MATLAB_class", "double")
        kind = kind.decode() if isinstance(kind, bytes) else kind
        is_plain = item.shape and item.dtype.kind != "O" and not item.attrs.get("MATLAB_empty")
        return kind in NUMERIC_CLASSES and bool(is_plain)

    with h5py.File(request.path, "r") as file:
        # MATLAB stores columns first, so HDF5 sees every array with its axes reversed.
        items = {path.replace("/", "."): item for path, item in items_in_file(file).items()}
        shapes, sparse = {}, set()
        for name, item in items.items():
            if name.startswith("#") or name.rpartition(".")[0] in sparse:
                continue
            if isinstance(item, h5py.Dataset) and is_numeric(item):
                shapes[name] = item.shape[::-1]
            elif "MATLAB_sparse" in item.attrs:
                shapes[name] = (int(item.attrs["MATLAB_sparse"]), len(items[f"{name}.jc"]) - 1)
                sparse.add(name)
        plain = {name: shape for name, shape in shapes.items() if "." not in name}
        name = _choose(plain, shapes, request)
        if name in sparse:
            raise UnusableError(f"'{name}' is sparse; save full({name}), or save with -v7")
        check_is_stored_in_file(items[name])
        if request.index is None:
            check_size(shapes[name], request.grid)
        taken = select_by_shape(shapes[name], request)
        check_size(selected_shape(shapes[name], taken), request.grid)
        return Source(items[name][taken[::-1]].T, indexed=True)


def _byte_order(header: bytes) -> str | None:
    """The byte order for `struct`, or None for a file without tags, such as one of v4."""
    is_v4 = 0 in header[:4]  # it starts with a small integer, where later versions have text
    return None if is_v4 else BYTE_ORDERS.get(header[-2:])


def _check_tags(file: BinaryIO) -> None:
    """Refuse an uncompressed numeric array that lacks the parts which its flags announce."""
    order = _byte_order(file.read(HEADER_BYTES))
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
                raise UnusableError(CUT_SHORT)


def _elements(file: BinaryIO, order: str, start: int, end: int) -> Iterator[tuple[int, int, int]]:
    """Yield the type of each element between two offsets, and the start and end of its data."""
    while start + TAG_BYTES <= end:
        file.seek(start)
        kind, size = struct.unpack(f"{order}II", file.read(TAG_BYTES))
        start += TAG_BYTES
        if kind >> 16:  # a small element, whose size and data are inside its tag
            kind, size = kind & 0xFFFF, 0
        yield kind, start, start + size
        start += size + (-size % 8 if kind in PLAIN_TYPES else 0)


class _Stream:
    """The bytes of the variable at the offset `variable`, decompressed as they are read.

    `order` is the byte order, and `place` counts the decompressed bytes that have been read.
    """

    def __init__(self, file: BinaryIO, order: str, variable: int) -> None:
        file.seek(variable)
        kind, size = struct.unpack(f"{order}II", file.read(TAG_BYTES))
        self.order, self.place, self.next_variable = order, 0, variable + TAG_BYTES + size
        self._file = file
        self._inflater = zlib.decompressobj() if kind == COMPRESSED else None
        if self._inflater is None:
            file.seek(variable)

    def read(self, size: int) -> bytes:
        """The next `size` bytes."""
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
                raise UnusableError(CUT_SHORT)
        return bytes(data)

    def skip_to(self, place: int) -> None:
        """Move forwards to `place`, without keeping the bytes in between."""
        if place < self.place:
            raise UnusableError(CUT_SHORT)
        while self.place < place:
            self.read(min(place - self.place, BLOCK_BYTES))

    def check_end(self) -> None:
        """Read on to zlib's checksum, which comes last and is the only sign of a damaged value."""
        while self._inflater and not self._inflater.eof:
            block = self._inflater.unconsumed_tail or self._file.read(BLOCK_BYTES // 16)
            if not (self._inflater.decompress(block, BLOCK_BYTES) or block):
                raise UnusableError(CUT_SHORT)

    def element(self) -> tuple[bytes, bytes]:
        """The next element, which must be short: all its stored bytes, and its data alone."""
        kind, size = struct.unpack(f"{self.order}II", tag := self.read(TAG_BYTES))
        if kind >> 16:
            return tag, tag[4 : 4 + (kind >> 16)]
        if size > MAX_NAMES_BYTES:
            raise UnusableError(CUT_SHORT)
        data = self.read(size + -size % 8)
        return tag + data, data[:size]

    def integers(self, data: bytes) -> tuple[int, ...]:
        """The data as unsigned 32-bit integers."""
        return struct.unpack(f"{self.order}{len(data) // 4}I", data)


def _struct_members(file: BinaryIO) -> dict[str, Member]:
    """The numeric arrays in all structs, by names such as Results.u and Results(2).u."""
    file.seek(0)
    order = _byte_order(file.read(HEADER_BYTES))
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
    """Yield the members in the stream's next array. `name` is its path, or "" for a variable."""
    kind, size = stream.integers(stream.read(TAG_BYTES))
    end, is_member = stream.place + size, bool(name)
    if kind != MATRIX:
        raise UnusableError(CUT_SHORT)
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
    """Yield the members in the fields of an array of `count` structs."""
    (width,), names = stream.integers(stream.element()[1]), stream.element()[1]
    fields = [names[at : at + width].split(b"\0")[0] for at in range(0, len(names), width or 1)]
    if not name or count * len(fields) > MAX_MEMBERS:  # MATLAB's own records have no name
        return
    for place in range(count if fields else 0):
        prefix = name if count == 1 else f"{name}({place + 1})"
        for field in fields:
            yield from _walk(stream, variable, f"{prefix}.{field.decode('latin-1')}")


def _as_own_file(file: BinaryIO, member: Member) -> io.BytesIO:
    """A MAT-file in memory that holds only this array, under the name u."""
    file.seek(0)
    header = file.read(HEADER_BYTES)
    stream = _Stream(file, order := BYTE_ORDERS[header[-2:]], member.variable)
    stream.skip_to(member.start)
    name = struct.pack(f"{order}I4s", 1 << 16 | 1, b"u")
    body = member.head + name + stream.read(member.end - member.start)
    stream.check_end()
    return io.BytesIO(header + struct.pack(f"{order}II", MATRIX, len(body)) + body)
