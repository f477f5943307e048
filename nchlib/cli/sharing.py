"""A command that a launcher has started on several ranks."""

import os
from argparse import Namespace
from pathlib import Path

from nchlib.parallel.launch import join
from nchlib.parallel.ranks import ALONE, Ranks

SHARED_COMMANDS = ("solve.run", "solve.extend")


def ranks_of(options: Namespace) -> Ranks:
    """Those that were given this same command. From here on, only their leader is heard."""
    if options.handler in SHARED_COMMANDS:
        if "ranks=1" in options.set:
            return ALONE
        required = any(setting.startswith("ranks=") for setting in options.set)
        output = options.output or getattr(options, "run", None)
        output = output or Path(f"{options.case}.nc")  # it need only tell commands apart
    elif getattr(options, "ranks", 1) > 1:
        output, required = Path(options.name), True
    else:
        return ALONE
    ranks = join((os.getcwd(), str(options)), output, required)
    if not ranks.is_root:
        for stream in (1, 2):
            os.dup2(os.open(os.devnull, os.O_WRONLY), stream)
    return ranks
