"""An indicator of a source that changes between the steps, which other steps may miss as well."""

import numpy as np

from nchlib.equation.equation import Equation
from nchlib.grid import Array

NODES, TIMES = 24, 2**14
GOLDEN = (5**0.5 - 1) / 2  # its multiples fall in with no period
UNSEEN_SHARE = 0.25  # of the source's range in time


def pulse_doubt(equation: Equation, t: Array, sizes: Array, accuracy: float) -> str:
    """From the steps' times, and the field's range at each; empty if there is no doubt."""
    if not equation.depends_on_time or len(t) < 2:
        return ""
    nodes = np.unique((np.arange(NODES) * GOLDEN % 1 * equation.geometry.size).astype(int))
    times = (np.arange(TIMES) + np.arange(TIMES) * GOLDEN % 1) * t[-1] / TIMES
    step = np.searchsorted(t, times).clip(1, len(t) - 1)
    used, index = np.unique([step - 1, step], return_inverse=True)
    with np.errstate(all="ignore"):
        between, seen = (_rates(equation, nodes, each) for each in (times, t[used]))
        before, after = seen[index.reshape(2, -1)]
        beyond = np.abs(between - (before + after) / 2) - np.abs(after - before) / 2
        unseen = np.where(beyond > UNSEEN_SHARE * np.ptp(between, axis=0).max(), beyond, 0)
    missed = np.cumsum(unseen.max(axis=1)) * t[-1] / TIMES
    if not (over := missed > accuracy * sizes[step] / 2).any():
        return ""
    return (
        f"the source changes between the steps, unseen, at t = {times[np.argmax(missed > 0)]:.6g}, "
        f"and by t = {times[np.argmax(over)]:.4g} that puts the field off by more than accuracy = "
        f"{accuracy:g}"
    )


def _rates(equation: Equation, nodes: Array, times: Array) -> Array:
    """The sum of the terms that can be sampled apart from the field, as [time, node]."""
    samples = [term.sample_in_time(equation, nodes, times) for term in equation.terms]
    return sum((each for each in samples if each is not None), np.zeros((len(times), len(nodes))))
