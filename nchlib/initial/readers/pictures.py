"""One frame of an image, from Pillow: its own numbers, and the field that its greys mean."""

import re
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from nchlib.grid import Array
from nchlib.initial.readers.masks import describe_levels, suggest_map
from nchlib.initial.readers.source import (
    Request,
    UnusableError,
)

if TYPE_CHECKING:
    from PIL.Image import Image

PNG_DEPTH_OFFSET = 24
_PGM_HEADER = re.compile(rb"P[25](?:(?:\s|#[^\n]*\n)+(\d+)){3}")

MAX_PIXELS = 8192**2
GREY_TOLERANCE = 2  # levels of 255 by which compression may make a grey's channels differ
BITS_TAG, PHOTOMETRIC_TAG = 258, 262
WHITE_IS_ZERO = 0
TOO_LARGE = f"has more than the limit of {MAX_PIXELS:,} pixels; scale it down"


class Picture(NamedTuple):
    """One frame, indexed [row from the top, column from the left]."""

    raw: Array  # the file's own numbers
    phi: Array | None  # None if the numbers define no black and white, or `initial_map` is set
    kind: str  # the type of the pixels, such as "8-bit", which all slices must share
    true_is_black: bool = False  # whether it has one bit to a pixel, and shows 1 as black


def white_level(start: bytes) -> int | None:
    """The number for white, if a PGM or PNG header sets one that Pillow does not keep."""
    if header := _PGM_HEADER.match(start):
        return int(header[1])
    depth = start[PNG_DEPTH_OFFSET] if start.startswith(b"\x89PNG") else 8
    return 2**depth - 1 if depth < 8 else None


def picture_of(image: "Image", request: Request, top: int | None = None) -> Picture:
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


def _refuse_transparent(faulty: Array) -> None:
    _refuse_pixels(faulty, "is transparent, so it has no value; paint it the grey of its phase")


def _refuse_pixels(faulty: Array, fault: str) -> None:
    """Refuse the image if any pixel is `faulty`, naming the first."""
    if faulty.any():
        row, column = np.unravel_index(faulty.argmax(), faulty.shape)
        raise UnusableError(f"the pixel {column} from the left and {row} from the top {fault}")
