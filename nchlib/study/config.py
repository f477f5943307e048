"""Reading a config of studies, and checking all of it before any job starts."""

import os
import re
from collections.abc import Callable, Collection, Mapping, Sequence
from contextlib import suppress
from functools import cached_property
from pathlib import Path
from typing import Any

from nchlib.case.case import Case, canonical_keys, merged
from nchlib.case.initial_keys import is_field_file
from nchlib.case.values import spelling
from nchlib.case.yamlio import read_mapping
from nchlib.errors import InputError, excerpt, suggestion
from nchlib.plugins import loading
from nchlib.plugins.loading import Plugin
from nchlib.results.plan import RESULTS, RUNS
from nchlib.study.study import STUDY_KEYS, Study
from nchlib.study.users_rules import UsersRules
from nchlib.study.validation import check_config

RunName = tuple[str, str]  # with its study first

TOP_KEYS = ("studies", "plugins")
# These stand for a file's name in messages. Paths in them are relative to the working directory.
OVERRIDES, COMPUTED = Path("--config"), Path("the Snakefile's config")
_RUN_FILE = re.compile(rf"(\.\.?/)*{RESULTS}/(?P<run>(?P<study>[^/]+)/{RUNS}/[^/]+\.nc)")
MOST_LINKS = 10
MAX_RUNS = 20_000


class Config:
    """The studies of one call, from files and from the command line."""

    def __init__(
        self,
        files: Sequence[Path],
        overrides: Mapping[str, Any] | None = None,
        *,
        computed: Mapping[str, Any] | None = None,
        results: Path = RESULTS,
        users_rules: UsersRules | None = None,
        named_by_user: bool = True,
    ) -> None:
        """Later files, and then the overrides, are merged into earlier ones.

        A config that a Snakefile has `computed` replaces the files, which then only tell what its
        paths are relative to. A config that the user has not named may use no plugin that is not
        loaded already.
        """
        self.sources, self.results = files, results
        self._users_rules = users_rules or UsersRules()
        self._origins: dict[str, Path] = {}
        written: dict[str, Any] = {}
        plugin_files: list[tuple[str, Path]] = []  # each as it is written, and where
        parts = [(path, _read(path, alone=len(files) == 1 and computed is None)) for path in files]
        for origin, content in [*parts, (OVERRIDES, overrides or {})]:
            studies = self._studies_in(content, origin)
            plugin_files += [(name, origin) for name in _plugin_names(content, origin)]
            self._origins = dict.fromkeys(studies, origin) | self._origins
            written = _overlaid(written, studies)
        if computed is not None:
            written, named_in = self._studies_in(computed, COMPUTED), dict(plugin_files)
            names = _plugin_names(computed, COMPUTED)
            plugin_files = [(name, named_in.get(name, COMPUTED)) for name in names]
        self.plugins = [_read_plugin(name, origin) for name, origin in plugin_files]
        if not named_by_user and not all(map(loading.is_loaded, self.plugins)):
            raise InputError(f"{files[-1]}: has plugins of its own")
        loading.load(self.plugins)
        if not written:
            origin = COMPUTED if computed is not None else files[-1] if files else OVERRIDES
            raise InputError(f"{origin}: `studies` is empty; add one, or see `nch init`")
        self.written = written
        # The files that give these very studies when they are read again.
        as_in_files = computed is None and not our_part(overrides or {})
        self.files = [
            str(_shortest(path)) for path, content in parts if as_in_files and our_part(content)
        ]
        self.studies: dict[str, Study] = {}
        for name, content in written.items():
            folder = _shortest(self._origins.setdefault(name, COMPUTED).parent)
            try:
                if name.lower() in map(str.lower, self.studies):
                    raise InputError("its name differs from another's only in case; rename it")
                self.studies[name] = Study(name, content, folder, self._own_run)
            except InputError as error:
                raise error.within(self.location(name)) from None
        if (total := sum(study.size for study in self.studies.values())) > MAX_RUNS:
            largest = max(self.studies.values(), key=lambda study: study.size)
            raise InputError(
                f"{self.location(largest.name)}: has {largest.size:,} runs, of {total:,} in all, and "
                f"the limit is {MAX_RUNS:,}; shorten the sweep, or split it over several configs"
            )

    def _studies_in(self, content: Mapping[Any, Any], origin: Path) -> dict[str, Any]:
        for key, value in content.items():
            if (cure := _cure_for_stray(key, value)) and not self._users_rules.read(str(key)):
                raise InputError(
                    f"{origin}: {key}: unknown key; {cure} (a key of your own may have this name "
                    f"once your Snakefile reads config[{str(key)!r}])"
                )
        studies = canonical_keys(our_part(content)).get("studies") or {}
        if not isinstance(studies, Mapping):
            raise InputError(f"{origin}: studies: expected `name:` lines, not {excerpt(studies)}")
        return {str(name): study for name, study in studies.items()}

    def _own_run(self, initial: str, folder: Path) -> str | None:
        """Where a start such as ../results/first/runs/run.nc lies, if that is not where it leads.

        It means the run of this config's own study, even if `--directory` or a module's prefix
        has moved the results away from the config.
        """
        named = _RUN_FILE.fullmatch(initial.strip())
        if not named or named["study"] not in self.written:
            return None
        own, literal = self.results / named["run"], folder / initial.strip()
        # From a config in the working directory, a path that leaves it is another project's.
        foreign = not folder.is_absolute() and _shortest(literal).is_absolute()
        return None if foreign or os.path.abspath(own) == os.path.abspath(literal) else str(own)

    def frozen(self) -> dict[str, Any]:
        """Enough to make each `Study` again, whatever becomes of the files."""
        return {name: [self.written[name], str(s.folder)] for name, s in self.studies.items()}

    def location(self, study: str) -> str:
        return f"{_shortest(self._origins[study])}: study {excerpt(study)}"

    @cached_property
    def _run_files(self) -> dict[str, RunName]:
        files: dict[str, RunName] = {}
        for name, study in self.studies.items():
            folder = os.path.realpath(self.results / name / RUNS)
            with suppress(InputError):  # which `check` reports for that study, and for no other
                files |= {os.path.join(folder, f"{run}.nc"): (name, run) for run in study.plan.runs}
        return files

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

    def depth(self, study: str, run: str) -> int:
        """How many runs must be made, one after another, before this one."""
        chain = [(study, run)]
        while before := self.upstream(self.studies[chain[-1][0]].case(chain[-1][1])):
            if before in chain:
                circle = ", which starts from ".join("/".join(each) for each in [*chain, before])
                raise InputError(f"initial: {circle}; start one of them from something else")
            chain.append(before)
        return len(chain) - 1

    def check(
        self,
        *,
        runs_here: bool = True,
        is_made_later: Callable[[str], bool] = lambda initial: False,
        solved: Collection[RunName] = (),
    ) -> list[str]:
        """Raise every study's first error at once, or return the warnings.

        With `runs_here`, each run must fit this machine unless it is `solved` already. An initial
        file that `is_made_later` by a rule is not read.
        """
        return check_config(self, runs_here, is_made_later, solved)


def _shortest(path: Path) -> Path:
    """Relative where possible, so that moving a project reruns nothing."""
    absolute = Path(os.path.abspath(path))
    return absolute.relative_to(Path.cwd()) if absolute.is_relative_to(Path.cwd()) else absolute


def _read(path: Path, alone: bool) -> Mapping[Any, Any]:
    """A file that holds only the user's own keys need not be YAML as strict as ours."""
    try:
        return read_mapping(path)
    except InputError:
        if alone or not path.is_file() or re.search(b"(?i)studies|plugins", path.read_bytes()):
            raise
        return {}


def our_part(content: Mapping[Any, Any]) -> dict[str, Any]:
    """The keys at the top of a config that are nchlib's. All others belong to the user's rules."""
    ours = [(spelling(key), value) for key, value in content.items() if spelling(key) in TOP_KEYS]
    if len(dict(ours)) < len(ours):
        raise InputError("studies, plugins: one is given in two spellings; keep one")
    return dict(ours)


def _cure_for_stray(key: Any, value: Any) -> str | None:
    """None unless a key at the top of a config looks as if it were meant for nchlib."""
    if (name := spelling(key)) in TOP_KEYS:
        return None
    if name in Case.model_fields:
        return "move it under a study's `case:`"
    if name in STUDY_KEYS or (isinstance(value, Mapping) and "case" in map(spelling, value)):
        return "a study goes under `studies:`, with a name and a `case:`"
    near = suggestion(name, TOP_KEYS)
    return near if near.startswith("did") else None


def _plugin_names(content: Mapping[Any, Any], origin: Path) -> list[str]:
    written = canonical_keys(our_part(content)).get("plugins") or []
    names = written if isinstance(written, list) else [written]
    if not all(isinstance(name, str) for name in names):
        cause = f"expected files, as in [plugin.py], not {excerpt(written)}"
        raise InputError(f"{origin}: plugins: {cause}")
    return names


def _read_plugin(name: str, origin: Path) -> Plugin:
    try:
        return loading.read_plugin(_shortest(origin.parent) / os.path.expanduser(name.strip()))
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
