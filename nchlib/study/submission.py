"""The instructions that a Snakemake invocation stores for its jobs.

Jobs read these instead of the config, which the user may edit while they wait in a queue.
"""

import atexit
import hashlib
import json
import os
import shutil
import tempfile
import time
from pathlib import Path
from typing import Any

from nchlib.errors import InputError

VARIABLE = "NCHLIB_SUBMISSION"  # the environment variable that names the folder
SCRATCH = Path(".snakemake", "nchlib")
# A killed Snakemake leaves its folder behind. Queued jobs may still need it, so it stays 60 days.
LONGEST_KEPT_SECONDS = 60 * 86400


def begin() -> None:
    """Create this invocation's folder, and name it in the environment that jobs inherit."""
    SCRATCH.mkdir(parents=True, exist_ok=True)
    for left in SCRATCH.glob("call-*"):
        if time.time() - left.stat().st_mtime > LONGEST_KEPT_SECONDS:
            shutil.rmtree(left, ignore_errors=True)
    folder = os.path.abspath(tempfile.mkdtemp(prefix="call-", dir=SCRATCH))
    os.environ[VARIABLE] = folder
    atexit.register(shutil.rmtree, folder, ignore_errors=True)


def folder_key(results: Path) -> str:
    """A short hash of a results folder's path. A workflow with modules may have several."""
    return hashlib.sha256(os.fsencode(results)).hexdigest()[:8]


class Submission:
    """This invocation's records for one results folder. Each is a named JSON file."""

    def __init__(self, results: Path) -> None:
        self._key = folder_key(results)
        self._known: dict[str, Any] = {}

    def _path(self, name: str) -> Path:
        if VARIABLE not in os.environ:
            raise InputError(
                f"{VARIABLE}: not set; the submit command must pass on the environment"
            )
        return Path(os.environ[VARIABLE], f"{name}-{self._key}.json")

    def write(self, name: str, content: Any) -> None:
        """Store `content` as the record `name`, for the jobs to read."""
        self._path(name).write_text(json.dumps(content))

    def read(self, name: str) -> Any:
        """Return the record `name`, parsed from JSON, so that tuples have become lists."""
        if name not in self._known:
            try:
                self._known[name] = json.loads(self._path(name).read_text())
            except FileNotFoundError:
                cause = "the snakemake that submitted this job has ended"
                raise InputError(f"{cause}; call it again") from None
        return self._known[name]

    def load_plugins(self) -> None:
        """Load the plugins from the source code that they had when Snakemake started."""
        if found := self.read("plugins"):
            from nchlib.plugins.loading import Plugin, load

            load(Plugin(*each) for each in found)
