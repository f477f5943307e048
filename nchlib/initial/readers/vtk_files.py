"""VTK's regular grids: .vti, and legacy .vtk.

VTK reads them in a process of its own, since it can crash on a damaged file, or fill it with zeros.
"""

import importlib.util
import json
import math
import mmap
import re
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from nchlib.errors import excerpt
from nchlib.grid import Array
from nchlib.initial.readers import vtk_process
from nchlib.initial.readers.coordinates import ascends_evenly, placed
from nchlib.initial.readers.entries import selection
from nchlib.initial.readers.points import from_lattice
from nchlib.initial.readers.source import (
    CUT,
    OPEN_ENDED,
    Request,
    Shape,
    Source,
    UnusableError,
    check_size,
    choose_array,
    reader,
)
from nchlib.initial.readers.vtk_header import NOT_REGULAR, declared, shape_of

PATIENCE, BYTES_PER_SECOND = 60, 2**20  # seconds, and the slowest reading to wait for


@reader("a VTK image", ".vti", "initial_variable", "initial_index")
def read_vti(request: Request) -> Source:
    with (
        request.path.open("rb") as file,
        mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as raw,
    ):
        shapes, active = declared(raw, request.grid)
    name = _choose(shapes, active, request)
    return _source(*_through_vtk(request.path, "xml", name), name, request)


@reader("a legacy VTK file", ".vtk", "initial_variable", "initial_index")
def read_vtk(request: Request) -> Source:
    with (
        request.path.open("rb") as file,
        mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as raw,
    ):
        kind = re.match(rb"(?i)(?:.*\n){2}\s*(ascii|binary)\s+dataset\s+(\w+)", raw[:4096])
        if kind and kind[2].lower() in (b"unstructured_grid", b"polydata"):
            raise UnusableError(NOT_REGULAR)
        if not kind or not (sizes := _groups(rb"(?i)\ndimensions\s+(\d+)\s+(\d+)\s+(\d+)", raw)):
            raise UnusableError(CUT)
        check_size(tuple(map(int, sizes)), request.grid)
        is_open_ended = kind[1].lower() == b"ascii" and not raw[-1:].isspace()
    with _closed(request.path) if is_open_ended else nullcontext(request.path) as path:
        header, arrays = _through_vtk(path, "legacy", "")
    shapes = {each["name"]: shape_of(header["points"], each["cells"]) for each in header["arrays"]}
    source = _source(header, arrays, _choose(shapes, None, request), request)
    return replace(source, doubts=(*source.doubts, *[OPEN_ENDED] * is_open_ended))


@contextmanager
def _closed(path: Path) -> Iterator[Path]:
    """A copy with a last line end, without which VTK does not notice that values are missing."""
    with tempfile.TemporaryDirectory() as folder:
        with (copy := Path(shutil.copyfile(path, Path(folder, "field.vtk")))).open("ab") as file:
            file.write(b"\n")
        yield copy


def _groups(pattern: bytes, raw: Any) -> tuple[bytes, ...]:
    return found.groups() if (found := re.search(pattern, raw)) else ()


def _choose(shapes: dict[str, Shape], active: str | None, request: Request) -> str:
    shapes = {name: shape for name, shape in shapes.items() if not name.startswith("vtk")}
    if not shapes:
        raise UnusableError("holds no array with one value to a point or cell; save the field so")
    if request.variable is None and active == "phi" and active in shapes:
        return active
    return choose_array(shapes, request)


def _through_vtk(path: Path, kind: str, name: str) -> tuple[dict[str, Any], list[Array]]:
    if importlib.util.find_spec("vtkmodules") is None:
        raise UnusableError("needs VTK, which is not installed; run `pip install vtk`")
    command = [sys.executable, "-P", vtk_process.__file__, kind, str(path.absolute()), name]
    seconds = PATIENCE + path.stat().st_size / BYTES_PER_SECOND
    try:
        done = subprocess.run(
            command, stdin=subprocess.DEVNULL, capture_output=True, timeout=seconds
        )
    except subprocess.TimeoutExpired:
        raise UnusableError(f"VTK does not finish reading it, so it {CUT}") from None
    if done.returncode == vtk_process.NO_LIBRARY:
        raise UnusableError(
            "needs VTK, which cannot be imported; `pip install --force-reinstall vtk`"
        )
    if done.returncode:
        said = re.sub(r".*\(0x\w+\): ", "", done.stdout[:2000].decode(errors="replace")).split("\n")
        cause = (
            f"VTK says {excerpt(said[1], 100)}, so it "
            if done.returncode == vtk_process.DAMAGED and said[1:]
            else ""
        )
        raise UnusableError(cause + CUT)
    start = done.stdout.index(b"\n") + 1
    header, arrays = json.loads(done.stdout[:start]), []
    for each in (*header["coordinates"], *header["arrays"]):
        arrays.append(np.frombuffer(done.stdout, each["type"], each["size"], start))
        start += arrays[-1].nbytes
    return header, arrays


def _source(header: dict[str, Any], arrays: list[Array], name: str, request: Request) -> Source:
    count = len(header["coordinates"])
    planes = _planes(header, arrays[:count])
    found = list(zip(header["arrays"], arrays[count:], strict=True))
    named = [(each["cells"], values) for each, values in found if each["name"] == name]
    if len(named) > 1:
        raise UnusableError(f"has several arrays named {excerpt(name)}; save only one of them")
    if not named or named[0][1].size != math.prod(shape := shape_of(header["points"], named[0][0])):
        raise UnusableError(CUT)
    cells, values = named[0]
    for each, mask in found:
        if each["name"] == vtk_process.MASK and mask.shape == values.shape:
            values = np.ma.masked_where(mask == 0, values)
    if cells:
        planes = [(along[1:] + along[:-1]) / 2 if len(along) > 1 else along for along in planes]
    taken = selection(shape, request, stacked=True)
    values = values.reshape(shape, order="F")[taken]  # in VTK, x varies fastest
    planes = [along for along, part in zip(planes, taken, strict=True) if isinstance(part, slice)]
    if min(values.shape) < 2:
        raise UnusableError("is flat, but the grid is 3D; give the domain as many axes as the file")
    for axis, along in enumerate(planes):
        if along[0] > along[-1]:
            planes[axis], values = along[::-1], np.flip(values, axis)
        if not (np.diff(planes[axis]) > 0).all():
            raise UnusableError(NOT_REGULAR)
    if all(map(ascends_evenly, planes)):
        return replace(placed(values, planes, "", request.grid, ends=True), indexed=True)
    return from_lattice(planes, values, request)


def _planes(header: dict[str, Any], coordinates: list[Array]) -> list[Array]:
    """The coordinates along each axis of the file."""
    shape = header["points"]
    if "origin" in header:
        turn = np.reshape(header["direction"], (3, 3))
        if not np.allclose(np.abs(turn), np.eye(3)):
            raise UnusableError(f"is turned against the axes, so it {NOT_REGULAR}")
        steps = np.diag(turn) * header["spacing"]
        axes = zip(header["origin"], steps, header["first"], shape, strict=True)
        return [origin + step * (first + np.arange(size)) for origin, step, first, size in axes]
    if len(coordinates) == 3:
        if list(map(len, coordinates)) != shape:
            raise UnusableError(CUT)
        return [along.astype(np.float64) for along in coordinates]
    points = coordinates[0].reshape(*shape[::-1], 3).T.astype(np.float64)
    planes = [points[0, :, 0, 0], points[1, 0, :, 0], points[2, 0, 0, :]]
    slack = 1e-5 * max(map(np.ptp, planes))
    if any(np.abs(a - b).max() > slack for a, b in zip(points, np.ix_(*planes), strict=True)):
        raise UnusableError(NOT_REGULAR)
    return planes
