"""Loading of the optional libraries in the `fast` extra. Without them, runs are only slower."""

import importlib.util
import logging
from functools import cache
from typing import Any

from nchlib.clock import late_import


@cache
def optional(library: str, module: str | None = None) -> Any:
    """Import an optional library, or return None if it is absent or broken.

    If `module` is given, that module of ours, which needs the library, is imported instead. A
    broken library is reported once, in the log.
    """
    try:
        return late_import(module or library) if importlib.util.find_spec(library) else None
    except Exception as error:  # a build for another NumPy or system can raise almost anything
        cause = " ".join(f"{type(error).__name__}: {error}".split())
        logging.getLogger("nchlib").warning(
            f"{library} cannot be imported ({cause}), so runs are slower; install it again"
        )
        return None
