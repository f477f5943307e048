"""MATLAB's .mat: up to v7 through SciPy, and v7.3, which is HDF5, through h5py."""

from contextlib import nullcontext, suppress
from typing import BinaryIO

from nchlib.initial.readers.entries import selected_shape, selection
from nchlib.initial.readers.hdf5 import check_is_here, own_items
from nchlib.initial.readers.matlab_structs import as_own_file, struct_members
from nchlib.initial.readers.matlab_tags import check_tags
from nchlib.initial.readers.source import (
    Request,
    Shape,
    Source,
    UnusableError,
    check_size,
    choose_array,
    note_rivals,
    reader,
    squeezed,
)

NUMERIC_CLASSES = {"double", "single", "logical", "sparse"} | {
    f"{sign}int{bits}" for sign in ("", "u") for bits in (8, 16, 32, 64)
}
HDF5_SIGNATURE = b"\x89HDF"
HDF5_OFFSET = 512  # MATLAB's own header comes first


@reader("a MATLAB file", ".mat", "initial_variable", "initial_index")
def read_mat(request: Request) -> Source:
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


def _chosen(plain: dict[str, Shape], shapes: dict[str, Shape], request: Request) -> str:
    """`shapes` has the arrays in structs too, which come second."""
    if not _suffices(plain, request):
        return choose_array(shapes, request)
    name = choose_array(plain, request)
    inner = {each: shape for each, shape in shapes.items() if each == name or each not in plain}
    note_rivals(name, inner, request)
    return name


def _suffices(shapes: dict[str, Shape], request: Request) -> bool:
    """Whether the field is among the plain variables, which come before those in structs."""
    if request.variable is not None:
        return request.variable in shapes
    rank = request.grid.ndim + (request.index is not None)
    return any(len(squeezed(shape)) == rank for shape in shapes.values())


def _read_v5(request: Request) -> Source:
    from scipy.io import whosmat

    with request.path.open("rb") as file:
        check_tags(file)
        file.seek(0)
        shapes = {
            name: shape
            for name, shape, kind in whosmat(file)
            if kind in NUMERIC_CLASSES and not name.startswith("__")
        }
        members = {}
        with suppress(Exception) if _suffices(shapes, request) else nullcontext():
            members = {} if request.variable in shapes else struct_members(file)
        plain, shapes = shapes, shapes | {name: member.shape for name, member in members.items()}
        name = _chosen(plain, shapes, request)
        check_size(shapes[name], request.grid)
        if name not in members:
            return _load(file, name)
        check_tags(alone := as_own_file(file, members[name]))
        return _load(alone, "u")


def _load(file: BinaryIO, name: str) -> Source:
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
        items = {path.replace("/", "."): item for path, item in own_items(file).items()}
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
        name = _chosen(plain, shapes, request)
        if name in sparse:
            raise UnusableError(f"'{name}' is sparse; save full({name}), or save with -v7")
        check_is_here(items[name])
        if request.index is None:
            check_size(shapes[name], request.grid)
        taken = selection(shapes[name], request)
        check_size(selected_shape(shapes[name], taken), request.grid)
        return Source(items[name][taken[::-1]].T, indexed=True)
