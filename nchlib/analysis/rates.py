"""Observed orders of convergence."""

import itertools
import math
from collections.abc import Sequence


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
    from scipy.optimize import brentq

    def mismatch(order: float) -> float:
        return math.expm1(order * first) / -math.expm1(-order * second) - ratio

    try:
        return brentq(mismatch, 1e-3, 50)
    except (ValueError, ZeroDivisionError, OverflowError):  # the distances do not fall
        return math.nan
