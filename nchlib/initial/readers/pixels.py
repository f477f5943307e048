"""A picture's own numbers, and the phi that its shades stand for: black is -1 and white is +1."""

from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from nchlib.grid import Array
from nchlib.initial.readers.entries import selection
from nchlib.initial.readers.labels import cure, spelled_levels
from nchlib.initial.readers.source import MAX_LISTED, Request, Source, UnusableError

if TYPE_CHECKING:
    from PIL.Image import Image

MAX_PIXELS = 8192**2
GREY_TOLERANCE = 2  # levels of 255 by which compression may part the channels of a grey
BITS_TAG, PHOTOMETRIC_TAG = 258, 262
WHITE_IS_ZERO = 0
DARK_LABELS, DARK_SHADES = 0.5, 0.15  # the spans of phi from black that pass for black
TOO_LARGE = f"has more than the limit of {MAX_PIXELS:,} pixels; scale it down"


class Picture(NamedTuple):
    """In rows from the top."""

    raw: Array
    phi: Array | None  # None if the numbers fix no black and white, or are to be mapped
    kind: str  # what slices must share, for their numbers to mean the same


def picture_of(image: "Image", request: Request, top: int | None = None) -> Picture:
    """`top` is the file's number for white, where Pillow widens it to 8 or 16 bits."""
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
            f"is in colour, from a palette whose indices take {spelled_levels(labels)}; if these "
            f"are labels, {cure(labels)}, and otherwise save the field itself, not a plot of it"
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
    return Picture(raw, phi, f"{top.bit_length()}-bit")


def as_source(pictures: Sequence[Picture], request: Request) -> Source:
    """A picture, or slices along z, with x to the right and y upwards."""

    def upright(layers: list[Array]) -> Array:
        values = np.stack(layers)[:, ::-1].T
        values = values if len(layers) > 1 else values[..., 0]
        return values[selection(values.shape, replace(request, index=None), stacked=True)]

    raw = upright([picture.raw for picture in pictures])
    shades = [picture.phi for picture in pictures if picture.phi is not None]
    if shades:
        phi = upright(shades)
        return Source(phi, pixels=True, stacked=True, indexed=True, doubts=_faintness(raw, phi))
    if raw.dtype.kind in "iu" and not request.mapping and not -1 <= raw.min() <= raw.max() <= 1:
        levels = np.unique(raw).astype(np.float64)
        raise UnusableError(
            "has signed or 32-bit pixels, which fix no black and white, with "
            f"{spelled_levels(levels)}; {cure(levels)}"
        )
    # Floating-point pixels are a field's values, and may be periodic like any array's.
    return Source(
        raw, pixels=raw.dtype.kind == "u" and raw.itemsize < 4, stacked=True, indexed=True
    )


def _faintness(raw: Array, phi: Array) -> tuple[str, ...]:
    """Labels 0, 1, 2 and so on look black, as do 12 bits kept in 16."""
    low, high = phi.min(), phi.max()
    is_black = -1 < high < DARK_LABELS - 1
    if not (is_black or 1 - DARK_SHADES < low < high):
        return ()
    levels = np.unique(raw).astype(np.float64)
    if len(levels) > MAX_LISTED and not (is_black and high < DARK_SHADES - 1):
        return ()
    return (
        f"is nearly {'black' if is_black else 'white'}, with phi from {low:.4g} to {high:.4g}, "
        f"as its pixels hold only {spelled_levels(levels)}; {cure(levels)}",
    )


def _refuse_transparent(faulty: Array) -> None:
    _refuse_pixels(faulty, "is transparent, so it has no value; paint it the grey of its phase")


def _refuse_pixels(faulty: Array, fault: str) -> None:
    if faulty.any():
        row, column = np.unravel_index(faulty.argmax(), faulty.shape)
        raise UnusableError(f"the pixel {column} from the left and {row} from the top {fault}")
