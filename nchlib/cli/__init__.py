"""The `nch` command."""

import gc
import importlib
import logging
import os
import signal
import sys
import warnings
from collections.abc import Sequence

from nchlib.cli.parser import make_parser
from nchlib.errors import InputError, RunWarning

FAILED, BAD_INPUT = 1, 2


def console() -> int:
    """`main` in a process of its own, which a workflow starts by the thousand."""
    # Only `direct` uses BLAS, and idle BLAS threads slow the start and inflate CPU time.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    # Otherwise pydantic reads the metadata of every installed package.
    os.environ.setdefault("PYDANTIC_DISABLE_PLUGINS", "__all__")
    # Looking for garbage among fresh imports, and again at exit, takes a third of the start.
    gc.set_threshold(500_000)
    try:
        return main()
    finally:
        gc.freeze()


def main(arguments: Sequence[str] | None = None) -> int:
    options = make_parser().parse_args(arguments)
    logging.basicConfig(format="%(message)s")
    logging.getLogger("nchlib").setLevel(logging.INFO)
    module, function = options.handler.split(".")
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("always", RunWarning)
            warnings.showwarning = lambda message, *_, **__: _report("warning", message)
            return getattr(importlib.import_module(f"nchlib.cli.{module}"), function)(options) or 0
    except InputError as error:
        _report("error", error)
        return BAD_INPUT
    except BrokenPipeError:  # as in `nch check | head`
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return FAILED
    except OSError as error:
        place = error.filename or getattr(options, "output", None) or "nch"
        _report("error", f"{place}: {error.strerror or error}; mend that and run the command again")
        return FAILED
    except MemoryError:
        _report("error", "out of memory; lower n, or ask for more memory")
        return FAILED
    except KeyboardInterrupt as interruption:
        return 128 + getattr(interruption, "signal_number", signal.SIGINT)


def _report(kind: str, message: object) -> None:
    for line in str(message).splitlines():
        print(f"{kind}: {line}", file=sys.stderr)
