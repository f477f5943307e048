"""Which whole runs lie in a project's results, told by their content and not by their names."""

import contextlib
import json
import os
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from nchlib.case.identity import (
    Identity,
    case_digest,
    course_of,
    digest,
    file_checksum,
    identity_of,
)
from nchlib.errors import InputError
from nchlib.results.plan import ASIDE, RECORDS, RUNS, Plan
from nchlib.storage.atomic import replacing
from nchlib.storage.runfile import NotARun, attributes_of, open_run, stored_keys
from nchlib.version import FORMAT_VERSION, __version__


class Stored(NamedTuple):
    path: str
    stamp: str  # tells this solving from any other, in every copy of the file
    identity: Identity
    timed_as: str
    format_version: int
    extended: bool  # by hand, so that it may not be the run that its case describes
    course: str | None  # if it can be carried on in place of a longer run
    steps: int
    times: Sequence[float]

    @classmethod
    def from_json(cls, fields: list[Any]) -> "Stored":
        return (stored := cls(*fields))._replace(identity=Identity(*stored.identity))

    def serves(self, identity: Identity, timed_as: str) -> bool:
        return self.identity == identity and not self.extended and timed_as in ("", self.timed_as)


def stamp_of(file: Any) -> str:
    return digest({name: str(value) for name, value in file.__dict__.items()})


def describe(path: Path, file: Any) -> Stored:
    """`file` is the run, open."""
    attributes = attributes_of(file)
    keys, extended = stored_keys(attributes), "extensions" in attributes
    initial, asked, code = map(attributes.get, ("initial_sha256", "dt_requested", "plugin_sha256"))
    identity = identity_of(keys, initial, asked, code)
    course = course_of(keys, code) if "restart" in file.groups else None
    if course and extended and not np.allclose(file["step_size"][1:], keys["dt"], 1e-12, 0):
        course = None
    return Stored(
        str(path),
        stamp_of(file),
        identity._replace(numerics=attributes["numerics_version"]),
        attributes.get("timed_as", ""),
        attributes["format_version"],
        extended,
        course,
        attributes["steps_taken"],
        file["time"][:].tolist(),
    )


def stored_at(path: Path) -> Stored | None:
    """None if nothing is there, or no whole run. A file that cannot be opened just now raises."""
    if not path.exists():
        return None
    try:
        with open_run(path) as file:
            return describe(path, file)
    except (NotARun, KeyError, IndexError, RuntimeError):  # the last three: parts of it are lost
        return None


class Inventory:
    """The runs in one study's folder. Its index only saves opening files that have not changed."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self._path = folder / RECORDS / "index.json"
        self._release = [__version__, FORMAT_VERSION]
        self._known: dict[str, list[Any]] = {}
        self._changed = False
        with contextlib.suppress(OSError, ValueError, TypeError):
            release, known = json.loads(self._path.read_text())
            self._known = known if release == self._release else {}

    def at(self, name: str) -> Stored | None:
        """`name` is relative to the folder."""
        path = os.path.join(self.folder, name)
        if (signs := _signs_of_change(path)) is None:
            return None
        if (known := self._known.get(name)) and known[0] == signs:
            return Stored.from_json([path, *known[1:]])
        if stored := stored_at(Path(path)):
            self._known[name], self._changed = [signs, *stored[1:]], True
        return stored

    @contextlib.contextmanager
    def opened(self, name: str) -> Iterator[tuple[Any, Stored]]:
        """For whoever has to open the file anyway."""
        signs = _signs_of_change(path := self.folder / name)
        with open_run(path) as file:
            stored = describe(path, file)
            self._known[name], self._changed = [signs, *stored[1:]], True
            yield file, stored

    def names(self) -> list[str]:
        files = [
            path for part in (RUNS, ASIDE) for path in sorted(self.folder.glob(f"{part}/*.nc"))
        ]
        return [f"{path.parent.name}/{path.name}" for path in files]

    def __iter__(self) -> Iterator[Stored]:
        for name in self.names():
            with contextlib.suppress(InputError):  # locked, or of a later release
                if stored := self.at(name):
                    yield stored

    def save(self) -> None:
        if self._changed:
            present = {name: self._known[name] for name in self.names() if name in self._known}
            with contextlib.suppress(OSError):
                self._path.parent.mkdir(exist_ok=True)
                with replacing(self._path) as draft:
                    draft.write_text(json.dumps([self._release, present]))


def _signs_of_change(path: str | Path) -> list[int] | None:
    """Programs can set a file's mtime back, but not its ctime."""
    try:
        found = os.stat(path)
    except OSError:
        return None
    return [found.st_size, found.st_mtime_ns, found.st_ctime_ns, found.st_ino]


# MERGED
# Is the file in a run's place the run that study.json asks for?

OTHER_CASE = "outdated: its case, or a plugin that it uses, has changed since it ran"
OTHER_FILE = "outdated: its initial file has changed since it ran"
OTHER_NUMERICS = "outdated: this release solves its case in another way"
EXTENDED = "extended by hand, so no longer the study's case"


def difference(stored: Stored, case: str, numerics: int, initial_sha256: str | None) -> str:
    causes = {
        EXTENDED: stored.extended,
        OTHER_CASE: stored.identity.case != case,
        OTHER_NUMERICS: stored.identity.numerics != numerics,
        OTHER_FILE: stored.identity.initial_sha256 != initial_sha256,
    }
    return next((cause for cause, holds in causes.items() if holds), "")


class Expected:
    def __init__(self, folder: Path, plan: Plan) -> None:
        self._project, self._plan = Path(os.path.abspath(folder / plan.project)), plan
        self._checksums: dict[str, str | None] = {}

    def fault(self, index: int, stored: Stored, attributes: dict[str, Any]) -> str:
        """Empty if this is the plan's run of that number."""
        plan, checksum = self._plan, stored.identity.initial_sha256
        if not plan.numerics:
            return "" if case_digest(stored_keys(attributes)) == plan.digests[index] else OTHER_CASE
        if initial := plan.files.get(plan.runs[index]):
            checksum = initial[1] or self._checksum(initial[0]) or checksum
        return difference(stored, plan.digests[index], plan.numerics[index], checksum)

    def _checksum(self, name: str) -> str | None:
        """None if the study's folder has been taken away from that file."""
        if name not in self._checksums:
            try:
                self._checksums[name] = file_checksum(self._project / name)
            except OSError:
                self._checksums[name] = None
        return self._checksums[name]
