"""Is the file in a run's place the run that study.json asks for?"""

import os
from pathlib import Path
from typing import Any

from nchlib.case.identity import case_digest, file_checksum
from nchlib.storage.inventory import Stored
from nchlib.storage.plan import Plan
from nchlib.storage.runfile import stored_keys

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
