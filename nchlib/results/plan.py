"""study.json: the axes of a study and the names of its runs, so that its folder explains itself."""

import itertools
import json
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

from nchlib.errors import InputError
from nchlib.storage.atomic import replacing
from nchlib.version import FORMAT_VERSION

RESULTS = Path("results")
RUNS, ASIDE, RECORDS = "runs", "aside", ".made"  # in a study's folder
CONFIGS = "configs"  # among its records

Label = str | float | int | bool | None


class Axis(NamedTuple):
    """One dimension of a sweep: a key with its values, or several keys that vary together."""

    name: str
    labels: list[Label]
    keys: dict[str, list[Label]]


class Plan(NamedTuple):
    name: str
    axes: list[Axis]
    runs: list[str]  # in the order of the product of the axes
    # The rest says what the runs must be, and is filled in where the plan is written.
    digests: Sequence[str] = ()  # of their cases
    numerics: Sequence[int] = ()  # without it, the digests take initial files by name
    files: Mapping[str, Sequence[Any]] = {}  # run: initial file, and its checksum if it is settled
    configs: Sequence[str] = ()  # the files that the study was read from
    project: str = "../.."  # the way from its folder to the one that those paths start in

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(len(axis.labels) for axis in self.axes)

    @property
    def swept(self) -> list[str]:
        return [key for axis in self.axes for key in axis.keys]

    def points(self) -> Iterator[tuple[int, ...]]:
        """Each run's index along every axis."""
        return itertools.product(*map(range, self.shape))

    def initial_file(self, run: str) -> str | None:
        return self.files[run][0] if run in self.files else None

    def labels_at(self, point: tuple[int, ...]) -> dict[str, Label]:
        return {
            key: labels[index]
            for axis, index in zip(self.axes, point, strict=True)
            for key, labels in axis.keys.items()
        }


def run_path(name: str) -> str:
    return f"{RUNS}/{name}.nc"


def plan_text(plan: Plan) -> str:
    content = plan._asdict() | {"axes": [axis._asdict() for axis in plan.axes]}
    if plan.project == Plan._field_defaults["project"]:
        del content["project"]  # so that the plans of earlier releases stay as they are
    return json.dumps({"format_version": FORMAT_VERSION} | content) + "\n"


def read_plan(folder: Path) -> Plan:
    path = folder / "study.json"
    try:
        content = json.loads(path.read_text())
        version = content["format_version"]
        if version <= FORMAT_VERSION:
            axes = [Axis(**axis) for axis in content["axes"]]
            rest = {key: content[key] for key in Plan._field_defaults if key in content}
            return Plan(content["name"], axes, content["runs"], **rest)
    except OSError:
        raise InputError(
            f"{folder}: holds no study.json; give a folder like results/NAME"
        ) from None
    except (ValueError, KeyError, TypeError):
        raise InputError(f"{path}: damaged; delete it and run snakemake again") from None
    raise InputError(f"{path}: written by a newer nchlib; upgrade")


def configs_of(folder: Path) -> set[tuple[str, ...]]:
    """The files of every config that has made a study of this name, the present one included."""
    found: set[tuple[str, ...]] = set()
    with suppress(InputError):
        found.add(tuple(read_plan(folder).configs))
    with suppress(OSError, ValueError, TypeError):
        found.update(map(tuple, json.loads((folder / RECORDS / CONFIGS).read_text())))
    return found - {()}


def remember_configs(folder: Path, configs: Sequence[Sequence[str]]) -> None:
    """Record the configs that made this folder earlier, so that their runs are not pruned."""
    if configs:
        (folder / RECORDS).mkdir(exist_ok=True)
        with replacing(folder / RECORDS / CONFIGS) as draft:
            draft.write_text(json.dumps(configs))
