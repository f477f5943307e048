"""Reading a config of studies, and checking all of it before any job starts."""

import os
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from functools import cached_property
from pathlib import Path
from typing import Any

from nchlib.analyses.analysis import ANALYSES, Request
from nchlib.case import plugins
from nchlib.case.initial import is_field_file
from nchlib.case.model import Case, canonical_keys, merged
from nchlib.case.plugins import Plugin
from nchlib.case.yamlio import read_mapping
from nchlib.errors import InputError, excerpt, suggestion
from nchlib.model.doubts import doubts
from nchlib.model.problem import Problem
from nchlib.ranks.launch import EXTRA, has_mpi
from nchlib.running.costs import ranks_used
from nchlib.running.memory import require_memory
from nchlib.storage.plan import RESULTS, RUNS, read_plan
from nchlib.study.study import Study
from nchlib.study.trial import check_case, model_of, require_fit

RunName = tuple[str, str]  # with its study first

MOST_LINKS = 10
MAX_RUNS = 20_000


class Config:
    def __init__(
        self,
        files: Sequence[Path],
        overrides: Mapping[str, Any] | None = None,
        *,
        named_by_user: bool = True,
    ) -> None:
        """Later files, and then the overrides, are merged into earlier ones.

        A config that the user has not named may use no plugin that is not loaded already.
        """
        written: dict[str, Any] = {}
        self._origins: dict[str, Path] = {}
        self.plugins: list[Plugin] = []
        for path in files:
            studies = _studies_in(content := read_mapping(path), str(path))
            self.plugins += _plugins_in(content, _shortest(path.parent), str(path))
            self._origins = dict.fromkeys(studies, path) | self._origins
            written = _overlaid(written, studies)
        if overrides:
            written = _overlaid(written, _studies_in(overrides, "--config"))
            self.plugins += _plugins_in(overrides, Path(), "--config")
        if not named_by_user and not all(map(plugins.is_loaded, self.plugins)):
            raise InputError(f"{files[-1]}: has plugins of its own")
        plugins.load(self.plugins)
        if not written:
            raise InputError(f"{files[-1]}: `studies` is empty; add one, or see `nch init`")
        self.written = written
        self.files = [] if overrides else [str(_shortest(path)) for path in files]
        self.studies: dict[str, Study] = {}
        for name, content in written.items():
            origin = self._origins.setdefault(name, Path("--config"))
            try:
                if name.lower() in map(str.lower, self.studies):
                    raise InputError("its name differs from another's only in case; rename it")
                self.studies[name] = Study(name, content, _shortest(origin.parent))
            except InputError as error:
                raise error.within(self._place(name)) from None
        if (total := sum(study.size for study in self.studies.values())) > MAX_RUNS:
            largest = max(self.studies.values(), key=lambda study: study.size)
            raise InputError(
                f"{self._place(largest.name)}: has {largest.size:,} runs, of {total:,} in all, and "
                f"the limit is {MAX_RUNS:,}; shorten the sweep, or split it over several configs"
            )

    def frozen(self) -> dict[str, Any]:
        """Enough to make each `Study` again, whatever becomes of the files."""
        return {name: [self.written[name], str(s.folder)] for name, s in self.studies.items()}

    def _place(self, study: str) -> str:
        return f"{_shortest(self._origins[study])}: study {excerpt(study)}"

    @cached_property
    def _run_files(self) -> dict[str, RunName]:
        return {
            os.path.join(folder, f"{run}.nc"): (name, run)
            for name, study in self.studies.items()
            for folder in [os.path.realpath(RESULTS / name / RUNS)]
            for run in study.plan.runs
        }

    def upstream(self, case: Case) -> RunName | None:
        """The run of this config that a case starts from, if it does."""
        if not is_field_file(case.initial):
            return None
        path = case.initial
        for _ in range(MOST_LINKS):  # a link may lead to a run, and a run may be a link
            folder, name = os.path.split(path)
            found = self._run_files.get(os.path.join(os.path.realpath(folder), name))
            if found or not os.path.islink(path):
                return found
            path = os.path.join(folder, os.readlink(path))
        return None

    def abandoned_start(self, case: Case) -> Iterator[str]:
        """A warning, if the case starts from a run that this config made and makes no more."""
        path = Path(os.path.realpath(case.initial))
        if is_field_file(case.initial) and path.parent.name == RUNS and not self.upstream(case):
            with suppress(InputError):
                plan = read_plan(path.parent.parent)
                if plan.name in self.studies or (self.files and [*plan.configs] == self.files):
                    yield (
                        f"initial: {case.initial} is no run of this config any more, so it keeps "
                        "its old case; name a present run, or copy the file out of results/"
                    )

    def depth(self, study: str, run: str) -> int:
        """How many runs must be made, one after another, before this one."""
        chain = [(study, run)]
        while before := self.upstream(self.studies[chain[-1][0]].case(chain[-1][1])):
            if before in chain:
                circle = ", which starts from ".join("/".join(each) for each in [*chain, before])
                raise InputError(f"initial: {circle}; start one of them from something else")
            chain.append(before)
        return len(chain) - 1

    def check(self, *, runs_here: bool = True) -> list[str]:
        """Raise every study's first error at once, or return the warnings."""
        errors, warnings = [], []
        for name, study in self.studies.items():
            try:
                with plugins.blamed():
                    found = dict.fromkeys(self._check_study(study, runs_here))
                warnings += [f"study '{name}': {message}" for message in list(found)[:3]]
            except InputError as error:
                errors.append(str(error.within(self._place(name))))
        if errors:
            raise InputError("\n".join(errors))
        return warnings

    def _check_study(self, study: Study, runs_here: bool) -> Iterator[str]:
        cases, checked = [], set()
        for run in study.plan.runs:
            try:
                cases.append(case := study.case(run))
                if runs_here:
                    require_memory(case)
                model = model_of(case)
                if model not in checked:
                    checked.add(model)
                    yield from self._check_run(study.name, run, runs_here)
            except InputError as error:
                raise error.within(f"run {run}") if study.size > 1 else error from None
        if not has_mpi() and any(ranks_used(case) > 1 for case in cases):
            yield f"ranks: each run gets one process, since mpi4py is absent; {EXTRA}"
        idle = {"seed", "phi_a", "phi_b"} & set(study.plan.swept)
        idle -= {"seed"} if any(case.noise or case.initial_noise for case in cases) else set()
        if idle and all(case.initial != "random" for case in cases):
            yield (
                f"{min(idle)}: is swept, but changes nothing unless `initial` is `random`; "
                "add noise to another field by `initial_noise`"
            )
        for name, options in study.analyses.items():
            if taken := set(ANALYSES[name].columns) & set(study.plan.swept):
                raise InputError(f"{min(taken)}: is a column of `{name}`; rename the parameter")
            for need in ANALYSES[name].needs:
                for lack in need(Request(study.plan, cases, options)):
                    raise InputError(f"analyses: `{name}` {lack}")

    def _check_run(self, study: str, run: str, runs_here: bool) -> list[str]:
        case = self.studies[study].case(run)
        if (before := self.upstream(case)) is None:
            return [*self.abandoned_start(case), *check_case(case, runs_here)]
        self.depth(study, run)
        require_fit(case, self.studies[before[0]].case(before[1]), "/".join(before))
        return doubts(Problem(case))


def _shortest(path: Path) -> Path:
    """Relative where possible, so that moving a project reruns nothing."""
    absolute = Path(os.path.abspath(path))
    return absolute.relative_to(Path.cwd()) if absolute.is_relative_to(Path.cwd()) else absolute


def _studies_in(content: Mapping[Any, Any], origin: str) -> dict[str, Any]:
    content = canonical_keys(content)
    for key in content.keys() - {"studies", "plugins"}:
        cure = suggestion(key, ["studies", "plugins"])
        if not cure.startswith("did"):
            cure = (
                "a config holds only `plugins:` and `studies:`, with a name and a `case:` for each"
            )
        raise InputError(f"{origin}: {key}: unknown key; {cure}")
    studies = content.get("studies") or {}
    if not isinstance(studies, Mapping):
        raise InputError(f"{origin}: studies: expected `name:` lines, not {excerpt(studies)}")
    return {str(name): study for name, study in studies.items()}


def _plugins_in(content: Mapping[Any, Any], folder: Path, origin: str) -> list[Plugin]:
    written = canonical_keys(content).get("plugins") or []
    names = written if isinstance(written, list) else [written]
    try:
        if not all(isinstance(name, str) for name in names):
            raise InputError(f"expected files, as in [plugin.py], not {excerpt(written)}")
        return [plugins.read_plugin(folder / os.path.expanduser(name.strip())) for name in names]
    except InputError as error:
        raise error.within(f"{origin}: plugins") from None


def _overlaid(
    base: Mapping[str, Any], changes: Mapping[str, Any], depth: int = 0
) -> dict[str, Any]:
    """Merge study by study and key by key; a key's own value, such as a range, is replaced."""
    result = dict(base)
    for key, value in changes.items():
        if isinstance(value, Mapping) and isinstance(result.get(key), Mapping):
            if depth == 0:
                value = _overlaid(result[key], value, 1)
            elif key in ("case", "sweep"):
                value = merged(result[key], value)
        result[key] = value
    return result
