"""The analyses that a study can ask for: what each writes, takes and needs.

Nothing heavy is imported here, since every Snakemake process reads it. An analysis NAME is the
function `analyse` of nchlib.analysis.NAME, and its figures come from `draw` of nchlib.plots.NAME.
"""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

from nchlib.analysis.window import FEWEST_FITTED_SNAPSHOTS, fitting_window
from nchlib.case import values
from nchlib.case.model import Case, canonical_keys
from nchlib.errors import InputError, excerpt, suggestion
from nchlib.storage.plan import Plan

Options = dict[str, Any]
Needs = Callable[[Plan, Sequence[Case], Options], Iterator[str]]


def _nothing(plan: Plan, cases: Sequence[Case], options: Options) -> Iterator[str]:
    return iter(())


class Analysis(NamedTuple):
    tables: tuple[str, ...]
    figures: tuple[str, ...]
    needs: Needs = _nothing
    options: Mapping[str, Callable[[Any], Any]] = {}
    folder: str | None = None  # for files whose names depend on the runs


def _final_fields(plan: Plan, cases: Sequence[Case], options: Options) -> Iterator[str]:
    if any(case.snapshots[-1] != case.t_end or case.steady_tol for case in cases):
        yield "compares fields at t_end; put t_end among the snapshots, and remove steady_tol"


def _is_example_1(plan: Plan, cases: Sequence[Case], options: Options) -> Iterator[str]:
    model = ("gaussian", "double_well", "nonlocal", 1, 0.05, ((-1, 1), (-1, 1)))
    if "compare" in options and not all(
        (case.kernel, case.potential, case.flux, case.mobility, case.t_end, case.domain) == model
        and all(math.isclose(width**2, 0.1, rel_tol=1e-4) for width in (case.epsilon, case.delta))
        for case in cases
    ):
        yield "can only compare the paper's Example 1 with the paper; remove `compare`"


def _refinement(*keys: str) -> Needs:
    def needs(plan: Plan, cases: Sequence[Case], options: Options) -> Iterator[str]:
        yield from _final_fields(plan, cases, options)
        axes = [axis for axis in plan.axes if axis.keys.keys() & keys and len(axis.labels) > 1]
        if not any(axis.keys.keys() <= {*keys, "dt", "steps"} for axis in axes):
            yield f"needs a sweep over {' or '.join(keys)} with two values or more, and not paired"
        if "steps" in keys and len(set(cases)) < len(cases):
            yield "has two values of dt that shrink to the same step; sweep `steps` instead"
        yield from _is_example_1(plan, cases, options)
        if "n" in keys and any(case.initial == "random" for case in cases):
            yield "needs the same initial field on every grid, so not `random`"
        if "steps" in keys and any(case.tol for case in cases):
            yield "needs fixed steps; remove tol, or use `work_precision`"

    return needs


def _work_precision(plan: Plan, cases: Sequence[Case], options: Options) -> Iterator[str]:
    yield from _final_fields(plan, cases, options)
    if not {"steps", "dt", "tol"} & set(plan.swept):
        yield "needs a sweep over steps, dt or tol"


def _local_limit(plan: Plan, cases: Sequence[Case], options: Options) -> Iterator[str]:
    yield from _final_fields(plan, cases, options)
    if "delta" not in plan.swept or {case.kernel == "local" for case in cases} != {True, False}:
        yield "needs a sweep over delta, and one over kernel that includes `local` and another"


def _kernel(plan: Plan, cases: Sequence[Case], options: Options) -> Iterator[str]:
    if all(case.kernel == "local" for case in cases):
        yield "has no profile to draw for `kernel: local`; choose another kernel"


def _coarsening(plan: Plan, cases: Sequence[Case], options: Options) -> Iterator[str]:
    for t_end, snapshots in {(case.t_end, case.snapshots) for case in cases}:
        low, high = fitting_window(t_end, options.get("window"))
        if sum(low <= time <= high for time in snapshots) < FEWEST_FITTED_SNAPSHOTS:
            yield (
                f"needs {FEWEST_FITTED_SNAPSHOTS} snapshots or more from t = {low:.4g} to "
                f"{high:.4g}; set `snapshots: {{log: 25}}`, or change `window`"
            )


def _pfhub(plan: Plan, cases: Sequence[Case], options: Options) -> Iterator[str]:
    if not all(
        case.boundary != "truncated"
        and case.domain == ((0, 200), (0, 200))
        and math.isclose(case.epsilon**2, 2.5, rel_tol=1e-4)
        and (case.mobility, case.potential) == (4, "double_well")
        for case in cases
    ):
        yield (
            "needs the benchmark's own case: epsilon: sqrt(2.5), mobility: 4, the double well, "
            "domain: [[0, 200], [0, 200]], and boundary periodic or no_flux"
        )


def _window(written: Any) -> list[float]:
    window = [values.number(value) for value in values.as_list(written)]
    if len(window) != 2 or not 0 < window[0] < window[1]:
        raise InputError("give [first time, last time], both greater than 0")
    return window


def _one_of(*choices: str) -> Callable[[Any], str]:
    return lambda word: values.choice(word, choices)


_BESIDE_PAPER = {"compare": _one_of("paper")}
ANALYSES = {
    "convergence": Analysis(
        ("convergence",), ("convergence",), _refinement("steps", "dt"), _BESIDE_PAPER
    ),
    "space_convergence": Analysis(("space_convergence",), ("space_convergence",), _refinement("n")),
    "timing": Analysis(("timing",), ("timing",), _is_example_1, _BESIDE_PAPER),
    "work_precision": Analysis(
        ("work_precision",),
        ("work_precision",),
        _work_precision,
        {"measure": _one_of("field", "energy")},
    ),
    "energy": Analysis(("energy",), ("energy",)),
    "stability": Analysis(("stability",), ("stability",)),
    "snapshots": Analysis((), ("snapshots",)),
    "kernel": Analysis(("kernel",), ("kernel",), _kernel),
    "local_limit": Analysis(("local_limit",), ("local_limit",), _local_limit),
    "coarsening": Analysis(
        ("coarsening", "domain_length", "structure_factor"),
        ("coarsening", "structure_factor"),
        _coarsening,
        {"window": _window},
    ),
    "pfhub": Analysis(("pfhub",), ("pfhub",), _pfhub, folder="pfhub_upload"),
}


def read_analyses(written: Any) -> dict[str, Options]:
    """From a name, a list of names, or entries of the form `name: {option: value}`."""
    result = {}
    for entry in written if values.is_list(written) else [written]:
        for word, options in entry.items() if isinstance(entry, Mapping) else [(entry, None)]:
            if (name := values.find_choice(word, ANALYSES)) is None:
                raise InputError(f"analyses: unknown {excerpt(word)}; {suggestion(word, ANALYSES)}")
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
        if key not in analysis.options:
            cure = (
                suggestion(key, analysis.options) if analysis.options else "this analysis has none"
            )
            raise InputError(f"unknown option {excerpt(key)}; {cure}")
        try:
            options[key] = analysis.options[key](value)
        except InputError as error:
            raise error.within(key) from None
    return options
