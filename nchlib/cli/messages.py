"""Print warnings and errors, and turn exceptions into exit statuses."""

import os
import signal
import sys
import warnings
from collections.abc import Callable

from nchlib.errors import InputError, RunWarning
from nchlib.plugins import loading

# Exit statuses. As in the shell, a signal gives SIGNALLED plus its number.
FAILED, BAD_INPUT, DIVERGED, SIGNALLED = 1, 2, 3, 128


def status_of(call: Callable[[], int | None], output: object = None) -> int:
    """Call `call`, print its warnings and expected errors, and return the exit status.

    `output` is the file that the message names if an OSError has no file name.
    """
    try:
        with warnings.catch_warnings(), loading.blamed():
            warnings.simplefilter("always", RunWarning)
            warnings.showwarning = lambda message, *_, **__: report("warning", message)
            return call() or 0
    except InputError as error:
        report("error", error)
        return BAD_INPUT
    except BrokenPipeError:  # as in `nch check | head`
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return FAILED
    except OSError as error:
        place = error.filename or output or "nch"
        report("error", f"{place}: {error.strerror or error}; mend that and run the command again")
        return FAILED
    except MemoryError:
        report("error", "out of memory; lower n, or ask for more memory")
        return FAILED
    except KeyboardInterrupt as interruption:
        return SIGNALLED + getattr(interruption, "signal_number", signal.SIGINT)


def report(kind: str, message: object) -> None:
    """Print each line of a message to standard error, after `kind` and a colon."""
    for line in str(message).splitlines():
        print(f"{kind}: {line}", file=sys.stderr)
