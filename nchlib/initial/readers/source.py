"""What the readers of all formats share: their question, their answer and their refusals."""

import math
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

from nchlib import registry
from nchlib.errors import excerpt, suggestion
from nchlib.grid import Array, Grid

Shape = tuple[int, ...]
Doubts = Callable[[Path], list[str]]

MAX_VALUES = 512**3
MAX_LISTED = 12
CUT = "is damaged or cut short; save or copy it again"
OPEN_ENDED = "may be cut short within its last number; if it is whole, end its last line"


@dataclass(frozen=True)
class Request:
    path: Path
    grid: Grid
    variable: str | None
    time: float | None
    resample: bool
    index: int | None = None
    mapping: Callable[[Array], Array] | None = None
    doubts: list[str] = field(default_factory=list)  # about how it was met


@dataclass(frozen=True)
class Source:
    """A file's values, indexed [x, y, z], and what it says of where they lie."""

    values: Array
    boundaries: tuple[str, ...] | None = None  # whose nodes and weights the values have, if known
    misplaced: str | None = None  # how the file's nodes differ from the grid's, if they do
    pixels: bool = False  # whether they are an image's shades or levels
    stacked: bool = False  # whether they are pictures, so that any extra axis is the last
    named: bool = False  # whether the file says which axis is which
    indexed: bool = False  # whether the reader has heeded `initial_index`
    points: tuple[Array, ...] = ()  # where the values lie, if on no regular grid
    doubts: tuple[str, ...] = ()

    @property
    def is_bare(self) -> bool:
        return not (self.named or self.stacked)


class Format(NamedTuple):
    name: str
    read: Callable[[Request], Source]
    keys: tuple[str, ...]
    doubts: Doubts


def reader(
    name: str, suffixes: str, *keys: str, doubts: Doubts = lambda path: []
) -> Callable[[Any], Any]:
    """Make a function the reader of these files. `keys` are the optional ones that it heeds."""

    def register(read: Any) -> Any:
        for suffix in suffixes.split():
            registry.readers.add(suffix)(Format(name, read, keys, doubts))
        return read

    return register


class UnusableError(Exception):
    """A cause and its cure. `read_field` puts the file's name in front."""

    def __init__(self, message: str, line: int | None = None, column: int | None = None) -> None:
        place = (f", line {line}" if line else "") + (f", column {column}" if column else "")
        super().__init__(f"{place}: {message}")


def check_size(shape: Shape, grid: Grid) -> None:
    """Refuse by the declared shape, before any memory is spent on it."""
    if math.prod(shape) > max(MAX_VALUES, grid.size):
        raise UnusableError(
            f"declares {spelled(shape)} values, over the limit of {MAX_VALUES:,}; "
            "save a coarser field"
        )


def choose_array(shapes: Mapping[str, Shape], request: Request) -> str:
    """The array asked for, or the only one that could be a field on the grid."""
    if request.variable is not None:
        if request.variable in shapes:
            return request.variable
        cure = suggestion(request.variable, shapes) if shapes else "the file has none"
        raise UnusableError(
            f"initial_variable {excerpt(request.variable)} names no numeric array; {cure}"
        )
    ranks = {name: len(squeezed(shape)) for name, shape in shapes.items() if math.prod(shape) > 1}
    wanted = request.grid.ndim + (request.index is not None)
    names = [name for name, rank in ranks.items() if rank == wanted] or list(ranks)
    if not names:
        raise UnusableError("holds no numeric array; save the field as a plain array of its own")
    if len(names) > 1:
        choices = listed(f"{excerpt(name)} ({spelled(shapes[name])})" for name in names)
        raise UnusableError(f"holds several arrays, {choices}; name one with initial_variable")
    note_rivals(names[0], shapes, request)
    return names[0]


def note_rivals(chosen: str, shapes: Mapping[str, Shape], request: Request) -> None:
    """Other arrays of its shape, or series of those, could be the field as well."""
    own = squeezed(shapes[chosen])
    rivals = [
        excerpt(name)
        for name, shape in shapes.items()
        if name != chosen and own in (long := squeezed(shape), long[1:], long[:-1])
    ]
    if rivals and request.variable is None:
        request.doubts.append(
            f"is read for {excerpt(chosen)}, though {listed(rivals)} could be the field too; "
            "name one with initial_variable"
        )


def squeezed(shape: Shape) -> Shape:
    return tuple(size for size in shape if size != 1)


def is_in_proportion(shape: Shape, grid: Grid) -> bool:
    """Whether the shape is a multiple of the grid's, give or take an end point."""
    scales = list(zip(shape, grid.counts, strict=True))
    return max((size - 1) / n for size, n in scales) <= min(size / n for size, n in scales)


def spelled(shape: Shape) -> str:
    return " x ".join(map(str, shape)) or "1"


def listed(items: Iterable[str]) -> str:
    """A list for a message, without its middle if it is long."""
    words = list(items)
    if len(words) > MAX_LISTED:
        words = [*words[: MAX_LISTED - 3], "...", *words[-2:]]
    return ", ".join(words)
