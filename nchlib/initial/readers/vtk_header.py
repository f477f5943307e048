"""What the tags of a .vti declare, so that it can be judged before VTK spends memory on it."""

import base64
import html
import math
import re
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from nchlib.errors import excerpt
from nchlib.grid import Grid
from nchlib.initial.readers.source import CUT, Shape, UnusableError, check_size, spelled

NOT_REGULAR = (
    "holds no regular grid; in ParaView, apply Resample To Image and save a .vti, "
    "or save the points as .csv"
)
SECTIONS = ("PointData", "CellData")
_TAG = re.compile(
    rb"<(/?(?:VTKFile|ImageData|Piece|PointData|CellData|DataArray|AppendedData))\b([^>]*)>"
)
_ATTRIBUTE = re.compile(r"""(\w+)\s*=\s*(["'])(.*?)\2""", re.DOTALL)


class Tag(NamedTuple):
    name: str
    pairs: dict[str, str]
    end: int


def shape_of(points: Sequence[int], cells: bool) -> Shape:
    return tuple(max(size - cells, 1) for size in points)


def declared(raw: Any, grid: Grid) -> tuple[dict[str, Shape], str | None]:
    """The shapes of the arrays of one component, and the name of the active one."""
    tags = _tags(raw)
    shapes: dict[str, Shape] = {}
    whole = piece = (0, 0, 0)
    active, section, covered = None, "", 0
    for tag in tags:
        if tag.name == "ImageData":
            check_size(whole := _extent(tag.pairs["WholeExtent"]), grid)
        elif tag.name == "Piece":
            covered += math.prod(shape_of(piece := _extent(tag.pairs["Extent"]), cells=True))
        elif tag.name.endswith(SECTIONS):
            section, active = tag.name, active or tag.pairs.get("Scalars")
        elif tag.name == "DataArray" and section in SECTIONS and _is_scalar(tag):
            name, cells = tag.pairs.get("Name", ""), section == "CellData"
            shapes[name] = shape_of(whole, cells)
            # VTK takes the first values of too many, which shears the field.
            if _count(raw, tag, tags[0], tags[-1]) > math.prod(shape := shape_of(piece, cells)):
                raise UnusableError(
                    f"{excerpt(name)} has more values than the {spelled(shape)} of its extent, or "
                    f"{CUT}, with an extent that fits"
                )
    if covered < math.prod(shape_of(whole, cells=True)):
        raise UnusableError("holds only a piece of its grid; save the whole of it as one .vti")
    return shapes, active


def _tags(raw: Any) -> list[Tag]:
    tags = []
    for found in _TAG.finditer(raw):
        text = found[2].decode(errors="replace")
        pairs = {key: html.unescape(value) for key, _, value in _ATTRIBUTE.findall(text)}
        tags.append(Tag(found[1].decode(), pairs, found.end()))
        if tags[-1].name == "AppendedData":
            break
    if not tags or b"</VTKFile>" not in raw[-4096:]:
        raise UnusableError(CUT)
    if tags[0].pairs.get("type") != "ImageData":
        raise UnusableError(NOT_REGULAR)
    return tags


def _is_scalar(array: Tag) -> bool:
    is_number = re.fullmatch(r"(U?Int|Float)(8|16|32|64)", array.pairs.get("type", ""))
    return bool(is_number) and int(array.pairs.get("NumberOfComponents") or 1) == 1


def _extent(text: str) -> tuple[int, int, int]:
    x0, x1, y0, y1, z0, z1 = map(int, text.split())
    return x1 - x0 + 1, y1 - y0 + 1, z1 - z0 + 1


def _count(raw: Any, array: Tag, root: Tag, appended: Tag) -> int:
    """How many values an array holds, by its text or by the sizes that lead its bytes."""
    form = array.pairs.get("format")
    if form == "ascii":
        is_text = np.frombuffer(raw[array.end - 1 : raw.find(b"<", array.end)], np.uint8) > ord(" ")
        is_text[0] = False  # the end of the tag
        return int(np.count_nonzero(is_text[1:] > is_text[:-1]))
    if form == "appended":
        start = raw.find(b"_", appended.end) + 1 + int(array.pairs["offset"])
    else:
        start = array.end
    word = np.dtype("u8" if root.pairs.get("header_type") == "UInt64" else "u4")
    word = word.newbyteorder(">" if root.pairs.get("byte_order") == "BigEndian" else "<")
    count = 3 if root.pairs.get("compressor") else 1
    lead, length = raw[start : start + 1024], count * word.itemsize
    if form != "appended" or appended.pairs.get("encoding") != "raw":
        lead = base64.b64decode(lead.lstrip()[: 4 * math.ceil(length / 3)])
    size, *blocks = map(int, np.frombuffer(lead[:length], word))
    if blocks:  # their number, their size, and that of the last if it is shorter
        size = (size - 1) * blocks[0] + (blocks[1] or blocks[0])
    return 8 * size // int(re.sub(r"\D", "", array.pairs["type"]))
