"""Runs that an analysis solves for itself, so that their error in time is negligible."""

import shutil
import warnings
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

from nchlib.analyses.lazy_imports import Run, inventory, placing, runfile, to_file
from nchlib.case.case import Case, problem_keys
from nchlib.case.identity import case_identity, digest
from nchlib.errors import RunWarning
from nchlib.initial.field import files_checksum

# The tolerances of successive references. Each one's accuracy is its distance to the one before.
TOLERANCES = (1e-6, 3e-8, 1e-9, 3e-11, 1e-12)


def reference_cases(case: Case) -> list[Case]:
    """The case's problem set up for the implicit scheme, once for each of TOLERANCES."""
    problem = problem_keys(case)
    problem |= {"probes": None, "events": None, "fields": None}
    if case.region is not None:  # plain text would lose the mask that a stored run holds
        problem["region"] = case.region
    return [Case(**problem, scheme="implicit", tol=tol, verify=False) for tol in TOLERANCES]


class References:
    """The reference runs in one folder, where they are kept so that none is solved twice."""

    def __init__(self, folder: Path) -> None:
        self._folder, self._used = folder, set[Path]()

    def of(self, run: Run, below: float = 1.0) -> Iterator[Run]:
        """Solve the problem of `run` at each tolerance under `below`, as the caller asks for it."""
        for case in reference_cases(run.case):
            if case.tol and case.tol < below:
                self._used.add(path := self._solved(case))
                yield replace(run, path=path, row=runfile.read_attributes(path))

    def _solved(self, case: Case) -> Path:
        """Solve a case unless it is stored already, and return its path, named by its digest."""
        wanted = case_identity(case, files_checksum(case))
        path = self._folder / f"{digest(wanted)}.nc"
        # The same analysis, listed under another name, may have solved it.
        for other in [path, *self._folder.parent.parent.glob(f"*references/*/{path.name}")]:
            if (stored := inventory.stored_at(other)) and stored.serves(wanted, ""):
                if other != path:
                    placing.put(stored, path, keep_earlier=False)
                return path
        with warnings.catch_warnings(action="ignore", category=RunWarning):
            to_file.run(case, path)
        return path

    def delete_unused(self) -> None:
        """Delete the files in the folder that were not asked for this time."""
        for path in set(self._folder.glob("*")) - self._used:
            shutil.rmtree(path) if path.is_dir() else path.unlink()
