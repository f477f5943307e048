"""Read the key `style` at the top of a config, which names a Matplotlib style file."""

import logging
import os
from pathlib import Path
from typing import Any

from nchlib.case.text import read_text
from nchlib.errors import InputError, excerpt

SUFFIX = ".mplstyle"
MAX_BYTES = 2**20


def style_file(written: Any, folder: Path) -> tuple[str | None, list[str]]:
    """Return the path of the style file, or None, and any warning.

    Users' own rules could use the key `style` before nchlib did. So a value that is not clearly a
    style file is left alone.
    """
    if not isinstance(written, str):
        return None, []
    path = folder / os.path.expanduser(written.strip())
    if path.suffix.lower() == SUFFIX:
        _require_valid(path)
        return str(path), []
    if os.path.isfile(path) and not _faults_in(path):
        return str(path), []
    return None, [f"style: {excerpt(written)} is no Matplotlib style file, so figures ignore it"]


def _require_valid(path: Path) -> None:
    if faults := _faults_in(path):
        raise InputError(f"style: {faults[0]}")


def _faults_in(path: Path) -> list[str]:
    """What is wrong with a style file. Matplotlib would only log it, and go on without the line."""
    import matplotlib

    faults: list[str] = []

    class Collector(logging.Handler):
        def emit(self, record: logging.LogRecord) -> None:
            faults.append(" ".join(record.getMessage().partition("\nYou probably")[0].split()))

    logger, collector = logging.getLogger("matplotlib"), Collector(logging.WARNING)
    logger.addHandler(collector)
    try:
        read_text(path, MAX_BYTES)
        matplotlib.rc_params_from_file(path, fail_on_error=False, use_default_template=False)
    except InputError as error:
        return [str(error)]
    except UnicodeError:
        return [f"{path}: not UTF-8 text; save it as UTF-8"]
    finally:
        logger.removeHandler(collector)
    return [f"{fault}; mend or remove that line" for fault in faults]
