"""Greyscale images: black is -1, white is +1, x runs to the right and y upwards."""

from typing import TYPE_CHECKING

import numpy as np

from nchlib.initial.readers.source import Request, Source, UnusableError, reader
from nchlib.model.grid import Array

if TYPE_CHECKING:
    from PIL.Image import Image

MAX_PIXELS = 8192**2
DECODERS = ("PNG", "TIFF", "JPEG", "BMP", "PPM", "GIF")
GREY_TOLERANCE = 2  # levels of 255 by which compression may part the channels of a grey
BITS_TAG, PHOTOMETRIC_TAG, SAMPLE_FORMAT_TAG = 258, 262, 339
WHITE_IS_ZERO, UNSIGNED = 0, 1


@reader("an image", ".png .tif .tiff .jpg .jpeg .bmp .pgm .gif")
def read_image(request: Request) -> Source:
    import PIL.Image
    import PIL.ImageOps

    too_large = UnusableError(f"has more than the limit of {MAX_PIXELS:,} pixels; scale it down")
    try:
        # Given a name, Pillow maps an uncompressed TIFF with the size it has after turning it.
        with request.path.open("rb") as file, PIL.Image.open(file, formats=DECODERS) as image:
            if image.width * image.height > MAX_PIXELS:
                raise too_large
            # The further frames of a camera's JPEG (MPO) are previews.
            if getattr(image, "is_animated", False) and image.format != "MPO":
                raise UnusableError("holds several frames; save the one you want on its own")
            PIL.ImageOps.exif_transpose(image, in_place=True)
            brightness = _brightness(image)
    except PIL.Image.DecompressionBombError:
        raise too_large from None
    except PIL.UnidentifiedImageError:
        raise UnusableError(
            "is damaged, or not an image of a known kind; save it as an 8- or 16-bit grey PNG"
        ) from None
    return Source((2 * brightness - 1)[::-1].T, pixels=True)


def _brightness(image: "Image") -> Array:
    """From 0 for black to 1 for white, in rows from the top."""
    tags = getattr(image, "tag_v2", {})
    unsigned = set(tags.get(SAMPLE_FORMAT_TAG, [UNSIGNED])) == {UNSIGNED}
    # Pillow widens 16-bit PGM and PNG files to its 32-bit mode.
    deep = image.mode.startswith("I;16") or (image.mode == "I" and image.format != "TIFF")
    if not unsigned or (image.mode in ("I", "F") and not deep):
        raise UnusableError(
            "has signed, 32-bit or floating-point pixels, which fix no black and white; "
            "save it with 8 or 16 bits, or save the values as .npy"
        )
    if deep:
        levels = np.asarray(image)
        _refuse_pixels(levels == image.info.get("transparency", -1), "is transparent")
        brightness = levels / (2 ** tags.get(BITS_TAG, [16])[0] - 1)
        return 1 - brightness if tags.get(PHOTOMETRIC_TAG) == WHITE_IS_ZERO else brightness
    channels = np.asarray(image.convert("RGBA"))
    colours, opacity = channels[..., :3], channels[..., 3]
    _refuse_pixels(opacity < 255, "is transparent")
    _refuse_pixels(np.ptp(colours, axis=-1) > GREY_TOLERANCE, "is in colour")
    return colours.mean(axis=-1) / 255


def _refuse_pixels(faulty: Array, fault: str) -> None:
    if faulty.any():
        row, column = np.unravel_index(faulty.argmax(), faulty.shape)
        raise UnusableError(
            f"the pixel {column} from the left and {row} from the top {fault}, so it has no "
            "value; convert the image to opaque greyscale"
        )
