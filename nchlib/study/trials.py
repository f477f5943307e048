"""Solve the trials of a search, each at most once.

A trial's file is named by its content, so a search that is killed and started again finds the
trials that it has finished, and resumes the one that it was solving.
"""

import multiprocessing
import os
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from nchlib.case.case import Case
from nchlib.case.identity import Identity, digest
from nchlib.errors import InputError
from nchlib.locks import try_lock
from nchlib.results.inventory import Inventory, Stored, stored_at
from nchlib.results.placing import put
from nchlib.results.plan import TRIALS, read_plan
from nchlib.results.runs import Run, trial_run
from nchlib.results.searches import Changes, Trial, numbers_in
from nchlib.signals import Interrupted, Signals
from nchlib.study.run_task import TaskRun, identity_now
from nchlib.study.submission import SCRATCH
from nchlib.study.sweep import run_name
from nchlib.study.tasks import case_keys

POLLING_SECONDS = 0.1


class Trials:
    """The trials of the search from one run of the study in `folder`. It is a `TrialSolver`.

    `made` lists those that were asked for. Up to `at_once` are solved side by side, each with
    `threads` threads.
    """

    def __init__(
        self, folder: Path, run: str, case: Case, code: str | None, threads: int, at_once: int
    ) -> None:
        """`code` is the checksum that the case's plugins had when Snakemake began."""
        plan = read_plan(folder)
        self.case = case
        self.labels = plan.labels_at([*plan.points()][plan.runs.index(run)])
        self.made: list[Trial] = []
        self._folder, self._code, self._threads, self._at_once = folder, code, threads, at_once
        self._inventories = [Inventory(path) for path in folder.parent.glob("*") if path.is_dir()]

    def solve(self, wanted: Sequence[Changes]) -> list[Run]:
        """Return the run of the case with each of these changes, solving those not yet stored."""
        if self._at_once > 1:
            by_path = {self._describe(changes)[2]: changes for changes in wanted}
            self._side_by_side([each for path, each in by_path.items() if not path.exists()])
        runs = []
        for changes in wanted:
            stored = self._provide(changes)
            path = f"{TRIALS}/{Path(stored.path).name}"
            if (trial := Trial(changes, path, stored.stamp)) not in self.made:
                self.made.append(trial)
            runs.append(trial_run(self._folder, trial, self.labels, self.case.accept or ()))
        return runs

    def _describe(self, changes: Changes) -> tuple[Case, Identity, Path]:
        """A trial's case, identity and path. The file's name shows its numbers and its identity."""
        identity = identity_now(case := self.case.replace(**changes))
        name = f"{run_name(numbers_in(changes))}.{digest(identity)}.nc"
        return case, identity, self._folder / TRIALS / name

    def _provide(self, changes: Changes) -> Stored:
        """Make sure that a trial is at its path, by copying it there or else by solving it."""
        case, identity, path = self._describe(changes)
        with _turn_to_solve(identity):
            if (stored := stored_at(path)) and stored.serves(identity, ""):
                return stored
            if stored := next(self._copies(identity), None):
                put(stored, path)
                print(f"{path}: taken from {stored.path}", flush=True)
            else:
                order = {"case": case_keys(case), "paths": [path], "plugin_sha256": self._code}
                attributes = TaskRun(TaskRun.PLAIN | order, self._threads).solve(progress=True)
                print(
                    f"{path}: {attributes['status']}, {attributes['accuracy_status']}", flush=True
                )
            if stored := stored_at(path):
                return stored
        raise InputError(f"{path}: was removed while the search ran; call snakemake again")

    def _copies(self, identity: Identity) -> Iterator[Stored]:
        """Yield the stored runs of this identity: trials of any study, and its ordinary runs."""
        for inventory in self._inventories:
            named = inventory.folder.glob(f"{TRIALS}/*.{digest(identity)}.nc")
            for name in [
                *(f"{TRIALS}/{path.name}" for path in named),
                *inventory.indexed(identity),
            ]:
                with suppress(InputError):  # it is locked, or written by a later release
                    if (stored := inventory.at(name)) and stored.serves(identity, ""):
                        yield stored

    def _side_by_side(self, waiting: list[Changes]) -> None:
        """Solve trials in child processes. One that fails is left for this process to report."""
        signals, running = Signals(), list[Any]()

        def work(changes: Changes) -> None:
            signals.release()
            with suppress(InputError, KeyboardInterrupt):
                self._provide(changes)

        signals.hold()
        while (running := [child for child in running if child.is_alive()]) or waiting:
            if signals.caught:  # each child saves a checkpoint, and ends
                waiting.clear()
                for child in running:
                    os.kill(child.pid, signals.caught)
            while waiting and len(running) < self._at_once:
                # A fork, so that the child has the plugins. This process has started no threads.
                context = multiprocessing.get_context("fork")
                running.append(context.Process(target=work, args=[waiting.pop(0)]))
                running[-1].start()
            time.sleep(POLLING_SECONDS)
        signals.release()
        if signals.caught:
            raise Interrupted(signals.caught)


@contextmanager
def _turn_to_solve(identity: Identity) -> Iterator[None]:
    """Wait while another job is solving the same trial, and keep others waiting meanwhile."""
    (path := SCRATCH / "trials" / digest(identity)).parent.mkdir(parents=True, exist_ok=True)
    with path.open("ab") as file:
        while not try_lock(file):
            time.sleep(POLLING_SECONDS)
        yield
        path.unlink(missing_ok=True)  # whoever comes later finds the run itself
