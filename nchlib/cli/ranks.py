"""Connect the MPI ranks on which a launcher such as mpiexec has started the same command."""

import os
from argparse import Namespace
from pathlib import Path

from nchlib.parallel.launch import join
from nchlib.parallel.ranks import ALONE, Ranks

SHARED_COMMANDS = ("solve.run", "solve.extend")  # the handlers that users can run under MPI


def join_ranks(options: Namespace) -> Ranks:
    """Return the ranks that run this same command, and silence the output of all but rank 0."""
    if options.handler in SHARED_COMMANDS:
        if "ranks=1" in options.set:
            return ALONE
        required = any(setting.startswith("ranks=") for setting in options.set)
        output = options.output or getattr(options, "run", None)
        # This name only has to differ between commands; it need not be the real output.
        output = output or Path(f"{options.case}.nc")
    elif getattr(options, "ranks", 1) > 1:
        output, required = Path(options.name), True
    else:
        return ALONE
    ranks = join((os.getcwd(), str(options)), output, required)
    if not ranks.is_root:
        for stream in (1, 2):
            os.dup2(os.open(os.devnull, os.O_WRONLY), stream)
    return ranks
