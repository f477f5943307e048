"""Reading run files, of this format and of earlier ones."""

import json
import os
import re
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from functools import lru_cache
from pathlib import Path
from typing import Any

import netCDF4
import numpy as np
import yaml

from nchlib.case.array_input import STORED_AS, WORDS, ArrayInput
from nchlib.case.case import Case
from nchlib.case.yamlio import require_mapping
from nchlib.errors import InputError, percent
from nchlib.geometry.geometry import Geometry, geometry_of
from nchlib.grid import Array, Grid
from nchlib.locks import HELD, is_held
from nchlib.stepping.stepper import Snapshot
from nchlib.storage.journal import READ_ROWS, Journal
from nchlib.version import FORMAT_VERSION

BEFORE_FORMAT_2 = {
    "accuracy_status": "unchecked",
    "accuracy_reason": "made before nchlib measured errors; run it again with `verify: true`",
    "estimated_error": np.nan,
    "transform_pairs": np.nan,
    "ranks": 1,
    "check_pairs": 0,
    "check_seconds": 0.0,
}
GIVE_A_RUN = "give a file that `nch run` wrote"


class NotARun(InputError):
    """The file can be opened, and is no whole run."""


@contextmanager
def open_run(path: Path) -> Iterator[Any]:
    """A run file as a netCDF4 dataset, once it is known to be one that this version reads."""
    try:
        file = netCDF4.Dataset(path.absolute())  # a relative name could pass for a URL
    except OSError as error:
        if not path.is_file() or not os.access(path, os.R_OK):
            cause = "is a folder" if path.is_dir() else error.strerror
            raise InputError(f"{path}: {cause}; {GIVE_A_RUN}") from None
        if is_held(path):
            raise InputError(f"{path}: {HELD}") from None
        raise NotARun(f"{path}: not a NetCDF file, or a damaged one; {GIVE_A_RUN}") from None
    with file:
        if not {"format_version", "case"} <= set(file.ncattrs()) or "phi" not in file.variables:
            raise NotARun(f"{path}: not a run; {GIVE_A_RUN}")
        if file.format_version > FORMAT_VERSION:
            raise InputError(f"{path}: written by a newer nchlib ({file.nchlib_version}); upgrade")
        file.set_auto_maskandscale(False)
        yield file


def attributes_of(file: Any) -> dict[str, Any]:
    found = {k: v.item() if isinstance(v, np.generic) else v for k, v in file.__dict__.items()}
    return found | {name: value for name, value in BEFORE_FORMAT_2.items() if name not in found}


def accuracy_line(attributes: dict[str, Any]) -> str:
    if (status := attributes["accuracy_status"]) != "verified":
        return f"{status}: {attributes['accuracy_reason']}"
    error, accuracy = percent(attributes["estimated_error"]), attributes["accuracy"]
    measure = attributes["accuracy_of"]
    return f"verified: the {measure} is off by about {error}, within accuracy = {accuracy:g}"


def read_attributes(path: Path) -> dict[str, Any]:
    with open_run(path) as file:
        return attributes_of(file)


def stored_keys(attributes: dict[str, Any]) -> dict[str, Any]:
    """The resolved case of a run, as a plain mapping."""
    return dict(_parsed(attributes["case"]))


def stored_grid(attributes: dict[str, Any]) -> Geometry:
    """It needs no `Case`, which may name a kernel or scheme of a plugin that is not loaded."""
    return geometry_of(stored_keys(attributes) | {"precision": "float64"})  # as files store fields


def with_stored_start(path: Path, case: Case, grid: Grid) -> Case:
    """The case of this run, with its initial field if that was given in Python."""
    with open_run(path) as file:
        if case.initial not in WORDS or STORED_AS not in file.variables:
            return case
        values = file[STORED_AS][grid.local.rows]
    return case.replace(initial=ArrayInput(values, word=case.initial, doubts=()))


@lru_cache(maxsize=1)
def _parsed(case: str) -> dict[str, Any]:
    loader = getattr(yaml, "CSafeLoader", yaml.SafeLoader)
    return require_mapping(yaml.load(case, loader), "the attribute `case`")


def upgraded_state(state: dict[str, Any], warnings: str = "") -> dict[str, Any]:
    """A run's saved state, with what earlier releases recorded only in messages for people.

    This is the only place where such a message is parsed. `warnings` are those of the run's file.
    """
    sizes = re.findall(r"(?:dt|tol|then) ([\d.e+-]+)", " ".join(state["extensions"]))
    of_the_start = ("initial:", "phi_a", "phi_b")
    earlier = {
        "steps_changed": bool(state["extensions"]),
        "step_sizes": [*map(float, sizes)],
        "initial_doubts": [line for line in warnings.splitlines() if line.startswith(of_the_start)],
    }
    return earlier | state


def read_restart_state(path: Path) -> dict[str, Any]:
    with open_run(path) as file:
        if "restart" not in file.groups:
            cause = "it diverged" if file.status == "diverged" else "it has lost its restart group"
            raise InputError(
                f"{path}: cannot be carried on, since {cause}; "
                "start a new case with this file as `initial`"
            )
        return upgraded_state(json.loads(file["restart"].state), file.warnings)


def read_restart_fields(path: Path, rows: slice) -> list[Array]:
    with open_run(path) as file:
        history = file["restart"]["history"]
        return [history[level, rows] for level in range(len(history))]


def replay(path: Path, record: Journal, chosen: Mapping[int, float] | None = None) -> None:
    """Copy a run's series into a record, and its snapshots: all, or these, at these times."""
    with open_run(path) as file:
        for index, time in enumerate(file["time"][:]) if chosen is None else chosen.items():
            record.on_snapshot(Snapshot(float(time), file["phi"][index, record.local.rows]))
        length = len(file["step"])
        for start in range(0, length, READ_ROWS):
            rows = np.zeros((min(READ_ROWS, length - start), len(record.names)))
            for place, name in enumerate(record.names):
                if name in file.variables:
                    rows[:, place] = file[name][start : start + READ_ROWS]
            record.add_rows(rows)
