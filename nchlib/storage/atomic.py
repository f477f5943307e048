"""Atomic writes, so that a half-written file never appears under its final name."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path


@contextmanager
def replacing(path: Path, draft: Path | None = None, durably: bool = True) -> Iterator[Path]:
    """Yield a temporary path to write to, and rename it to `path` if the block succeeds.

    `draft` names the temporary file, which by default is a hidden one beside `path`. With
    `durably`, it is flushed to disk before the rename, so that it also survives a loss of power.
    """
    draft = draft or path.with_name(f".{path.name}.{os.getpid()}.tmp")
    try:
        yield draft
        if durably:
            with draft.open("rb+") as file:
                os.fsync(file.fileno())
        os.replace(draft, path)
    finally:
        draft.unlink(missing_ok=True)
