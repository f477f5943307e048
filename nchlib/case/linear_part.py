"""What the keys of a case say about the eigenvalues of epsilon^2 L, before there is any grid.

A kernel's operator (J*1) phi - J*phi vanishes on constants and is taken to be positive, so the
potential alone then decides the phases and the default `beta`. With `operator` or `interaction:
convolution`, a part of the energy that is quadratic in phi may be written in either L or F. So the
phases and `beta` are those of F plus that part, and do not depend on where it was written.
"""

import math
from collections.abc import Iterator, Mapping
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from nchlib import registry
from nchlib.case.key_types import OPERATOR_VARIABLES
from nchlib.case.keys import Keys, is_fractional
from nchlib.errors import InputError
from nchlib.formulas.formula import Formula, bound, evaluate

# A symbol is scanned at these multiples of the lowest wavenumber of the box, pi / its longest side.
PER_DECADE = 500
SCANNED = np.geomspace(1, 1e9, 9 * PER_DECADE + 1)  # no grid has more cells along an axis
ZOOMS = 8  # each narrows the interval around the least value 32 times
POLE = 1e6  # a minimum that lies this many times deeper than the scan showed is a pole
ROUNDING = 1e-10  # a minimum counts as 0 if it is this small compared with the values beside it


class LinearPart(NamedTuple):
    """Three eigenvalues of epsilon^2 L, on a grid that is as fine as need be."""

    uniform: float = 0.0  # that of a constant field
    least: float = 0.0  # the least of all
    shortest: float = math.inf  # that of the shortest waves; not worked out for (J*1) phi - J*phi


def linear_part(keys: Mapping[str, Any]) -> LinearPart:
    """The `LinearPart` of a case, given its resolved keys, which may have come from a run file."""
    if keys.get("operator"):
        uniform, least, shortest = _survey(operator_formula(keys), _lowest_wavenumber(keys))
    elif keys.get("interaction") == "convolution":
        uniform, least, shortest = registry.interactions["convolution"](keys)
    else:
        return LinearPart()
    return LinearPart(*(keys["epsilon"] ** 2 * each for each in (uniform, least, shortest)))


def operator_formula(keys: Mapping[str, Any]) -> Formula:
    """The key `operator` as a formula in k alone."""
    numbers = {"epsilon": keys["epsilon"], "delta": keys["delta"], **(keys.get("parameters") or {})}
    return bound(keys["operator"], OPERATOR_VARIABLES, numbers)


def scanned_symbol(keys: Mapping[str, Any]) -> tuple[Any, Any]:
    """Wavenumbers from the lowest of the box to beyond any grid's, and `operator` at each."""
    k = _lowest_wavenumber(keys) * SCANNED
    return k, evaluate(operator_formula(keys), {"k": k})


def _lowest_wavenumber(keys: Mapping[str, Any]) -> float:
    return math.pi / max(high - low for low, high in keys["domain"])


@lru_cache(maxsize=2**14)  # enough for every case of a large study
def _survey(formula: Formula, lowest: float) -> LinearPart:
    """The `LinearPart` of a symbol, without epsilon^2. Refuses one that has no lower bound."""

    def symbol(k: Any) -> Any:
        # A formula may overflow beyond the grid's waves. Those of the grid are checked with it.
        values = evaluate(formula, {"k": k})
        return np.where(np.isnan(values), np.inf, values)

    if not math.isfinite(uniform := float(symbol(0.0))):
        raise InputError(
            "operator: is not finite at k = 0; give it a value there, as in where(k > 0, ..., 0)"
        )
    values = symbol(k := lowest * SCANNED)
    # Like a logarithm or any power, an endless fall loses as much in a decade as in the one before.
    first, second, last = values[-3 * PER_DECADE :].reshape(3, -1).min(axis=1).tolist()
    falls = second - last > max((first - second) / 2, 1e-3 * abs(second))
    if values.min() == -np.inf or (falls and last == values.min() and last < uniform):
        raise InputError(
            "operator: falls without bound as k grows, so the energy has no minimum and the "
            "shortest waves blow up; change its sign, or add a higher power of k"
        )
    best = int(values.argmin())
    around = slice(max(best - 1, 0), best + 2)
    size = np.nan_to_num(np.abs(values[around]), posinf=0).max()
    near = k[around]
    for _ in range(ZOOMS):
        near = np.linspace(near[0], near[-1], 65)
        best = int(symbol(near).argmin())
        near = near[max(best - 1, 0) : best + 2]
    if (least := float(symbol(near).min())) < -POLE * size:
        raise InputError(f"operator: falls without bound at k = {near[0]:.4g}; remove that pole")
    least = 0.0 if abs(least) < ROUNDING * size else least
    return LinearPart(uniform, min(least, uniform), last)


def conflicts(case: Keys) -> Iterator[str]:
    """Yield a message for each key that `operator` or `interaction` does not go with."""
    if case.operator:
        if case.flux == "nonlocal":
            yield (
                "flux: `nonlocal`, the default, needs a kernel, and `operator` has none; "
                "set `flux: laplacian`, `allen_cahn` or `conserved_allen_cahn`"
            )
        if case.kernel != Keys.model_fields["kernel"].default:
            yield "kernel: `operator` takes the place of a kernel; remove one of the two"
        if case.boundary == "truncated":
            yield (
                "operator: has no integral for `truncated` to cut off; "
                "use `boundary: periodic` or `no_flux`"
            )
    if case.interaction == "convolution":
        if case.operator or case.kernel == "local" or is_fractional(case):
            what = "`operator`" if case.operator else f"`kernel: {case.kernel}`"
            yield f"interaction: {what} has no J to convolve with; remove it, or choose a kernel"
        if case.boundary == "truncated" and case.flux == "nonlocal" and case.solver == "direct":
            yield (
                "solver: `direct` needs a symmetric system, which `interaction: convolution` with "
                "`flux: nonlocal` on `truncated` does not give; use `cg`"
            )
