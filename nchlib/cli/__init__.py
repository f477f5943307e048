"""The `nch` command."""

import gc
import importlib
import logging
import os
from collections.abc import Sequence

from nchlib.cli.messages import status_of
from nchlib.cli.parser import make_parser
from nchlib.cli.ranks import join_ranks
from nchlib.plugins import loading


def console() -> int:
    """Run `main` with process-wide settings for a quick start. This is the `nch` script."""
    # Only the `direct` solver uses BLAS, and idle BLAS threads slow the start and inflate CPU time.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    # Garbage collection during imports and at exit would take a third of the start-up time.
    gc.set_threshold(500_000)
    try:
        return main()
    finally:
        gc.freeze()


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command in `arguments`, or else in `sys.argv`, and return its exit status."""
    options = make_parser().parse_args(arguments)
    logging.basicConfig(format="%(message)s")
    logging.getLogger("nchlib").setLevel(logging.INFO)
    module, function = options.handler.split(".")

    def call() -> int | None:
        options.communicator = join_ranks(options)
        with options.communicator.failing_together(), loading.blamed():
            loading.load(map(loading.read_plugin, getattr(options, "plugin", ())))
            return getattr(importlib.import_module(f"nchlib.cli.{module}"), function)(options)

    return status_of(call, getattr(options, "output", None))
