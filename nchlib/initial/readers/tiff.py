"""TIFF images and stacks. tifffile finds the frames, and Pillow decodes those that have shades."""

import logging
import math
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np

from nchlib.grid import Array
from nchlib.initial.readers.entries import entry, selection
from nchlib.initial.readers.pixels import MAX_PIXELS, TOO_LARGE, Picture, picture_of
from nchlib.initial.readers.source import CUT, Request, UnusableError, check_size, spelled

SIGNATURES = (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")
MAX_FRAMES = 2**15
ORIENTATION_TAG, UNCOMPRESSED = 274, 1


def is_tiff(start: bytes) -> bool:
    return start.startswith(SIGNATURES)


def tiff_pictures(path: Path, request: Request, single: bool) -> list[Picture]:
    """The frames that the grid needs: one, or all along z."""
    import PIL.Image
    import tifffile

    # Given a name, Pillow maps an uncompressed TIFF with the size it has after turning it.
    with _quiet(), tifffile.TiffFile(path, _multifile=False) as tiff, path.open("rb") as file:
        pages = _pages(tiff)
        if single and len(pages) > 1:
            raise UnusableError("holds several frames; give each slice a file of its own")
        if not single:
            pages = [pages[place] for place in _wanted(tiff, pages, request)]
        first = pages[0]
        if first.imagewidth * first.imagelength > MAX_PIXELS:
            raise UnusableError(TOO_LARGE)
        check_size((first.imagewidth, first.imagelength, len(pages)), request.grid)
        has_shades = first.dtype.kind in "bu" and first.dtype.itemsize <= 2
        if not has_shades and _can_decode(first):
            return [_numbers(page) for page in pages]
        if not has_shades and (first.dtype, tiff.byteorder) != (np.float32, "<"):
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


@contextmanager
def _quiet() -> Iterator[None]:
    """tifffile logs the damage that it reads around. `_pages` refuses it."""
    logger = logging.getLogger("tifffile")
    before, logger.disabled = logger.disabled, True
    try:
        yield
    finally:
        logger.disabled = before


def _pages(tiff: Any) -> list[Any]:
    """All but thumbnails, once they are known to be whole and alike."""
    pages = list(islice(tiff.pages, MAX_FRAMES + 1))
    if len(pages) > MAX_FRAMES:
        raise UnusableError(f"has more than the limit of {MAX_FRAMES:,} frames; save fewer")
    if not pages:
        raise UnusableError(CUT)
    handle, width = tiff.filehandle, tiff.tiff.offsetsize
    handle.seek(tiff.pages.next_page_offset)
    if handle.read(width) != bytes(width):  # the last page points to one that is lost
        raise UnusableError(CUT)
    pages = [page for page in pages if not page.is_reduced] or pages
    for place, page in enumerate(pages):
        if page.imagewidth * page.imagelength > MAX_PIXELS:
            raise UnusableError(TOO_LARGE)
        parts = list(zip(page.dataoffsets, page.databytecounts, strict=True))
        if not parts or any(not at or not size or at + size > handle.size for at, size in parts):
            raise UnusableError(CUT)
        if len(parts) < math.prod(page.chunked) or page.dtype is None:
            raise UnusableError(CUT)
        if page.compression == UNCOMPRESSED and 8 * sum(page.databytecounts) < page.size * np.min(
            page.bitspersample
        ):
            raise UnusableError(CUT)
        if (page.shape, page.dtype) != (pages[0].shape, pages[0].dtype):
            raise UnusableError(
                f"frame {place} has {spelled(page.shape)} pixels of {page.dtype}, but the first "
                f"{spelled(pages[0].shape)} of {pages[0].dtype}; save frames of one size and kind"
            )
    return pages


def _wanted(tiff: Any, pages: list[Any], request: Request) -> Array:
    grid, count = request.grid, len(pages)
    if (tiff.imagej_metadata or {}).get("images", count) > count:
        raise UnusableError(f"lists fewer frames than it claims, so it {CUT}")
    _check_one_sample(pages[0], request)
    axes: list[tuple[str, int]] = []
    if (count > 1 or tiff.is_shaped) and len(tiff.series) == 1:
        series = tiff.series[0]
        if series.size > count * pages[0].size and not tiff.is_ome:
            raise UnusableError(f"lists fewer frames than it claims, so it {CUT}")
        named = zip(series.axes, series.shape, strict=True)
        axes = [(name, size) for name, size in named if name not in "YXS" and size > 1]
    places = np.arange(count)
    if len(axes) > 1:
        names, sizes = "".join(name for name, _ in axes), tuple(size for _, size in axes)
        if len(axes) > 2 or grid.ndim < 3:
            raise UnusableError(
                f"stacks its frames along several axes ({names}: {spelled(sizes)}); "
                "save the one channel and time that you want"
            )
        volumes = places.reshape(sizes).T if names[0] == "Z" else places.reshape(sizes)
        if request.index is None:
            raise UnusableError(
                f"holds {len(volumes)} stacks of {volumes.shape[1]} slices; "
                "take one with initial_index (0 is the first, -1 the last)"
            )
        return volumes[entry(request.index, len(volumes))]
    shape = (pages[0].imagewidth, pages[0].imagelength, count)
    taken = selection(shape if count > 1 else shape[:2], request, stacked=True)
    if request.index is not None and count == 1:
        raise UnusableError("holds one frame; remove initial_index")
    return np.atleast_1d(places[taken[2]]) if count > 1 else places


def _check_one_sample(page: Any, request: Request) -> None:
    has_shades = page.dtype.kind in "bu" and page.dtype.itemsize <= 2
    if page.samplesperpixel > 1 and (
        not has_shades or (request.grid.ndim, page.axes) == (3, "SYX")
    ):
        raise UnusableError(
            f"has {page.samplesperpixel} colour channels; save one grey value to a pixel, which "
            "tifffile does for an axis of 3 or 4 only with photometric='minisblack'"
        )


def _can_decode(page: Any) -> bool:
    from tifffile import TIFF

    return page.compression in TIFF.DECOMPRESSORS and page.predictor in TIFF.UNPREDICTORS


def _numbers(page: Any) -> Picture:
    if page.tags.valueof(ORIENTATION_TAG, 1) != 1 or len(page.shape) != 2:
        raise UnusableError("is turned by a tag, or has channels; save it upright and in grey")
    return Picture(page.asarray(), None, str(page.dtype))
