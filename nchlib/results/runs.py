"""The finished runs of a study. Data are read one run at a time."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from nchlib.case.case import Case
from nchlib.equation.equation import Equation
from nchlib.geometry.geometry import Geometry
from nchlib.grid import Array
from nchlib.results.plan import Label, read_plan
from nchlib.storage.runfile import open_run, read_attributes, stored_grid, stored_keys


@dataclass
class Run:
    path: Path
    labels: dict[str, Label]  # the swept values
    row: dict[str, Any]  # of runs.csv; for a run on its own, its attributes
    initial: str | None = None  # where its initial file is now

    @classmethod
    def alone(cls, path: Path) -> "Run":
        return cls(path, {}, read_attributes(path))

    @property
    def status(self) -> str:
        return self.row["status"]

    def text(self, name: str) -> str:
        """Empty for an empty cell, and for a column that an earlier release did not write."""
        return value if isinstance(value := self.row.get(name), str) else ""

    @cached_property
    def case(self) -> Case:
        moved = {"initial": self.initial} if self.initial else {}
        return Case(**stored_keys(read_attributes(self.path)) | moved)

    @cached_property
    def equation(self) -> Equation:
        """The equation that the run solved."""
        return Equation(self.case)

    @cached_property
    def grid(self) -> Geometry:
        return stored_grid(read_attributes(self.path))

    def read(self, *names: str) -> list[Array]:
        with open_run(self.path) as file:
            return [file[name][:] for name in names]

    def energy_at(self, times: Any) -> Array:
        """Past its last step, a run keeps its last energy."""
        t, energy = self.read("t", "energy")
        return np.interp(np.asarray(times), t, energy)

    def field(self, index: int, *where: Any) -> Array:
        with open_run(self.path) as file:
            return file["phi"][(index, *where)]

    def final_field(self) -> Array | None:
        """The field at t_end, if the run came so far."""
        return None if self.status == "diverged" else self.field(-1)

    def distance(self, other: "Run") -> float:
        """In L2 at t_end, on the same grid."""
        field, reference = self.final_field(), other.final_field()
        return np.nan if field is None or reference is None else self.grid.norm(field - reference)


class Results:
    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self.plan = read_plan(folder)
        table = pd.read_csv(folder / "runs.csv")
        plan, rows = self.plan, table.to_dict("records")
        self.runs = [
            Run(folder / row["path"], plan.labels_at(point), row, plan.initial_file(name))
            for row, point, name in zip(rows, plan.points(), plan.runs, strict=True)
        ]
        self.scheme = table["scheme"][0] if table["scheme"].nunique() == 1 else None  # if shared

    def swept_besides(self, *keys: str) -> list[str]:
        """The swept keys, less these and whatever is paired with them."""
        return [key for axis in self.plan.axes if not axis.keys.keys() & keys for key in axis.keys]

    def swept_except(self, *keys: str) -> list[str]:
        return [key for key in self.plan.swept if key not in keys]

    def groups(self, keys: list[str]) -> Iterator[tuple[dict[str, Label], list[Run]]]:
        """The runs that agree in these swept keys, in the order of the sweep."""
        groups: dict[tuple[Label, ...], list[Run]] = {}
        for run in self.runs:
            groups.setdefault(tuple(run.labels[key] for key in keys), []).append(run)
        for labels, runs in groups.items():
            yield dict(zip(keys, labels, strict=True)), runs
