"""What one call of the workflow asked for, kept for its jobs, since the config may be edited."""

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

VARIABLE = "NCHLIB_SUBMISSION"
SCRATCH = Path(".snakemake", "nchlib")
# A call that was killed leaves its folder, which jobs in the queue may still need.
LONGEST_KEPT_SECONDS = 60 * 86400


def begin() -> None:
    """Make the folder of this call, and name it in the environment that its jobs inherit."""
    SCRATCH.mkdir(parents=True, exist_ok=True)
    for left in SCRATCH.glob("call-*"):
        if time.time() - left.stat().st_mtime > LONGEST_KEPT_SECONDS:
            shutil.rmtree(left, ignore_errors=True)
    folder = os.path.abspath(tempfile.mkdtemp(prefix="call-", dir=SCRATCH))
    os.environ[VARIABLE] = folder
    atexit.register(shutil.rmtree, folder, ignore_errors=True)


def folder_key(results: Path) -> str:
    """A short name for a folder of results, of which a workflow with modules may have several."""
    return hashlib.sha256(os.fsencode(results)).hexdigest()[:8]


class Submission:
    """The records of this call for one folder of results, each a JSON file with a name."""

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
        """Keep a record for the jobs."""
        self._path(name).write_text(json.dumps(content))

    def read(self, name: str) -> Any:
        """A record, as JSON gives it back."""
        if name not in self._known:
            try:
                self._known[name] = json.loads(self._path(name).read_text())
            except FileNotFoundError:
                cause = "the snakemake that submitted this job has ended"
                raise InputError(f"{cause}; call it again") from None
        return self._known[name]

    def load_plugins(self) -> None:
        """Load the plugins from the text that they had when the call began."""
        if found := self.read("plugins"):
            from nchlib.plugins.loading import Plugin, load

            load(Plugin(*each) for each in found)
