"""The frames of a TIFF file.

tifffile finds and checks them, and decodes signed, 32-bit and floating-point pixels. Pillow decodes
those of up to 16 bits.
"""

import io
import logging
import math
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import islice
from pathlib import Path
from typing import TYPE_CHECKING, Any, BinaryIO

import numpy as np

from nchlib.grid import Array
from nchlib.initial.readers.axes import checked_index, select_by_shape
from nchlib.initial.readers.pictures import (
    MAX_PIXELS,
    TOO_LARGE,
    Picture,
    picture_of,
)
from nchlib.initial.readers.source import (
    CUT_SHORT,
    Request,
    UnusableError,
    check_size,
    format_shape,
)

if TYPE_CHECKING:
    pass

TIFF_SIGNATURES = (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")
MAX_FRAMES = 2**15
TOO_MANY_FRAMES = f"has more than the limit of {MAX_FRAMES:,} frames; save fewer"
ORIENTATION_TAG, UNCOMPRESSED = 274, 1


def is_tiff(start: bytes) -> bool:
    """Whether a file that begins with these bytes is a TIFF, whatever its suffix."""
    return start.startswith(TIFF_SIGNATURES)


def tiff_pictures(path: Path, request: Request, single: bool) -> list[Picture]:
    """The frames of a TIFF that the grid needs: one in 2D, or all along z in 3D."""
    import tifffile

    # Pillow gets an open file: given a path, it maps a rotated, uncompressed TIFF in a wrong shape.
    with (
        _tifffile_silenced(),
        tifffile.TiffFile(path, _multifile=False) as tiff,
        path.open("rb") as file,
    ):
        pages = _pages(tiff)
        first, count = pages[0], _count_frames(tiff, pages)
        if single and count > 1:
            raise UnusableError("holds several frames; give each slice a file of its own")
        places = [0] if single else _wanted_frames(tiff, first, count, request).tolist()
        check_size((first.imagewidth, first.imagelength, len(places)), request.grid)
        if count == len(pages):
            return _decoded([pages[place] for place in places], file, request)
        return [_unlisted_picture(first, place, file, request) for place in places]


def _decoded(pages: list[Any], file: BinaryIO, request: Request) -> list[Picture]:
    """The pictures of these pages of an open TIFF file."""
    import PIL.Image

    first = pages[0]
    has_shades = first.dtype.kind in "bu" and first.dtype.itemsize <= 2
    if not has_shades and _can_decode(first):
        return [_numeric_picture(page) for page in pages]
    if not has_shades and (first.dtype, first.parent.byteorder) != (np.float32, "<"):
        raise UnusableError(
            "is compressed in a way that needs another library; `pip install imagecodecs`, "
            "or save it without compression"
        )
    pictures = []
    with PIL.Image.open(file, formats=["TIFF"]) as image:
        for page in pages:
            image.seek(page.index)
            pictures.append(picture_of(image, request))
    return pictures


def _count_frames(tiff: Any, pages: list[Any]) -> int:
    """The number of frames, which is that of the pages unless the file lists only the first.

    ImageJ saves large stacks in that way, with the other frames' pixels straight after the first's.
    """
    first = pages[0]
    if len(pages) > 1 or not (tiff.is_imagej or tiff.is_shaped) or not first.is_final:
        return len(pages)
    count = max(tiff.series[0].size // first.size, 1)
    if count > MAX_FRAMES:
        raise UnusableError(TOO_MANY_FRAMES)
    if first.dataoffsets[0] + count * first.nbytes > tiff.filehandle.size:
        raise UnusableError(CUT_SHORT)
    return count


def _unlisted_picture(first: Any, place: int, file: BinaryIO, request: Request) -> Picture:
    """One frame of a stack that lists only its `first` page.

    It is copied to a TIFF of its own in memory, so that its tags mean what they do in any other.
    """
    import tifffile

    file.seek(first.dataoffsets[0] + place * first.nbytes)
    pixels = np.frombuffer(
        file.read(first.nbytes), first.dtype.newbyteorder(first.parent.byteorder)
    )
    tifffile.imwrite(
        copy := io.BytesIO(),
        pixels.reshape(first.shape).astype(first.dtype),
        photometric=first.photometric,
        planarconfig=first.planarconfig if first.samplesperpixel > 1 else None,
        colormap=first.colormap,
        extratags=[(ORIENTATION_TAG, "H", 1, first.tags.valueof(ORIENTATION_TAG, 1), True)],
    )
    copy.seek(0)
    with tifffile.TiffFile(copy) as alone:
        return _decoded([alone.pages[0]], copy, request)[0]


@contextmanager
def _tifffile_silenced() -> Iterator[None]:
    """Keep tifffile from logging the damage that it skips, since `_pages` reports that."""
    logger = logging.getLogger("tifffile")
    before, logger.disabled = logger.disabled, True
    try:
        yield
    finally:
        logger.disabled = before


def _pages(tiff: Any) -> list[Any]:
    """The TIFF's frames without thumbnails, after checking that they are complete and alike."""
    pages = list(islice(tiff.pages, MAX_FRAMES + 1))
    if len(pages) > MAX_FRAMES:
        raise UnusableError(TOO_MANY_FRAMES)
    if not pages:
        raise UnusableError(CUT_SHORT)
    handle, width = tiff.filehandle, tiff.tiff.offsetsize
    handle.seek(tiff.pages.next_page_offset)
    if handle.read(width) != bytes(width):  # the last page points to one that is lost
        raise UnusableError(CUT_SHORT)
    pages = [page for page in pages if not page.is_reduced] or pages
    for place, page in enumerate(pages):
        if page.imagewidth * page.imagelength > MAX_PIXELS:
            raise UnusableError(TOO_LARGE)
        parts = list(zip(page.dataoffsets, page.databytecounts, strict=True))
        if not parts or any(not at or not size or at + size > handle.size for at, size in parts):
            raise UnusableError(CUT_SHORT)
        if len(parts) < math.prod(page.chunked) or page.dtype is None:
            raise UnusableError(CUT_SHORT)
        if page.compression == UNCOMPRESSED and 8 * sum(page.databytecounts) < page.size * np.min(
            page.bitspersample
        ):
            raise UnusableError(CUT_SHORT)
        if (page.shape, page.dtype) != (pages[0].shape, pages[0].dtype):
            raise UnusableError(
                f"frame {place} has {format_shape(page.shape)} pixels of {page.dtype}, but the "
                f"first {format_shape(pages[0].shape)} of {pages[0].dtype}; "
                "save frames of one size and kind"
            )
    return pages


def _wanted_frames(tiff: Any, first: Any, count: int, request: Request) -> Array:
    """The indices of the frames to read. In a hyperstack, `initial_index` picks one volume."""
    grid = request.grid
    if (tiff.imagej_metadata or {}).get("images", count) > count:
        raise UnusableError(f"lists fewer frames than it claims, so it {CUT_SHORT}")
    _check_one_sample(first, request)
    axes: list[tuple[str, int]] = []
    if (count > 1 or tiff.is_shaped) and len(tiff.series) == 1:
        series = tiff.series[0]
        if series.size > count * first.size and not tiff.is_ome:
            raise UnusableError(f"lists fewer frames than it claims, so it {CUT_SHORT}")
        named = zip(series.axes, series.shape, strict=True)
        axes = [(name, size) for name, size in named if name not in "YXS" and size > 1]
    places = np.arange(count)
    if len(axes) > 1:
        names, sizes = "".join(name for name, _ in axes), tuple(size for _, size in axes)
        if len(axes) > 2 or grid.ndim < 3:
            raise UnusableError(
                f"stacks its frames along several axes ({names}: {format_shape(sizes)}); "
                "save the one channel and time that you want"
            )
        volumes = places.reshape(sizes).T if names[0] == "Z" else places.reshape(sizes)
        if request.index is None:
            raise UnusableError(
                f"holds {len(volumes)} stacks of {volumes.shape[1]} slices; "
                "take one with initial_index (0 is the first, -1 the last)"
            )
        return volumes[checked_index(request.index, len(volumes))]
    shape = (first.imagewidth, first.imagelength, count)
    taken = select_by_shape(shape if count > 1 else shape[:2], request, stacked=True)
    if request.index is not None and count == 1:
        raise UnusableError("holds one frame; remove initial_index")
    return np.atleast_1d(places[taken[2]]) if count > 1 else places


def _check_one_sample(page: Any, request: Request) -> None:
    """Refuse colour channels that are probably an axis of the field, or that Pillow cannot read."""
    has_shades = page.dtype.kind in "bu" and page.dtype.itemsize <= 2
    if page.samplesperpixel > 1 and (
        not has_shades or (request.grid.ndim, page.axes) == (3, "SYX")
    ):
        raise UnusableError(
            f"has {page.samplesperpixel} colour channels; save one grey value to a pixel, which "
            "tifffile does for an axis of 3 or 4 only with photometric='minisblack'"
        )


def _can_decode(page: Any) -> bool:
    """Whether tifffile has the codecs for this frame."""
    from tifffile import TIFF

    return page.compression in TIFF.DECOMPRESSORS and page.predictor in TIFF.UNPREDICTORS


def _numeric_picture(page: Any) -> Picture:
    """A frame of signed, 32-bit or floating-point pixels, which define no black and white."""
    if page.tags.valueof(ORIENTATION_TAG, 1) != 1 or len(page.shape) != 2:
        raise UnusableError("is rotated by a tag, or has channels; save it upright and in grey")
    return Picture(page.asarray(), None, str(page.dtype))
