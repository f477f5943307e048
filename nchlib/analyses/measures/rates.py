"""Observed orders of convergence."""

import itertools
import math
from collections.abc import Sequence

from nchlib.analyses.lazy_imports import scipy

LOWEST_ORDER = -50  # where the search for an order against the finest run begins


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


def rates_against_finest(sizes: Sequence[float], distances: Sequence[float]) -> list[float]:
    """The observed orders p, assuming that distances[i] = C (sizes[i]^p - sizes[-1]^p).

    The log-log slope would be too high, since the finest run has an error of its own: if the sizes
    halve, the last slope of a first-order scheme is 1.58.
    """
    rates = slopes(sizes, distances)
    for i, slope in enumerate(rates):
        if slope > 0 and sizes[i - 1] > sizes[i] > sizes[-1]:
            coarse, fine = (math.log(sizes[j] / sizes[-1]) for j in (i - 1, i))
            rates[i] = _order_against_finest(coarse, fine, slope)
        else:  # no order makes these distances grow
            rates[i] = math.nan
    return rates


def _order_against_finest(coarse: float, fine: float, slope: float) -> float:
    """Solve for the order, given the logarithms of two sizes over the finest, and their slope."""

    def log_distance(order: float, log_size: float) -> float:
        """The logarithm of (size^order - 1) / order, in a form that cannot overflow."""
        power = order * log_size
        return max(power, 0) + math.log(log_size * scipy.special.exprel(-abs(power)))

    def mismatch(order: float) -> float:
        return log_distance(order, coarse) - log_distance(order, fine) - slope * (coarse - fine)

    try:
        return scipy.optimize.brentq(mismatch, LOWEST_ORDER, slope + 1)
    except ValueError:  # the distances hardly fall
        return math.nan
