"""The pass over the nodes that evaluates a reaction. In NumPy, `Reaction.rate` does the same."""

from typing import Any

from nchlib.grid import Array
from nchlib.loops.step import History, Weights

# Placeholders for what the loop calls. compiled.py replaces them with compiled functions, of which
# `potential` is then the reaction's formula.
potential: Any = None
combine_at: Any = None
values_at: Any = None


def react_fused(history: History, weights: Weights, coefficients: Any, rate: Array) -> None:
    """Write the reaction at phi* into `rate`. Each coefficient is a flat array or one number."""
    for i in range(rate.size):
        rate[i] = potential(combine_at(history, weights, i), values_at(coefficients, i))[0]
