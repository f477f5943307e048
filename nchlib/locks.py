"""Advisory file locks, which show that another process is writing.

nchlib takes such a lock in the folder that it keeps beside a run in progress, and HDF5 takes one on
any file that it writes.
"""

import sys
from pathlib import Path
from typing import IO

# The message that follows the name of a file for which `is_held` is true.
HELD = "is locked, since a program has it open for writing; close it there, such as in a notebook"


def try_lock(file: IO[bytes], shared: bool = False) -> bool:
    """Lock an open file without waiting, and return False if another holder prevents that.

    The lock lasts until the file is closed. Where there are no locks, as on Windows, this returns
    True.
    """
    if sys.platform == "win32":
        return True
    import fcntl

    try:
        fcntl.flock(file, (fcntl.LOCK_SH if shared else fcntl.LOCK_EX) | fcntl.LOCK_NB)
    except BlockingIOError:
        return False
    except OSError:  # some shared file systems have no locks
        pass
    return True


def is_held(path: Path) -> bool:
    """Whether a writer holds an exclusive lock on the file. False if it cannot be opened."""
    try:
        with path.open("rb") as file:
            return not try_lock(file, shared=True)
    except OSError:
        return False
