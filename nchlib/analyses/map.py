"""A phase diagram: one result of each run, over the swept keys."""

import math
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from nchlib.analyses.analysis import Analysis, Products, Request
from nchlib.analyses.lazy_imports import Results, Run, maps, marks, pd, style
from nchlib.analyses.morphology import MEASURES, domains_of, levels_of, needs_level
from nchlib.analyses.swept_keys import free_name, independent_keys
from nchlib.case import values
from nchlib.case.case import Case
from nchlib.errors import InputError, excerpt, suggestion
from nchlib.results.plan import Plan

TABLE = """For each setting, the mean and standard deviation of the value over the seeds, and the
number of `runs` that have a value. For `phi`, the run whose field is drawn."""
FIGURE = """The value over the first two swept keys, with a panel for each setting of any others.
Numbers are means over the seeds, and a field is the last one of the first seed. Over a sample, the
value is drawn against each key."""
# The results in runs.csv that can be drawn. A run that diverged has those of the first two kinds.
WORDS = ("status", "accuracy_status", "stop_reason", "backend")
EFFORTS = (
    *("t_final", "steps_taken", "steps_rejected", "cpu_seconds", "wall_seconds"),
    *("transform_pairs", "check_seconds", "check_pairs", "cg_iterations", "n"),
)
FINDINGS = ("final_energy", "estimated_error", "estimated_space_error")
LEAST_FILLED = 0.25  # settings that fill less of their grid than this are drawn like a sample


def _read_value(written: Any) -> str:
    if not isinstance(written, str) or not written.strip():
        raise InputError(f"expected one name, such as final_energy or phi, not {excerpt(written)}")
    return written.strip()


def _sources(cases: Sequence[Case]) -> dict[str, str]:
    """For each name that `value` may be, where it comes from. Users' probes take precedence."""
    events = [f"event_{name}" for case in cases for name in case.events or ()]
    return {
        "phi": "field",
        **dict.fromkeys([*MEASURES, *(f"morphology_{name}" for name in MEASURES)], "morphology"),
        **dict.fromkeys([*WORDS, *EFFORTS, *FINDINGS, *events], "result"),
        **{name: "probe" for case in cases for name in case.probes or ()},
    }


def _sampled_keys(plan: Plan) -> list[str]:
    """The keys that the study's `sample` varies, if it has one."""
    samples = [axis for axis in plan.axes if axis.lists_cases and axis.name == "sample"]
    return [key for key in independent_keys(plan) if any(key in axis.keys for axis in samples)]


def _needs(request: Request) -> Iterator[str]:
    """Yield a message if there is nothing to draw the value over, and raise if it is unknown."""
    value, sources = request.options["value"], _sources(request.cases)
    if value not in sources:
        near = [name for name in (f"event_{value}", f"final_{value}") if name in sources]
        names = [n for n in sources if sources[n] == "probe" or not n.startswith("morphology_")]
        cure = f"did you mean '{near[0]}'?" if near else suggestion(value, names)
        raise InputError(f"value: unknown {excerpt(value)}; {cure}")
    if not independent_keys(request.plan):
        yield "needs a sweep over two keys other than `seed`, or a `sample`"
    if value == "phi" and _sampled_keys(request.plan):
        yield "cannot draw `phi` against the keys of a sample; choose a number, such as `count`"
    if sources[value] == "morphology":
        yield from needs_level(request)


@Analysis(
    {"map": FIGURE},
    {"map": TABLE},
    [_needs],
    {"value": _read_value, "level": values.number},
    required={"value": "{value: final_energy}"},
    borrows={"level": "morphology"},
    has_users_columns=True,
)
def map(results: Results, value: str, level: float | None = None) -> Products:
    """Yield a table with a row for each setting, and a figure with a cell or a point for each."""
    plan, source = results.plan, _sources([run.case for run in results.runs])[value]
    keys, settings = independent_keys(plan), list(results.groups(results.swept_except("seed")))
    label, extras = style.plain_text(value), {}
    if source == "field":
        shown = [min(runs, key=lambda run: run.status == "diverged") for _, runs in settings]
        found = [{"path": run.row["path"]} for run in shown]
    else:
        levels = levels_of(results, level) if source == "morphology" else [0] * len(results.runs)
        level_of = {run.path: each for run, each in zip(results.runs, levels, strict=True)}
        found = [
            _summary([_last(run, value, source, level_of[run.path]) for run in runs], value)
            for _, runs in settings
        ]
        if source == "morphology":
            extras = {"level": [level_of[runs[0].path] for _, runs in settings]}
            label = maps.measure_label(value.removeprefix("morphology_"), levels)
    found = pd.DataFrame(found).assign(**extras)
    verdicts = pd.DataFrame([marks.verdict(runs) for _, runs in settings])
    if source != "field":
        verdicts["warnings"] = [
            ". ".join(filter(None, [text, _lack(count, len(runs))]))
            for text, count, (_, runs) in zip(
                verdicts["warnings"], found["runs"], settings, strict=True
            )
        ]
    if source != "result":  # runs may stop early, and need not store the field at their end
        clock = "t" if source == "probe" else "time"
        ends = [{float(run.read(clock)[0][-1]) for run in runs} for _, runs in settings]
        found["time"] = [min(times) if len(times) == 1 else math.nan for times in ends]

    labels = pd.DataFrame([labels for labels, _ in settings])
    others = [free_name(name, "map", plan) for name in found if name != "value"]
    name = free_name(value, "morphology" if source == "morphology" else "map", plan)
    others = [f"map_{other}" if other == name else other for other in others]
    columns = found.set_axis([name] * (source != "field") + others, axis="columns")
    columns = columns.drop(columns=verdicts.columns, errors="ignore")
    yield "map", pd.concat([labels, columns, verdicts], axis="columns")

    cells = maps.Cells([labels for labels, _ in settings], verdicts, keys)
    note = _note(found, max(len(runs) for _, runs in settings))
    if source == "field":
        yield "map", maps.pictures(cells, shown, note)
    elif (sampled := _sampled_keys(plan)) or cells.filled_share < LEAST_FILLED:
        yield "map", maps.scatter(cells, found["value"], label, note, sampled or keys[:2])
    else:
        yield "map", maps.colours(cells, found["value"], label, note)


def _last(run: Run, value: str, source: str, level: float) -> Any:
    """A run's last value, or NaN if it has none. What a diverged run ends with means nothing."""
    if source == "result" and value in WORDS:
        return run.accuracy_status if value == "accuracy_status" else run.text(value)
    if source == "result" and value == "n":
        return max(run.grid.counts)
    if run.status == "diverged" and not (source == "result" and value in EFFORTS):
        return math.nan
    if source == "probe":
        return run.read(value)[0][-1] if value in (run.case.probes or ()) else math.nan
    if source == "morphology":
        domains = domains_of(run, -1, level)
        return getattr(domains, value.removeprefix("morphology_")) if domains else math.nan
    return run.row.get(value, math.nan)


def _summary(found: list[Any], value: str) -> dict[str, Any]:
    """The seeds' values as one: the mean of numbers, the worst of verdicts, or all other words."""
    if isinstance(found[0], str):
        order = {"status": marks.SEVERITY, "accuracy_status": marks.DOUBT}.get(value)
        word = max(found, key=order.index) if order else " or ".join(sorted(set(found)))
        return {"value": word, "runs": len(found)}
    numbers = pd.Series([number for number in found if np.isfinite(number)], dtype=float)
    return {"value": numbers.mean(), "standard_deviation": numbers.std(), "runs": len(numbers)}


def _lack(count: int, seeds: int) -> str:
    """A warning if only some seeds have a value, since their mean may then be biased."""
    return f"the mean is of the {count} of {seeds} seeds that have a value" * (0 < count < seeds)


def _note(found: Any, seeds: int) -> str:
    """The figure's title, which says when the values were taken and what became of the seeds."""
    parts = []
    if "time" in found:
        is_one = found["time"].nunique(dropna=False) == 1 and found["time"].notna().all()
        parts.append(style.describe({"time": found["time"][0]}) if is_one else "last of each run")
    if seeds > 1:
        kind = "mean" if "standard_deviation" in found else "all" if "runs" in found else "first"
        parts.append(f"{kind} of {seeds} seeds")
    return ", ".join(parts)
