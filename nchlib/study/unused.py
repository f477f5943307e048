"""The runs and checkpoints in results/ that no study uses. In doubt, a file counts as used."""

import glob
import os
import re
import shutil
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from nchlib.case.initial_keys import is_field_file
from nchlib.case.yamlio import read_mapping
from nchlib.errors import InputError
from nchlib.results.inventory import Inventory
from nchlib.results.plan import RUNS, Plan, configs_of, read_plan, run_path
from nchlib.storage.journal import progress_of
from nchlib.study.config import Config
from nchlib.study.survey import Survey


class Unused(NamedTuple):
    path: Path
    size: int  # that deleting it would free
    kept_because: str = ""

    def delete(self) -> None:
        shutil.rmtree(self.path) if self.path.is_dir() else self.path.unlink()


def unused(survey: Survey) -> list[Unused]:
    """Other configs count too: those near this one, and all that have ever made a folder."""
    plans: dict[Inventory, Plan] = {}
    for inventory in survey.inventories():
        try:
            plans[inventory] = read_plan(inventory.folder)
        except InputError:  # not a folder that the workflow made
            continue
    use = _Use(survey.config.results)
    use.add(survey)
    own = survey.config.files
    makers = {inventory: configs_of(inventory.folder) for inventory in plans}
    near = {(str(path),) for file in own for path in _configs_near(Path(file))}
    for files in sorted(near.union(*makers.values()) - {(*own,)}):
        use.add_config(files)
    for inventory, plan in plans.items():
        if not _is_traced(inventory, plan) or inventory.folder.name in use.studies:  # in its tables
            use.keep(*[inventory.folder / run_path(run) for run in plan.runs])
            use.keep(*[initial for initial, _ in plan.files.values()])
    return [
        each
        for inventory, plan in plans.items()
        if inventory.folder.name not in use.unread and not makers[inventory] & use.broken
        for each in _unused_in(inventory, use, _is_traced(inventory, plan))
    ]


def _configs_near(config: Path) -> list[Path]:
    """Those beside it, and its namesakes in the folders beside its own, as in expA and expB."""
    return [
        *config.parent.glob("*.y*ml"),
        *config.parent.parent.glob(f"*/{glob.escape(config.name)}"),
    ]


def _is_traced(inventory: Inventory, plan: Plan) -> bool:
    """Not if its config is unknown or has moved, or if it is a copy under another name."""
    return plan.name == inventory.folder.name and any(map(os.path.exists, plan.configs))


class _Use:
    def __init__(self, results: Path) -> None:
        self._results = results
        self.paths: set[str] = set()
        self.awaited: set[str] = set()  # whose checkpoints may be resumed
        self.studies: set[str] = set()
        self.unread: set[str] = set()  # studies of a config that has an error
        self.broken: set[tuple[str, ...]] = set()

    def keep(self, *paths: str | Path) -> None:
        self.paths.update(map(os.path.realpath, paths))

    def add(self, survey: Survey) -> None:
        self.studies.update(survey.config.studies)
        for place in survey.places.values():
            self.keep(place.path, *[other.path for other in (place.found, place.start) if other])
            if is_field_file(place.case.initial):
                self.keep(place.case.initial)
            if not place.current:
                self.awaited.update([place.path, place.stopped or place.path])

    def add_config(self, files: tuple[str, ...]) -> None:
        paths = [Path(file) for file in files if Path(file).exists()]
        try:
            if paths:
                self.add(Survey(Config(paths, results=self._results, named_by_user=False)).settle())
        except InputError:
            self.broken.add(files)
            for path in paths:
                self.unread.update(_study_names(path))


def _study_names(path: Path) -> list[str]:
    try:
        return list(map(str, read_mapping(path)["studies"]))
    except (InputError, KeyError, TypeError):
        return []


def _unused_in(inventory: Inventory, use: _Use, origin_known: bool) -> Iterator[Unused]:
    for name in inventory.names():
        if os.path.realpath(path := inventory.folder / name) in use.paths:
            continue
        try:
            stored = inventory.at(name)
        except InputError:
            stored = None
        cause = "it cannot be read" if not stored else "it was extended by hand" * stored.extended
        by_hand = not re.match(r"run\.|\w+-", path.name)
        yield Unused(path, _size([path]), cause or "no study gave it this name" * by_hand)
    if not origin_known and inventory.folder.name not in use.studies:
        return
    for side in sorted((inventory.folder / RUNS).glob("*.nc.partial*")):
        run = side.with_name(side.name.partition(".nc.partial")[0] + ".nc")
        if str(run) not in use.awaited and not (progress_of(run) or {}).get("alive"):
            yield Unused(side, _size([*side.rglob("*")]))


def _size(paths: list[Path]) -> int:
    return sum(found.st_size for found in map(os.lstat, paths) if found.st_nlink == 1)
