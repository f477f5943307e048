"""A study: one case, the sweep over it, and the analyses of its runs."""

import math
import re
from collections.abc import Callable, Mapping
from functools import cached_property
from pathlib import Path
from typing import Any

from nchlib.analyses.analysis import ANALYSES
from nchlib.analyses.listing import Listing, read_analyses
from nchlib.case.case import Case, anchored, canonical_keys, merged, parameter_names, problem_keys
from nchlib.case.conflicts import potential_parameters
from nchlib.case.keys import EXECUTION_KEYS
from nchlib.errors import InputError, excerpt, suggestion
from nchlib.results.plan import Plan
from nchlib.study.sweep import label_of, make_axis, read_columns, run_name

STUDY_KEYS = ("case", "sweep", "pair", "analyses")
STUDY_NAME = r"[A-Za-z0-9][A-Za-z0-9_-]{0,99}"


class Study:
    """A study as its config describes it. The `Case` of each run is built on first use.

    `base` holds the keys under `case:`, `analyses` the `Listing` of each analysis by name, and
    `size` the number of runs.
    """

    def __init__(
        self,
        name: str,
        written: Any,
        folder: Path,
        redirect: Callable[[str, Path], str | None] = lambda initial, folder: None,
    ) -> None:
        """Read and check the mapping `written`, which is the study's entry in the config.

        An initial file is relative to `folder`, unless `redirect(initial, folder)` returns another
        path for it.
        """
        if not re.fullmatch(STUDY_NAME, name):
            raise InputError("it names a folder, so use only ASCII letters, digits, _ and -")
        if not isinstance(written, Mapping):
            raise InputError(f"expected the keys {', '.join(STUDY_KEYS)}, not {excerpt(written)}")
        written = {
            key: value for key, value in canonical_keys(written).items() if value is not None
        }
        for key in written.keys() - STUDY_KEYS:
            cure = (
                "move it under `case:`" if key in Case.model_fields else suggestion(key, STUDY_KEYS)
            )
            cure = "move it to the top, beside `studies:`" if key == "plugins" else cure
            raise InputError(f"{key}: unknown key; {cure}")
        if not isinstance(written.get("case"), Mapping):
            raise InputError("case: missing, or not a mapping; add it with epsilon, initial, t_end")
        self.name = name
        self.folder, self._redirect = folder, redirect
        self.base = canonical_keys(written["case"])
        sweep, pair = written.get("sweep", {}), written.get("pair", {})
        self._columns = read_columns(sweep, pair, parameter_names(self.base))
        self.analyses, self.warnings = read_analyses(written.get("analyses", []), folder)
        self.size = math.prod(len(next(iter(columns.values()))) for columns in self._columns)
        self._cases: dict[str, Case] = {}

    @cached_property
    def plan(self) -> Plan:
        """The axes of the sweep and the names of its runs."""
        parameters = parameter_names(self.base).values()
        plan = Plan(self.name, [make_axis(columns, parameters) for columns in self._columns], [])
        return plan._replace(runs=[run_name(plan.labels_at(point)) for point in plan.points()])

    @cached_property
    def compares_times(self) -> bool:
        """Whether the study compares CPU times, so that all its runs must be timed alike."""
        swept = set(EXECUTION_KEYS) & set(self.plan.swept)
        return bool(swept) or any(each.analysis.compares_times for each in self.analyses.values())

    @cached_property
    def _points(self) -> dict[str, tuple[int, ...]]:
        return dict(zip(self.plan.runs, self.plan.points(), strict=True))

    def case(self, run: str) -> Case:
        """The resolved case of the run with this name."""
        if run not in self._cases:
            if run not in self._points:
                raise InputError(f"{run}: is no run of the study '{self.name}'")
            self._cases[run] = self._make_case(self._points[run])
        return self._cases[run]

    def listing(self, name: str) -> Listing:
        """The analysis whose files have this name. One that is not listed has no options."""
        if name in self.analyses:
            return self.analyses[name]
        if name not in ANALYSES or ANALYSES[name].required:
            raise InputError(f"{name}: is not among the `analyses` of '{self.name}'; add it there")
        return Listing.plain(name)

    def own_runs(self, analysis: str) -> list[Case]:
        """The extra cases that an analysis may solve for itself, such as reference solutions."""
        if (own := self.listing(analysis).analysis.own_runs) is None:
            return []
        problems = {str(problem_keys(case)): case for case in map(self.case, self.plan.runs)}
        return [case for problem in problems.values() for case in own(problem)]

    def _make_case(self, point: tuple[int, ...]) -> Case:
        """The case at these indices along the axes of the sweep."""
        swept = {
            key: column[index]
            for columns, index in zip(self._columns, point, strict=True)
            for key, column in columns.items()
        }
        keys = merged(self.base, swept)
        moved = self._redirect(str(keys.get("initial")), self.folder)
        keys = keys | {"initial": moved} if moved else anchored(keys, self.folder)
        # In a sweep over potentials or kernels, each run drops the parameters that it does not use.
        if "potential" in swept:
            needed = potential_parameters(str(label_of("potential", swept["potential"])))
            for key in {"theta", "theta_c"} - needed:
                keys.pop(key, None)
        if "kernel" in swept and label_of("kernel", swept["kernel"]) != "fractional":
            keys.pop("fractional_order", None)
        return Case(**keys)
