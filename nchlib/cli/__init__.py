"""The `nch` command."""

import gc
import importlib
import logging
import os
from collections.abc import Sequence

from nchlib.cli.messages import status_of
from nchlib.cli.parser import make_parser
from nchlib.cli.sharing import ranks_of
from nchlib.plugins import loading


def console() -> int:
    """`main` in a process of its own."""
    # Only `direct` uses BLAS, and idle BLAS threads slow the start and inflate CPU time.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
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

    def call() -> int | None:
        options.group = ranks_of(options)
        with options.group.failing_together(), loading.blamed():
            loading.load(map(loading.read_plugin, getattr(options, "plugin", ())))
            return getattr(importlib.import_module(f"nchlib.cli.{module}"), function)(options)

    return status_of(call, getattr(options, "output", None))
