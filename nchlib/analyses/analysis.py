"""The registry of analyses, and the reading of a study's `analyses` key."""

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
# An analysis yields each table and figure together with the stem of its file name.
Products = Iterator[tuple[str, "Table | Figure"]]


class Request(NamedTuple):
    """What is known about an analysis before any run: the plan, the cases and the options."""

    plan: Plan
    cases: Sequence[Case]
    options: Options


@dataclass
class Analysis:
    """A description of an analysis, which also serves as the decorator that registers it.

    The decorated function `name(results, **options)` yields `(stem, table or figure)` pairs.
    """

    figures: Mapping[str, str]  # the caption of each figure, by the stem of its file name
    # The caption of each table, by the stem of its file name.
    tables: Mapping[str, str] = field(default_factory=dict)
    # Checks made before any run. Each yields a message if the study does not suit the analysis.
    needs: Sequence[Callable[[Request], Iterator[str]]] = ()
    # For each option, the function that checks and converts its value.
    options: Mapping[str, Callable[[Any], Any]] = field(default_factory=dict)
    folder: str | None = None  # a subfolder for outputs whose names depend on the runs
    # Maps a case to the extra cases, such as references, that the analysis may have to solve.
    own_runs: Callable[[Case], Sequence[Case]] | None = None
    # False if the analysis reads only time series and slices, and so needs little memory.
    reads_whole_fields: bool = True
    compares_times: bool = False  # if so, all runs are timed in the same way
    # Columns of its tables whose names a swept parameter may not have.
    columns: Sequence[str] = ()
    # Whether users name its columns, so that the names must not decide how values are rounded.
    has_users_columns: bool = False
    stored_runs: str | None = None  # a glob for the run files that it leaves in the study's folder
    # Whether it comes from `register_analysis`. It then also receives the study's dataset, and its
    # figure's footnote names the unreliable runs, since the figure may not mark them.
    is_users: bool = False
    # Converts the options that are not in `options`. If it is None, they are refused.
    other_options: Callable[[Any], Any] | None = None

    def __call__(self, make: Callable[..., Products]) -> "Analysis":
        """Register the function `make` as this analysis, under the function's name."""
        self.make = make
        return ANALYSES.add(make.__name__)(self)


ANALYSES: Registry[Analysis] = Registry("nchlib.analyses")


def recipe(name: str, options: Options) -> Any:
    """What an analysis depends on besides the runs: its options, and a plugin's checksum."""
    return [options, code] if (code := checksum_of("analysis", name)) else options


def needs_final_fields(request: Request) -> Iterator[str]:
    """Yield a message if the runs' fields at t_end cannot be compared with each other."""
    if any(c.snapshots[-1] != c.t_end or c.steady_tol or c.stop_at for c in request.cases):
        yield "compares fields at t_end; store that time, and remove steady_tol and stop_at"
    if any(case.n == "auto" for case in request.cases):
        yield "compares fields, which must lie on known grids; give `n` as a number"
    elif any(Equation(case).is_random for case in request.cases):
        yield "compares fields, and each run draws other noise; remove `noise`"


def read_analyses(written: Any) -> dict[str, Options]:
    """Read a study's `analyses` into the options of each analysis, by name.

    The value may be one name or a list, and any name may be written `name: {option: value}`.
    """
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
