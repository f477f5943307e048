"""A folder of images, which are slices along z in the order of the numbers in their names."""

import re
from dataclasses import replace
from itertools import pairwise
from pathlib import Path

from nchlib.case.initial_keys import FOLDER
from nchlib.errors import excerpt
from nchlib.initial.readers.entries import selection
from nchlib.initial.readers.images import SUFFIXES, pictures_in
from nchlib.initial.readers.pixels import Picture, as_source
from nchlib.initial.readers.source import (
    Request,
    Source,
    UnusableError,
    check_size,
    reader,
    spelled,
)


@reader("a folder of slices", FOLDER, "initial_index")
def read_slices(request: Request) -> Source:
    paths = _in_order(request.path)
    first = _picture(paths[0], request)
    shape = (*first.raw.shape[::-1], len(paths))
    wanted = selection(shape, request, stacked=True)[2]
    paths = paths[wanted] if isinstance(wanted, slice) else [paths[wanted]]
    check_size((*shape[:2], len(paths)), request.grid)
    pictures = []
    for path in paths:
        pictures.append(picture := _picture(path, request))
        if _described(picture) != _described(first):
            raise UnusableError(
                f"{excerpt(path.name)} has {_described(picture)}, but the first slice has "
                f"{_described(first)}; save all slices in one size and kind"
            )
    return as_source(pictures, request)


def _described(picture: Picture) -> str:
    return f"{spelled(picture.raw.shape[::-1])} {picture.kind} pixels"


def _picture(path: Path, request: Request) -> Picture:
    try:
        if not path.is_file():
            raise UnusableError("is not a regular file; remove it")
        return pictures_in(path, replace(request, index=None), single=True)[0]
    except UnusableError as error:
        raise UnusableError(f"{excerpt(path.name)}{error}") from None
    except Exception:  # on damaged files, the libraries raise almost anything
        raise UnusableError(
            f"{excerpt(path.name)} is damaged or cut short; save or copy it again"
        ) from None


def _in_order(folder: Path) -> list[Path]:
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
            f"names such as {excerpt(paths[0].name)} and {excerpt(paths[-1].name)} give no one "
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
