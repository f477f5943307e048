"""Reading users' text files, whatever their Unicode encoding and line ends."""

import codecs
from pathlib import Path
from typing import BinaryIO

from nchlib.errors import InputError

# UTF-32 comes first because its little-endian mark starts with that of UTF-16.
_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def read_text(path: Path, max_bytes: int, *, lenient: bool = False) -> str:
    """Read and `decode` a text file. A file over `max_bytes` raises `InputError`."""
    try:
        with path.open("rb") as file:
            return read_stream(file, str(path), max_bytes, lenient=lenient)
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}; check the path") from None


def read_stream(file: BinaryIO, origin: str, max_bytes: int, *, lenient: bool = False) -> str:
    """Read and `decode` an open file of at most `max_bytes`. `origin` names it in errors."""
    raw = file.read(max_bytes + 1)
    if len(raw) > max_bytes:
        raise InputError(f"{origin}: larger than the limit of {max_bytes / 2**20:g} MiB")
    return decode(raw, origin, lenient=lenient)


def decode(raw: bytes, origin: str, *, lenient: bool = False) -> str:
    """Decode UTF-8, UTF-16 or UTF-32, and convert the line ends to Unix ones.

    With `lenient`, invalid bytes are replaced instead of refused. That suits data files, in which
    only the numbers matter.
    """
    encoding = next((name for mark, name in _BYTE_ORDER_MARKS if raw.startswith(mark)), None)
    if encoding is None:
        # Without a mark, UTF-16 shows by the zero byte in its first character, if that is ASCII.
        encoding = {0: "utf-16-be", 1: "utf-16-le"}.get(raw[:2].find(b"\0"), "utf-8")
    try:
        text = raw.decode(encoding, "replace" if lenient else "strict")
    except UnicodeDecodeError as error:
        line = raw[: error.start].count(b"\n") + 1
        raise InputError(f"{origin}, line {line}: not {encoding} text; save it as UTF-8") from None
    return text.replace("\r\n", "\n").replace("\r", "\n")
