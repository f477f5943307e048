"""MATLAB's .mat: up to v7 through SciPy, and v7.3, which is HDF5, through h5py."""

from nchlib.initial.readers.matlab_tags import check_tags
from nchlib.initial.readers.source import (
    Request,
    Source,
    UnusableError,
    check_size,
    choose_array,
    reader,
)

NUMERIC_CLASSES = {"double", "single", "logical", "sparse"} | {
    f"{sign}int{bits}" for sign in ("", "u") for bits in (8, 16, 32, 64)
}
HDF5_SIGNATURE = b"\x89HDF"
HDF5_OFFSET = 512  # MATLAB's own header comes first


@reader("a MATLAB file", ".mat", "initial_variable")
def read_mat(request: Request) -> Source:
    with request.path.open("rb") as file:
        start = file.read(HDF5_OFFSET + len(HDF5_SIGNATURE))
    if start.isascii() and b"\0" not in start:
        raise UnusableError("is text, not a MATLAB file; save it with -v7, or rename it to .txt")
    if start.startswith(HDF5_SIGNATURE):
        raise UnusableError(
            "is HDF5 without MATLAB's header, so the order of its axes is unknown; "
            "save it with -v7 or -v7.3"
        )
    return _read_hdf5(request) if start[HDF5_OFFSET:] == HDF5_SIGNATURE else _read_v5(request)


def _read_v5(request: Request) -> Source:
    from scipy.io import loadmat, whosmat
    from scipy.sparse import issparse

    with request.path.open("rb") as file:
        check_tags(file)
        file.seek(0)
        shapes = {
            name: shape
            for name, shape, kind in whosmat(file)
            if kind in NUMERIC_CLASSES and not name.startswith("__")
        }
        name = choose_array(shapes, request)
        check_size(shapes[name], request.grid)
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
        return kind in NUMERIC_CLASSES and not item.attrs.get("MATLAB_empty")

    with h5py.File(request.path, "r") as file:
        # MATLAB stores columns first, so HDF5 sees every array with its axes reversed.
        shapes, sparse = {}, set()
        for name, item in file.items():
            if isinstance(item, h5py.Dataset) and is_numeric(item):
                shapes[name] = item.shape[::-1]
            elif "MATLAB_sparse" in item.attrs:
                shapes[name] = (int(item.attrs["MATLAB_sparse"]), len(item["jc"]) - 1)
                sparse.add(name)
        name = choose_array(shapes, request)
        if name in sparse:
            raise UnusableError(f"'{name}' is sparse; save full({name}), or save with -v7")
        check_size(shapes[name], request.grid)
        return Source(file[name][...].T)
