"""Checkpoints: an uncompressed .npz with the levels in both spaces, and all other state as JSON.

That of a finished run has only the fields that are needed to carry it on.
JSON carries floats exactly, and the zip format guards each member with a checksum.
"""

import json
import math
import zipfile
from collections.abc import Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, nullcontext
from pathlib import Path
from typing import Any

import numpy as np
from numpy.lib import format as npy

from nchlib.errors import InputError
from nchlib.grid import Array
from nchlib.parallel.partition import LocalPart
from nchlib.spaces.space import Space
from nchlib.storage.atomic import replacing
from nchlib.version import FORMAT_VERSION, __version__


class Damaged(Exception):
    pass


def write_checkpoint(
    path: Path,
    local: LocalPart,
    state: dict[str, Any],
    levels: Iterable[Sequence[Array]],
    durably: bool,
) -> None:
    """Each rank gives its own rows, and the file is the same for any number of them."""
    header = {"format_version": FORMAT_VERSION, "nchlib_version": __version__} | state
    with ExitStack() as stack:
        archive: Any = None
        if local.ranks.is_root:
            draft = stack.enter_context(replacing(path, path.with_suffix(".tmp"), durably))
            archive = stack.enter_context(zipfile.ZipFile(draft, "w"))
            with archive.open("state.npy", "w", force_zip64=True) as member:
                np.save(member, np.frombuffer(json.dumps(header).encode(), np.uint8))
        for level, saved in enumerate(levels):
            for kind, values in zip(("field", "image"), saved, strict=False):
                _add(archive, f"{kind}_{level}.npy", local, values)
            del saved, values  # before the next are made


def _add(archive: Any, name: str, local: LocalPart, values: Array) -> None:
    length = sum(local.ranks.allgather(len(values)))
    member: Any
    with archive.open(name, "w", force_zip64=True) if archive else nullcontext() as member:
        if member:
            form = {"descr": npy.dtype_to_descr(values.dtype), "fortran_order": False}
            npy.write_array_header_1_0(member, form | {"shape": (length, *values.shape[1:])})
        for _, rows in local.stream(values):
            member.write(np.ascontiguousarray(rows).data.cast("B"))


@contextmanager
def _opened(path: Path) -> Iterator[Any]:
    try:
        with path.open("rb") as file, np.load(file, allow_pickle=False) as archive:
            yield archive
    except Damaged:
        raise
    except Exception as error:  # a flipped bit can raise nearly anything in zipfile and NumPy
        kind = "a bad checksum" if isinstance(error, zipfile.BadZipFile) else type(error).__name__
        raise Damaged(f"it cannot be read ({kind})") from error


def read_state(path: Path) -> dict[str, Any]:
    """The saved state, once every member has passed its checksum."""
    with _opened(path) as archive:
        if member := archive.zip.testzip():
            raise Damaged(f"{member} fails its checksum")
        state = json.loads(archive["state"].tobytes())
        version = state["format_version"]
    if version > FORMAT_VERSION:
        raise InputError(
            f"{path}: written by a newer nchlib ({state.get('nchlib_version')}); "
            "upgrade, or delete its folder to start afresh"
        )
    return state


def read_levels(path: Path, space: Space) -> None:
    for level in range(space.depth):
        names = (f"{kind}_{level}.npy" for kind in ("field", "image"))
        space.restore(level, *[_read(path, name, space.geometry.local) for name in names])


def read_field(path: Path, local: LocalPart, level: int) -> Array:
    return _read(path, f"field_{level}.npy", local)


def _read(path: Path, name: str, local: LocalPart) -> Array:
    with ExitStack() as stack:
        member: Any = None

        def begin() -> Any:
            nonlocal member
            member = stack.enter_context(stack.enter_context(_opened(path)).zip.open(name))
            npy.read_magic(member)
            return npy.read_array_header_1_0(member)

        shape, by_columns, dtype = local.ranks.on_root(begin)
        if by_columns:  # as np.save wrote the images of some small grids
            whole = local.ranks.on_root(lambda: np.frombuffer(member.read(), dtype))
            return whole.reshape(shape, order="F")[local.rows]

        def read(rows: slice) -> Array:
            size = (rows.stop - rows.start) * math.prod(shape[1:]) * dtype.itemsize
            return np.frombuffer(member.read(size), dtype).reshape(-1, *shape[1:])

        length = local.shape[0] if local.ranks.size > 1 else shape[0]
        return local.fill(np.empty((length, *shape[1:]), dtype), read)
