"""Observed orders of convergence."""

import itertools
import math
from collections.abc import Callable, Iterator, Sequence

from nchlib.analyses.analysis import Request
from nchlib.analyses.lazy_imports import Run, marks, scipy


def refinement(request: Request, *keys: str) -> Iterator[str]:
    axes = [axis for axis in request.plan.axes if axis.keys.keys() & keys and len(axis.labels) > 1]
    if not any(axis.keys.keys() <= {*keys, "dt", "steps"} for axis in axes):
        yield f"needs a sweep over {' or '.join(keys)} with two values or more, and not paired"


def cauchy_rows(
    runs: list[Run], name: str, sizes: list[float], distance: Callable[[Run, Run], float]
) -> Iterator[dict]:
    """For each run but the last, its distance to the next, which is finer, and the order."""
    errors = [distance(*pair) for pair in itertools.pairwise(runs)]
    for i, rate in enumerate(cauchy_rates(sizes, errors)):
        verdict = marks.verdict(runs[i - math.isfinite(rate) : i + 2])  # a rate rests on three
        yield runs[i].labels | {name: sizes[i], "error": errors[i], "rate": rate} | verdict


def exact_rows(runs: list[Run], name: str, sizes: list[float]) -> Iterator[dict]:
    """For each run, its distance to the exact solution at t_end, and the order."""
    errors = [
        math.nan if run.status == "diverged" else run.read("exact_error")[0][-1] for run in runs
    ]
    for i, rate in enumerate(slopes(sizes, errors)):
        verdict = marks.verdict(runs[i - math.isfinite(rate) : i + 1])
        yield runs[i].labels | {name: sizes[i], "error": errors[i], "rate": rate} | verdict


def measured_from(exact: list[bool], otherwise: str) -> str:
    """For an axis, from whether each family of runs has an exact solution."""
    sources = ["the exact solution"] * any(exact) + [otherwise] * (not all(exact))
    return "$L^2$ distance to " + "\nor to ".join(sources)


def slopes(sizes: Sequence[float], errors: Sequence[float]) -> list[float]:
    """The log-log slope from each point's predecessor; NaN for the first."""
    result = [math.nan]
    for (coarse, before), (fine, after) in itertools.pairwise(zip(sizes, errors, strict=False)):
        usable = before > 0 and after > 0 and coarse != fine
        result.append(math.log(before / after) / math.log(coarse / fine) if usable else math.nan)
    return result[: len(errors)]


def cauchy_rates(sizes: Sequence[float], distances: Sequence[float]) -> list[float]:
    """The order p, where distances[i] is C (sizes[i]^p - sizes[i + 1]^p).

    That is the plain slope if the sizes shrink by a constant ratio, and is solved for otherwise.
    """
    rates = slopes(sizes, distances)
    for i, slope in enumerate(rates):
        if math.isnan(slope):
            continue
        first, second = (math.log(sizes[j - 1] / sizes[j]) for j in (i, i + 1))
        if not math.isclose(first, second):
            rates[i] = _order(first, second, distances[i - 1] / distances[i])
    return rates


def _order(first: float, second: float, ratio: float) -> float:
    def mismatch(order: float) -> float:
        return math.expm1(order * first) / -math.expm1(-order * second) - ratio

    try:
        return scipy.optimize.brentq(mismatch, 1e-3, 50)
    except (ValueError, ZeroDivisionError, OverflowError):  # the distances do not fall
        return math.nan
