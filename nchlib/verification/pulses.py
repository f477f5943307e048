"""Detecting pulses of a source, a flow, a potential or a mobility between the time steps.

A second run with other steps may miss the same pulse, so comparing runs does not find them.
"""

from collections.abc import Callable
from functools import partial

import numpy as np

from nchlib.case.times import time_text
from nchlib.equation.equation import Equation
from nchlib.grid import Array

NODES, TIMES = 24, 2**14  # the source is sampled on this many nodes, at this many times
# Multiples of the golden ratio, modulo 1, spread evenly and alias with no periodic source.
GOLDEN = (5**0.5 - 1) / 2
# A sample counts as missed if it lies outside the values at both ends of its step by more than this
# fraction of the source's range over time.
MISSED_FRACTION = 0.25

Rates = Callable[[Equation, Array, Array], Array]


def pulse_doubt(equation: Equation, t: Array, sizes: Array, accuracy: float) -> str:
    """Return a doubt if the steps missed enough of a pulse to exceed `accuracy`, else "".

    `t` holds the times of the steps, and `sizes` holds max(phi) - min(phi) at each.
    """
    if not equation.depends_on_time or len(t) < 2:
        return ""
    terms = " or ".join(term.title for term in equation.terms if term.changes_in_time(equation))
    inputs: dict[str, Rates] = {terms: _rates} if terms else {}
    inputs |= {f"the {key}": partial(_rates_by_coefficients, key) for key in equation.keys_in_time}
    doubts = (_doubt(equation, t, sizes, accuracy, *each) for each in inputs.items())
    return next(filter(None, doubts), "")


def _doubt(
    equation: Equation, t: Array, sizes: Array, accuracy: float, name: str, rates: Rates
) -> str:
    """`pulse_doubt` for the one input of this name, whose share of phi_t is given by `rates`."""
    span = t[-1] - t[0]
    inside = equation.geometry.inside
    nodes = (
        np.arange(NODES) * GOLDEN % 1 * (equation.geometry.size if inside is None else inside.sum())
    )
    nodes = np.unique(nodes.astype(int))
    nodes = nodes if inside is None else np.flatnonzero(inside)[nodes]
    times = (np.arange(TIMES) + np.arange(TIMES) * GOLDEN % 1) * span / TIMES + t[0]
    step = np.searchsorted(t, times).clip(1, len(t) - 1)
    used, index = np.unique([step - 1, step], return_inverse=True)
    with np.errstate(all="ignore"):
        between, seen = (rates(equation, nodes, each) for each in (times, t[used]))
        before, after = seen[index.reshape(2, -1)]
        beyond = np.abs(between - (before + after) / 2) - np.abs(after - before) / 2
        unseen = np.where(beyond > MISSED_FRACTION * np.ptp(between, axis=0).max(), beyond, 0)
    missed = np.cumsum(unseen.max(axis=1)) * span / TIMES
    if not (over := missed > accuracy * sizes[step] / 2).any():
        return ""
    first = time_text(times[np.argmax(missed > 0)], t[0], 6)
    late = time_text(times[np.argmax(over)], t[0])
    return (
        f"{name} changes between the steps, unseen, at t = {first}, and by t = {late} that "
        f"puts the field off by more than accuracy = {accuracy:g}"
    )


def _rates(equation: Equation, nodes: Array, times: Array) -> Array:
    """Sum the terms that can be sampled at single nodes, as an array indexed [time, node]."""
    samples = [term.sample_in_time(equation, nodes, times) for term in equation.terms]
    return sum((each for each in samples if each is not None), np.zeros((len(times), len(nodes))))


def _rates_by_coefficients(key: str, equation: Equation, nodes: Array, times: Array) -> Array:
    """Roughly the phi_t that the potential or the mobility causes, indexed [time, node].

    The true rate needs whole fields. This is that of a wave as short as an interface, between
    values of phi that are typical of the potential.
    """
    potential, (interaction, flux) = equation.potential, equation.spectrum
    span = potential.wells.span
    phi = span.at(np.resize([0.7, -0.4], len(nodes))) + np.zeros((len(times), 1))
    stiffness = max(map(abs, potential.curvature_range(span.at(-0.9), span.at(0.9))))
    rate = flux[interaction <= max(stiffness, interaction.min())].max()
    found = (
        equation.potential_coefficients if key == "potential" else equation.mobility_coefficients
    )
    assert found is not None
    values = found.at_nodes(equation.geometry, nodes, times[:, None])
    if key == "potential":
        return rate * potential.with_parameters(values)(phi)[1]
    share = equation.flux.mobility_at(phi, values) / equation.flux.typical_mobility
    return rate * stiffness * span.unit * share
