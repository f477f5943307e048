"""What one call of the workflow asked for, kept for its jobs, since the config may be edited."""

import atexit
import json
import os
import shutil
import tempfile
import time
from functools import cache
from pathlib import Path
from typing import Any

from nchlib.errors import InputError

VARIABLE = "NCHLIB_SUBMISSION"
SCRATCH = Path(".snakemake", "nchlib")
# A call that was killed leaves its folder, which jobs in the queue may still need.
LONGEST_KEPT_SECONDS = 60 * 86400


def begin() -> None:
    SCRATCH.mkdir(parents=True, exist_ok=True)
    for left in SCRATCH.glob("call-*"):
        if time.time() - left.stat().st_mtime > LONGEST_KEPT_SECONDS:
            shutil.rmtree(left, ignore_errors=True)
    folder = os.path.abspath(tempfile.mkdtemp(prefix="call-", dir=SCRATCH))
    os.environ[VARIABLE] = folder
    atexit.register(shutil.rmtree, folder, ignore_errors=True)


def write(name: str, content: Any) -> None:
    Path(os.environ[VARIABLE], f"{name}.json").write_text(json.dumps(content))


@cache
def read(name: str) -> Any:
    if VARIABLE not in os.environ:
        raise InputError(f"{VARIABLE}: not set; the submit command must pass on the environment")
    try:
        return json.loads(Path(os.environ[VARIABLE], f"{name}.json").read_text())
    except FileNotFoundError:
        raise InputError("the snakemake that submitted this job has ended; call it again") from None


def load_plugins() -> None:
    if found := read("plugins"):
        from nchlib.case.plugins import Plugin, load

        load(Plugin(*each) for each in found)
