"""Images other than TIFF, through Pillow."""

import re
from pathlib import Path

from nchlib.initial.readers.pixels import TOO_LARGE, Picture, as_source, picture_of
from nchlib.initial.readers.source import Request, Source, UnusableError, reader
from nchlib.initial.readers.tiff import is_tiff, tiff_pictures

SUFFIXES = ".png .tif .tiff .jpg .jpeg .bmp .pgm .gif"
DECODERS = ("PNG", "JPEG", "BMP", "PPM", "GIF")
PNG_DEPTH_OFFSET = 24
_PGM_HEADER = re.compile(rb"P[25](?:(?:\s|#[^\n]*\n)+(\d+)){3}")


@reader("an image", ".png .jpg .jpeg .bmp .pgm .gif")
def read_image(request: Request) -> Source:
    return as_source(pictures_in(request.path, request), request)


# The content picks the decoder, as a suffix may be wrong.
reader("a TIFF image", ".tif .tiff", "initial_index")(read_image)


def pictures_in(path: Path, request: Request, *, single: bool = False) -> list[Picture]:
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
                return [picture_of(image, request, _white(start))]
    except PIL.Image.DecompressionBombError:
        raise UnusableError(TOO_LARGE) from None
    except PIL.UnidentifiedImageError:
        raise UnusableError(
            "is damaged, cut short or of an unknown kind; save it as an 8- or 16-bit grey image"
        ) from None


def _white(start: bytes) -> int | None:
    """The largest level, where the header sets one that Pillow does not keep."""
    if header := _PGM_HEADER.match(start):
        return int(header[1])
    depth = start[PNG_DEPTH_OFFSET] if start.startswith(b"\x89PNG") else 8
    return 2**depth - 1 if depth < 8 else None
