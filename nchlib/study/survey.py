"""What is on disk for each run of a config: the run itself, a start toward it, or nothing."""

import os
from collections import defaultdict
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cache, cached_property
from itertools import groupby
from operator import attrgetter
from pathlib import Path

from nchlib.case.case import Case
from nchlib.case.identity import Identity, case_identity, course_of, file_checksum, plugin_checksum
from nchlib.case.initial_keys import is_field_file
from nchlib.results.inventory import Inventory, Stored
from nchlib.results.placing import can_resume, label_at, label_for
from nchlib.results.plan import RUNS, Plan, run_path
from nchlib.running.extension import reaches_toward
from nchlib.running.timing import timed_as
from nchlib.study.config import Config, RunName


@dataclass(eq=False)
class Place:
    """One run of one study."""

    study: str
    run: str
    path: str
    case: Case
    timed_as: str  # empty unless its study compares times
    depth: int
    identity: Identity  # with no checksum while its initial file is still to be made
    present: Stored | None  # whatever run lies at its path
    upstream: "Place | None" = None
    unsettled: bool = False  # a rule of the user's may still change its initial file
    found: Stored | None = None  # the very run, at its path or elsewhere
    start: Stored | None = None  # else one to carry on
    stopped: str | None = None  # the path at which this very run was begun
    forced: bool = False

    @property
    def current(self) -> bool:
        return self.found is not None and self.found is self.present

    @property
    def holds_its_run(self) -> bool:
        if self.present is None:
            return False
        # Format 1 did not say how a run was timed, and a study keeps those that it made then.
        way = self.timed_as if self.present.format_version > 1 else ""
        return self.present.serves(self.identity, way)


class Survey:
    def __init__(self, config: Config) -> None:
        """Looks at each run's own path, and raises if a file there cannot be opened just now."""
        self.config = config
        self._inventory = cache(lambda name: Inventory(config.results / name))
        self._checksum = cache(_checksum_if_there)
        self.places = {
            (name, run): self._place(name, run)
            for name, study in config.studies.items()
            for run in study.plan.runs
        }

    def _place(self, name: str, run: str) -> Place:
        study = self.config.studies[name]
        case, present = study.case(run), self._inventory(name).at(run_path(run))
        way = timed_as(case) if study.compares_times else ""
        depth, identity = self.config.depth(name, run), case_identity(case, None)
        path = f"{self.config.results}/{name}/{run_path(run)}"
        return Place(name, run, path, case, way, depth, identity, present)

    def settle(
        self,
        is_forced: Callable[[str], bool] = lambda path: False,
        has_a_rule: Callable[[str], bool] = lambda path: False,
    ) -> "Survey":
        """Find what each place can use, and do so for a chain's earlier runs first."""
        depth = attrgetter("depth")
        for _, level in groupby(sorted(self.places.values(), key=depth), depth):
            places = list(level)
            for place in places:
                self._identify(place, has_a_rule)
                place.forced = is_forced(place.path)
            renewed = {place.identity for place in places if place.forced}
            for place in places:
                if place.holds_its_run and not place.forced:
                    place.found = place.present
                elif place.identity not in renewed:
                    self._look_elsewhere(place)
        return self

    def _identify(self, place: Place, has_a_rule: Callable[[str], bool]) -> None:
        checksum = None
        if place.depth:
            before: RunName = self.config.upstream(place.case)  # type: ignore[assignment]
            place.upstream = upstream = self.places[before]
            place.unsettled = upstream.unsettled
            checksum = self._checksum(upstream.found.path) if upstream.found else None
        elif is_field_file(place.case.initial):
            place.unsettled = has_a_rule(place.case.initial)
            checksum = self._checksum(place.case.initial)
        place.identity = place.identity._replace(initial_sha256=checksum)

    def _look_elsewhere(self, place: Place) -> None:
        by_case, by_course = self._on_disk
        alike = by_case.get(place.identity.case, [])
        place.found = next((s for s in alike if s.serves(place.identity, place.timed_as)), None)
        if not place.found and self._stopped:
            place.stopped = self._stopped.get(label_for(place.identity, place.timed_as))
        if place.found or place.timed_as or not by_course:
            return
        keys = place.case.to_dict()
        starts = [
            stored
            for stored in by_course.get(course_of(keys, plugin_checksum(keys)) or "", [])
            if stored.identity[1:] == place.identity[1:] and reaches_toward(place.case, stored)
        ]
        place.start = max(starts, key=attrgetter("steps"), default=None)

    @cached_property
    def _on_disk(self) -> tuple[dict[str, list[Stored]], dict[str, list[Stored]]]:
        by_case, by_course = defaultdict(list), defaultdict(list)
        for inventory in self.inventories():
            for stored in inventory:
                by_case[stored.identity.case].append(stored)
                if stored.course:
                    by_course[stored.course].append(stored)
        return by_case, by_course

    @cached_property
    def _stopped(self) -> dict[str | None, str]:
        sides = sorted(self.config.results.glob(f"*/{RUNS}/*.nc.partial"))
        runs = [side.with_suffix("") for side in sides]
        return {label_at(run): str(run) for run in runs if can_resume(run)}

    def inventories(self) -> Iterator[Inventory]:
        folders = sorted(self.config.results.glob("*"))
        return (self._inventory(path.name) for path in folders if path.is_dir())

    def of_study(self, name: str) -> list[Place]:
        return [self.places[name, run] for run in self.config.studies[name].plan.runs]

    def plan(self, name: str) -> Plan:
        places = self.of_study(name)
        return self.config.studies[name].plan._replace(
            digests=[place.identity.case for place in places],
            numerics=[place.identity.numerics for place in places],
            files={
                place.run: [place.case.initial, None if remade else place.identity.initial_sha256]
                for place in places
                if is_field_file(place.case.initial)
                for remade in [place.upstream or place.unsettled]
            },
            configs=self.config.files,
            project=os.path.relpath(os.curdir, self.config.results / name),
        )


def _checksum_if_there(path: str) -> str | None:
    return file_checksum(path) if Path(path).is_file() or Path(path).is_dir() else None
