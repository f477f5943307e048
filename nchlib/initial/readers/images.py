"""Images, TIFF stacks and folders of slices.

Black is phi = -1 and white is +1, unless `initial_map` is given, which gets the pixels' own
numbers. x runs to the right and y upwards. Pillow decodes all images of up to 16 bits. tifffile
finds and checks the frames of a TIFF, and decodes signed, 32-bit and floating-point pixels.
"""

import io
import logging
import math
import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from itertools import islice, pairwise
from pathlib import Path
from typing import TYPE_CHECKING, Any, BinaryIO, NamedTuple

import numpy as np

from nchlib.case.initial_keys import FOLDER
from nchlib.errors import excerpt
from nchlib.grid import Array
from nchlib.initial.readers.axes import checked_index, select_by_shape
from nchlib.initial.readers.masks import describe_levels, suggest_map
from nchlib.initial.readers.source import (
    CUT_SHORT,
    MAX_LISTED,
    Request,
    Source,
    UnusableError,
    check_size,
    format_shape,
    reader,
)

if TYPE_CHECKING:
    from PIL.Image import Image

SUFFIXES = ".png .tif .tiff .jpg .jpeg .bmp .pgm .gif"
DECODERS = ("PNG", "JPEG", "BMP", "PPM", "GIF")
PNG_DEPTH_OFFSET = 24
_PGM_HEADER = re.compile(rb"P[25](?:(?:\s|#[^\n]*\n)+(\d+)){3}")

MAX_PIXELS = 8192**2
GREY_TOLERANCE = 2  # levels of 255 by which compression may make a grey's channels differ
BITS_TAG, PHOTOMETRIC_TAG = 258, 262
WHITE_IS_ZERO = 0
# An image is nearly black if phi stays within this of -1: with a few levels, and with many.
DARK_LABELS, DARK_SHADES = 0.5, 0.15
TOO_LARGE = f"has more than the limit of {MAX_PIXELS:,} pixels; scale it down"
TRUE_IS_BLACK = (
    "is tagged min-is-white, as tifffile tags every bool array, so True is black and becomes "
    "phi = -1; set `initial_map: 2*value - 1` to make True the phase +1, or "
    "`initial_map: 1 - 2*value` if black is meant to be -1"
)

TIFF_SIGNATURES = (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")
MAX_FRAMES = 2**15
TOO_MANY_FRAMES = f"has more than the limit of {MAX_FRAMES:,} frames; save fewer"
ORIENTATION_TAG, UNCOMPRESSED = 274, 1


class Picture(NamedTuple):
    """One frame, indexed [row from the top, column from the left]."""

    raw: Array  # the file's own numbers
    phi: Array | None  # None if the numbers define no black and white, or `initial_map` is set
    kind: str  # the type of the pixels, such as "8-bit", which all slices must share
    true_is_black: bool = False  # whether it has one bit to a pixel, and shows 1 as black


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
            if _is_tiff(start):
                return _tiff_pictures(path, request, single)
            if request.index is not None:
                raise UnusableError("is not a stack of TIFF frames; remove initial_index")
            with PIL.Image.open(file, formats=DECODERS) as image:
                # The further frames of a camera's JPEG (MPO) are previews.
                if getattr(image, "is_animated", False) and image.format != "MPO":
                    raise UnusableError("holds several frames; save one, or all as a TIFF stack")
                return [_picture_of(image, request, _white_level(start))]
    except PIL.Image.DecompressionBombError:
        raise UnusableError(TOO_LARGE) from None
    except PIL.UnidentifiedImageError:
        raise UnusableError(
            "is damaged, cut short or of an unknown kind; save it as an 8- or 16-bit grey image"
        ) from None


def _white_level(start: bytes) -> int | None:
    """The number for white, if a PGM or PNG header sets one that Pillow does not keep."""
    if header := _PGM_HEADER.match(start):
        return int(header[1])
    depth = start[PNG_DEPTH_OFFSET] if start.startswith(b"\x89PNG") else 8
    return 2**depth - 1 if depth < 8 else None


def _picture_of(image: "Image", request: Request, top: int | None = None) -> Picture:
    """Convert one Pillow image, refusing colour and transparency.

    `top` is the file's own number for white, in case Pillow has rescaled it to 8 or 16 bits.
    """
    import PIL.ImageOps

    if image.width * image.height > MAX_PIXELS:
        raise UnusableError(TOO_LARGE)
    tags = getattr(image, "tag_v2", {})
    PIL.ImageOps.exif_transpose(image, in_place=True)
    is_inverted = tags.get(PHOTOMETRIC_TAG) == WHITE_IS_ZERO
    if image.mode == "F":
        return Picture(np.asarray(image), None, "float32")
    if image.mode.startswith("I"):  # Pillow widens 16-bit PGM and PNG files to its 32-bit mode
        levels, white = np.asarray(image), 2 ** tags.get(BITS_TAG, [16])[0] - 1
        if "transparency" in image.info:
            _refuse_transparent(levels == image.info["transparency"])
        brightness = 1 - levels / white if is_inverted else levels / white
        raw = levels if top is None else np.round(levels * (top / white)).astype(np.uint16)
        return Picture(raw, None if request.mapping else 2 * brightness - 1, "16-bit")

    channels = np.asarray(image.convert("RGBA"))
    colours = channels[..., :3]
    coloured = np.ptp(colours, axis=-1) > GREY_TOLERANCE
    # GIF and BMP keep even plain greys in a palette, in an order of their own.
    has_labels = image.mode == "P" and (image.format not in ("GIF", "BMP") or coloured.any())
    if has_labels and request.mapping:
        return Picture(np.asarray(image), None, "palette")
    if has_labels and coloured.any():
        labels = np.unique(np.asarray(image))
        raise UnusableError(
            f"is in colour, from a palette whose indices take {describe_levels(labels)}; if these "
            f"are labels, {suggest_map(labels)}, and otherwise save the field itself, "
            "not a plot of it"
        )
    _refuse_transparent(channels[..., 3] < 255)
    _refuse_pixels(
        coloured,
        "is in colour, so it has no value; save the field or its labels as grey levels "
        "(turning a colour map to grey does not give them back)",
    )
    grey = colours.mean(axis=-1)
    phi = None if request.mapping else 2 * (grey / 255) - 1
    if has_labels:
        return Picture(np.asarray(image), phi, "palette")
    top = top or (1 if image.mode == "1" else min(2 ** tags.get(BITS_TAG, [8])[0] - 1, 255))
    raw = np.round((255 - grey if is_inverted else grey) * (top / 255)).astype(np.uint8)
    return Picture(raw, phi, f"{top.bit_length()}-bit", is_inverted and top == 1)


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
        f"is nearly {'black' if is_black else 'white'}, with phi from {low:.4g} to {high:.4g}, "
        f"as its pixels hold only {describe_levels(levels)}; {suggest_map(levels)}",
    )


def _refuse_transparent(faulty: Array) -> None:
    _refuse_pixels(faulty, "is transparent, so it has no value; paint it the grey of its phase")


def _refuse_pixels(faulty: Array, fault: str) -> None:
    """Refuse the image if any pixel is `faulty`, naming the first."""
    if faulty.any():
        row, column = np.unravel_index(faulty.argmax(), faulty.shape)
        raise UnusableError(f"the pixel {column} from the left and {row} from the top {fault}")


def _is_tiff(start: bytes) -> bool:
    return start.startswith(TIFF_SIGNATURES)


def _tiff_pictures(path: Path, request: Request, single: bool) -> list[Picture]:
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
            pictures.append(_picture_of(image, request))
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
