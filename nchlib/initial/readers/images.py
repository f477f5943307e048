"""Images, TIFF stacks and folders of slices.

Black is phi = -1 and white is +1, unless `initial_map` is given, which gets the pixels' own
numbers. x runs to the right and y upwards.
"""

import re
from collections.abc import Sequence
from dataclasses import replace
from itertools import pairwise
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from nchlib.case.initial_keys import FOLDER
from nchlib.errors import excerpt
from nchlib.grid import Array
from nchlib.initial.readers.axes import select_by_shape
from nchlib.initial.readers.masks import describe_levels, suggest_map
from nchlib.initial.readers.pictures import TOO_LARGE, Picture, picture_of, white_level
from nchlib.initial.readers.source import (
    MAX_LISTED,
    Request,
    Source,
    UnusableError,
    check_size,
    format_shape,
    reader,
)
from nchlib.initial.readers.tiff import is_tiff, tiff_pictures

if TYPE_CHECKING:
    pass

SUFFIXES = ".png .tif .tiff .jpg .jpeg .bmp .pgm .gif"
DECODERS = ("PNG", "JPEG", "BMP", "PPM", "GIF")
# An image is nearly black if phi stays within this of -1: with a few levels, and with many.
DARK_LABELS, DARK_SHADES = 0.5, 0.15
NEARLY = "is nearly"  # how the warning about such an image begins
TRUE_IS_BLACK = (
    "is tagged min-is-white, as tifffile tags every bool array, so True is black and becomes "
    "phi = -1; set `initial_map: 2*value - 1` to make True the phase +1, or "
    "`initial_map: 1 - 2*value` if black is meant to be -1"
)


@reader("an image", ".png .jpg .jpeg .bmp .pgm .gif")
def read_image(request: Request) -> Source:
    """Read an image, or the frames of a TIFF as slices along z."""
    return _as_source(_pictures_in(request.path, request), request)


# The content picks the decoder, as a suffix may be wrong.
reader("a TIFF image", ".tif .tiff", "initial_index")(read_image)


def _pictures_in(path: Path, request: Request, *, single: bool = False) -> list[Picture]:
    """The frames of a file that the grid needs. With `single`, it must hold only one."""
    import PIL.Image

    try:
        with path.open("rb") as file:
            start = file.read(4096)
            if is_tiff(start):
                return tiff_pictures(path, request, single)
            if request.index is not None:
                raise UnusableError("is not a stack of TIFF frames; remove initial_index")
            with PIL.Image.open(file, formats=DECODERS) as image:
                # The further frames of a camera's JPEG (MPO) are previews.
                if getattr(image, "is_animated", False) and image.format != "MPO":
                    raise UnusableError("holds several frames; save one, or all as a TIFF stack")
                return [picture_of(image, request, white_level(start))]
    except PIL.Image.DecompressionBombError:
        raise UnusableError(TOO_LARGE) from None
    except PIL.UnidentifiedImageError:
        raise UnusableError(
            "is damaged, cut short or of an unknown kind; save it as an 8- or 16-bit grey image"
        ) from None


def _as_source(pictures: Sequence[Picture], request: Request) -> Source:
    """Turn one picture, or slices along z, into values indexed [x, y, z]."""

    def upright(layers: list[Array]) -> Array:
        values = np.stack(layers)[:, ::-1].T
        values = values if len(layers) > 1 else values[..., 0]
        return values[select_by_shape(values.shape, replace(request, index=None), stacked=True)]

    raw = upright([picture.raw for picture in pictures])
    shades = [picture.phi for picture in pictures if picture.phi is not None]
    if shades:
        phi = upright(shades)
        doubts = _low_contrast_doubts(raw, phi)
        doubts += (TRUE_IS_BLACK,) * any(picture.true_is_black for picture in pictures)
        return Source(phi, pixels=True, stacked=True, indexed=True, doubts=doubts)
    if raw.dtype.kind in "iu" and not request.mapping and not -1 <= raw.min() <= raw.max() <= 1:
        levels = np.unique(raw).astype(np.float64)
        raise UnusableError(
            "has signed or 32-bit pixels, which define no black and white, with "
            f"{describe_levels(levels)}; {suggest_map(levels)}"
        )
    # Floating-point pixels are a field's values, and may be periodic like any array's.
    return Source(
        raw, pixels=raw.dtype.kind == "u" and raw.itemsize < 4, stacked=True, indexed=True
    )


def _low_contrast_doubts(raw: Array, phi: Array) -> tuple[str, ...]:
    """Warn of an image that is nearly all black or white.

    The labels 0, 1, 2 and so on look black, and so do 12-bit data in a 16-bit file.
    """
    low, high = phi.min(), phi.max()
    is_black = -1 < high < DARK_LABELS - 1
    if not (is_black or 1 - DARK_SHADES < low < high):
        return ()
    levels = np.unique(raw).astype(np.float64)
    if len(levels) > MAX_LISTED and not (is_black and high < DARK_SHADES - 1):
        return ()
    return (
        f"{NEARLY} {'black' if is_black else 'white'}, with phi from {low:.4g} to {high:.4g}, "
        f"as its pixels hold only {describe_levels(levels)}; {suggest_map(levels)}",
    )


@reader("a folder of slices", FOLDER, "initial_index")
def read_slices(request: Request) -> Source:
    """Read a folder of images as slices along z, in the order of the numbers in their names."""
    paths = _slices_in_order(request.path)
    first = _read_slice(paths[0], request)
    shape = (*first.raw.shape[::-1], len(paths))
    wanted = select_by_shape(shape, request, stacked=True)[2]
    paths = paths[wanted] if isinstance(wanted, slice) else [paths[wanted]]
    check_size((*shape[:2], len(paths)), request.grid)
    pictures = []
    for path in paths:
        pictures.append(picture := _read_slice(path, request))
        if _described(picture) != _described(first):
            raise UnusableError(
                f"{excerpt(path.name)} has {_described(picture)}, but the first slice has "
                f"{_described(first)}; save all slices in one size and kind"
            )
    return _as_source(pictures, request)


def _described(picture: Picture) -> str:
    return f"{format_shape(picture.raw.shape[::-1])} {picture.kind} pixels"


def _read_slice(path: Path, request: Request) -> Picture:
    """Read one image of a folder, with its name in any error."""
    try:
        if not path.is_file():
            raise UnusableError("is not a regular file; remove it")
        return _pictures_in(path, replace(request, index=None), single=True)[0]
    except UnusableError as error:
        raise UnusableError(f"{excerpt(path.name)}{error}") from None
    except Exception:  # on damaged files, the libraries raise almost anything
        raise UnusableError(
            f"{excerpt(path.name)} is damaged or cut short; save or copy it again"
        ) from None


def _slices_in_order(folder: Path) -> list[Path]:
    """The folder's images, sorted by the one number in which their names differ."""
    paths = sorted(
        path
        for path in folder.iterdir()
        if path.suffix.lower() in SUFFIXES.split() and not path.name.startswith(".")
    )
    if not paths:
        raise UnusableError(f"holds no images ({SUFFIXES}); save the slices in it")
    parts = {path: re.split(r"([0-9]+)", path.name.lower()) for path in paths}
    for path in paths:
        if parts[path][::2] != parts[paths[0]][::2]:
            raise UnusableError(
                f"{excerpt(paths[0].name)} and {excerpt(path.name)} differ in more than a number; "
                "keep only the slices in the folder, named as in slice_1.png, slice_2.png"
            )
    numbers = zip(*(map(int, parts[path][1::2]) for path in paths), strict=True)
    counters = [column for column in numbers if len({*column}) > 1]
    if len(paths) == 1:
        return paths
    if len(counters) != 1 or len({*counters[0]}) < len(paths):
        raise UnusableError(
            f"names such as {excerpt(paths[0].name)} and {excerpt(paths[-1].name)} give no clear "
            "order; keep one stack in the folder, with one whole number that counts its slices"
        )
    counted = sorted(zip(counters[0], paths, strict=True))
    step = min(later - earlier for (earlier, _), (later, _) in pairwise(counted))
    for (earlier, before), (later, after) in pairwise(counted):
        if later - earlier != step:
            raise UnusableError(
                f"a slice is missing between {excerpt(before.name)} and {excerpt(after.name)}; "
                "copy it into the folder"
            )
    return [path for _, path in counted]
