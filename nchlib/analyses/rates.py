"""Observed orders of convergence."""

import itertools
import math
from collections.abc import Iterator, Sequence

from nchlib.analyses.analysis import Request
from nchlib.analyses.lazy_imports import Run, marks, scipy


def needs_refinement(request: Request, *keys: str) -> Iterator[str]:
    """Yield a message unless one of `keys` is swept, paired with nothing but the time step."""
    plan = request.plan
    others = plan.swept_besides(*keys)
    curves = {tuple(plan.labels_at(point)[key] for key in others) for point in plan.points()}
    if len(curves) == len(plan.runs) or not {*plan.swept} <= {*others, *keys, "dt", "steps"}:
        yield f"needs a sweep over {' or '.join(keys)} with two values or more, and not paired"


def cauchy_rows(
    runs: list[Run], name: str, sizes: list[float], errors: list[float]
) -> Iterator[dict]:
    """Yield a row for each run but the finest, with its distance to the next run and the order.

    `runs` go from coarse to fine. `sizes` are their steps or spacings, for the column `name`, and
    `errors` are those distances.
    """
    for i, rate in enumerate(cauchy_rates(sizes, errors)):
        # An error depends on two runs, and a rate on three.
        verdict = marks.verdict(runs[i - math.isfinite(rate) : i + 2])
        yield runs[i].labels | {name: sizes[i], "error": errors[i], "rate": rate} | verdict


def exact_error(run: Run) -> float:
    """A run's L2 distance to the exact solution at t_end; NaN if it diverged."""
    return math.nan if run.status == "diverged" else run.read("exact_error")[0][-1]


def exact_rows(
    runs: list[Run], name: str, sizes: list[float], errors: list[float]
) -> Iterator[dict]:
    """Yield a row for each run, with its `exact_error` and the order."""
    for i, rate in enumerate(slopes(sizes, errors)):
        verdict = marks.verdict(runs[i - math.isfinite(rate) : i + 1])
        yield runs[i].labels | {name: sizes[i], "error": errors[i], "rate": rate} | verdict


def error_label(exact: list[bool], otherwise: str) -> str:
    """The label of the error axis. `exact` says which curves have an exact solution."""
    sources = ["the exact solution"] * any(exact) + [otherwise] * (not all(exact))
    return "$L^2$ distance to " + "\nor to ".join(sources)


def slopes(sizes: Sequence[float], errors: Sequence[float]) -> list[float]:
    """The log-log slope between each point and the one before it; NaN for the first point."""
    result = [math.nan]
    for (coarse, before), (fine, after) in itertools.pairwise(zip(sizes, errors, strict=False)):
        usable = before > 0 and after > 0 and coarse != fine
        result.append(math.log(before / after) / math.log(coarse / fine) if usable else math.nan)
    return result[: len(errors)]


def cauchy_rates(sizes: Sequence[float], distances: Sequence[float]) -> list[float]:
    """The observed orders p, assuming that distances[i] = C (sizes[i]^p - sizes[i + 1]^p).

    If the sizes shrink by a constant ratio, p is the log-log slope. Otherwise it is found by root
    finding.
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
    """Solve for the order, given two successive log ratios of sizes and the ratio of distances."""

    def mismatch(order: float) -> float:
        return math.expm1(order * first) / -math.expm1(-order * second) - ratio

    try:
        return scipy.optimize.brentq(mismatch, 1e-3, 50)
    except (ValueError, ZeroDivisionError, OverflowError):  # the distances do not fall
        return math.nan
