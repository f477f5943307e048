"""What every analysis is, and how a study asks for one."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from nchlib.analyses.lazy_imports import Figure, Table
from nchlib.case import values
from nchlib.case.case import Case, canonical_keys
from nchlib.equation.equation import Equation
from nchlib.errors import InputError, excerpt, suggestion
from nchlib.registry import Registry, checksum_of
from nchlib.results.plan import Plan

Options = dict[str, Any]
Products = Iterator[tuple[str, "Table | Figure"]]


class Request(NamedTuple):
    """An analysis as it is asked for, before any run."""

    plan: Plan
    cases: Sequence[Case]
    options: Options


@dataclass
class Analysis:
    """Decorates `name(results, **options)`, which yields each table and figure with its name."""

    figures: Mapping[str, str]  # names, with their captions
    tables: Mapping[str, str] = field(default_factory=dict)
    needs: Sequence[Callable[[Request], Iterator[str]]] = ()  # each yields what is amiss
    options: Mapping[str, Callable[[Any], Any]] = field(default_factory=dict)  # and their readers
    folder: str | None = None  # for files whose names depend on the runs
    own_runs: Callable[[Case], Sequence[Case]] | None = None  # the most it makes for a problem
    reads_whole_fields: bool = True  # and not only series and slices, which need little memory
    compares_times: bool = False  # so that its runs must be timed alike
    columns: Sequence[str] = ()  # of its tables, which a swept parameter could be mistaken for
    has_users_columns: bool = False  # whose names say nothing of how they may be rounded
    stored_runs: str | None = None  # a pattern for those that it leaves in the study's folder
    is_users: bool = False  # it then gets the study's dataset too, and its figure has no marks
    other_options: Callable[[Any], Any] | None = None  # their reader, if it takes any at all

    def __call__(self, make: Callable[..., Products]) -> "Analysis":
        self.make = make
        return ANALYSES.add(make.__name__)(self)


ANALYSES: Registry[Analysis] = Registry("nchlib.analyses")


def recipe(name: str, options: Options) -> Any:
    """What an analysis's results depend on, besides the runs."""
    return [options, code] if (code := checksum_of("analysis", name)) else options


def final_fields(request: Request) -> Iterator[str]:
    if any(c.snapshots[-1] != c.t_end or c.steady_tol or c.stop_at for c in request.cases):
        yield "compares fields at t_end; store that time, and remove steady_tol and stop_at"
    if any(Equation(case).is_random for case in request.cases):
        yield "compares fields, and each run draws other noise; remove `noise`"


def read_analyses(written: Any) -> dict[str, Options]:
    """From a name, a list of names, or entries of the form `name: {option: value}`."""
    result = {}
    for entry in written if values.is_list(written) else [written]:
        for word, options in entry.items() if isinstance(entry, Mapping) else [(entry, None)]:
            if (name := values.find_choice(word, ANALYSES)) is None:
                raise InputError(
                    f"analyses: unknown {excerpt(word)}; {suggestion(word, ANALYSES)} "
                    "(one of your own needs its file in `plugins`)"
                )
            try:
                result[name] = _read_options(ANALYSES[name], options or {})
            except InputError as error:
                raise error.within(f"analyses: {name}") from None
    return result


def _read_options(analysis: Analysis, written: Any) -> Options:
    if not isinstance(written, Mapping):
        raise InputError(f"expected {{option: value}}, not {excerpt(written)}")
    options = {}
    for key, value in canonical_keys(written).items():
        if (read := analysis.options.get(key, analysis.other_options)) is None:
            cure = (
                suggestion(key, analysis.options) if analysis.options else "this analysis has none"
            )
            raise InputError(f"unknown option {excerpt(key)}; {cure}")
        try:
            options[key] = read(value)
        except InputError as error:
            raise error.within(key) from None
    return options
