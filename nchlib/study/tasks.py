"""The runs that must be solved, each once, and the jobs that they are shared out among."""

import heapq
import math
from collections import Counter, defaultdict
from collections.abc import Collection, Hashable, Iterable, Iterator
from dataclasses import dataclass, field
from typing import Any

from nchlib.case.case import Case, requested_dt, sufficient_keys
from nchlib.case.identity import plugin_checksum
from nchlib.case.keys import EXECUTION_KEYS
from nchlib.study.resources import is_short, seconds_in_a_batch
from nchlib.study.survey import Place

SECONDS_WORTH_A_PROCESS = 2.0
LONGEST_BATCH_SECONDS = 300.0


@dataclass(eq=False)
class Task:
    """One case, and every place that waits for it. It is solved at the first."""

    places: list[Place] = field(default_factory=list)

    @property
    def case(self) -> Case:
        """The study that asks for the most ranks may have to, for the run to fit."""
        return max((place.case for place in self.places), key=lambda case: case.ranks or 0)

    def order(self) -> dict[str, Any]:
        """All that a job needs to know of it."""
        first = self.places[0]
        return {
            "case": case_keys(first.case) | {"ranks": self.case.ranks},
            "paths": [place.path for place in self.places],
            "initial_sha256": None if first.unsettled else first.identity.initial_sha256,
            "plugin_sha256": plugin_checksum(dict(first.case)),
            "timed_as": first.timed_as,
            "start": first.start,
            "stopped": first.stopped,
            "renewed": [p.present.stamp for p in self.places if p.forced and p.holds_its_run],  # type: ignore[union-attr]
        }


@dataclass(eq=False)
class Job:
    study: str
    name: str
    tasks: list[Task]

    @property
    def places(self) -> list[Place]:
        return [place for task in self.tasks for place in task.places]


def case_keys(case: Case) -> dict[str, Any]:
    keys = sufficient_keys(case) | {key: getattr(case, key) for key in EXECUTION_KEYS}
    # As text, so that they are labelled as a person would type them, however they came about.
    keys |= {"t_end": repr(case.t_end), "snapshots": [*map(repr, case.snapshots)]}
    return keys | ({"dt": asked, "steps": None} if (asked := requested_dt(case)) else {})


def tasks_for(places: Iterable[Place]) -> list[Task]:
    """Places whose initial file may yet change get a task too, which then finds out."""
    tasks: dict[Hashable, dict[str, Task]] = defaultdict(dict)  # by case, then by way of timing
    task_of: dict[Place | None, Task] = {}
    waiting = (place for place in places if place.found is None or place.unsettled)
    for place in sorted(waiting, key=lambda place: (place.depth, not place.timed_as)):
        origin = task_of.get(place.upstream) or (place.unsettled and place.case.initial)
        ways = tasks[place.identity, origin]
        way = place.timed_as or next(iter(ways), "")
        task_of[place] = ways.setdefault(way, Task())
        task_of[place].places.append(place)
    return [task for ways in tasks.values() for task in ways.values()]


def jobs_for(
    tasks: Iterable[Task], cores: int, targets: Collection[str] = (), most: int | None = None
) -> list[Job]:
    """Short runs share a job if the same studies wait for them, up to `most` to a job.

    So asking for one study solves no run of another, and asking for `targets` solves no others.
    """
    batches, alike = [], defaultdict(list)
    for task in tasks:
        if is_short(task.case):
            studies = tuple(dict.fromkeys(place.study for place in task.places))
            named = any(place.path in targets for place in task.places)
            alike[studies, task.places[0].depth, named].append(task)
        else:
            batches.append([task])
    batches += [batch for group in alike.values() for batch in _shared_out(group, cores, most)]
    jobs, counts = [], Counter[str]()
    for batch in batches:
        first = batch[0].places[0]
        counts[first.study] += len(batch) > 1
        name = f"batch_{counts[first.study]}" if len(batch) > 1 else first.run
        jobs.append(Job(first.study, name, batch))
    return jobs


def _shared_out(tasks: list[Task], cores: int, most: int | None) -> Iterator[list[Task]]:
    """The longest first, each to the batch with the least work."""
    seconds = [seconds_in_a_batch(task.case) for task in tasks]
    total, most = sum(seconds), most or len(tasks)
    at_once = min(cores, math.ceil(total / SECONDS_WORTH_A_PROCESS))
    fewest = max(total / LONGEST_BATCH_SECONDS, len(tasks) / most)
    count = min(len(tasks), at_once * math.ceil(fewest / at_once))
    members: list[list[int]] = [[] for _ in range(count)]
    loads = [(0.0, batch) for batch in range(count)]
    for index in sorted(range(len(tasks)), key=seconds.__getitem__, reverse=True):
        load, batch = heapq.heappop(loads)
        members[batch].append(index)
        if len(members[batch]) < most:
            heapq.heappush(loads, (load + seconds[index], batch))
    return ([tasks[index] for index in sorted(batch)] for batch in members)
