"""Detecting features of the start and of the case's formulas that fall between the nodes.

Two grids that both miss a narrow feature agree with each other, so comparing runs does not find it.
But these inputs are known without a run, and can be sampled on a far finer grid.
"""

from collections.abc import Iterator

import numpy as np

from nchlib.case.named_keys import PROBE_VARIABLES
from nchlib.equation.equation import Equation
from nchlib.formulas.formula import evaluate, variables_in
from nchlib.geometry.interpolation import interpolate
from nchlib.grid import AXES, Array
from nchlib.initial.field import initial_field
from nchlib.verification.curves import ROUNDING_MARGIN

# A grid that misses more of an input than this does not see it at all. It misses less of a jump.
MISSED_OF_ROUGH = 0.3
SOURCE_TIMES = (0.0, 0.29, 0.62, 1.0)  # at which terms are looked at, as fractions of the run


def missed_share(own: Equation, finest: Equation, with_start: bool = True) -> tuple[float, str]:
    """Return the largest share of an input that one grid misses, and which input that is.

    The two equations differ only in their grids. The share is measured in the L2 norm, relative to
    the input minus its mean.
    """
    grid, shares = finest.geometry, [(0.0, "")]
    inputs = zip(_inputs(own, with_start), _inputs(finest, with_start), strict=True)
    for (name, ours), (_, whole) in inputs:
        size = grid.spread(whole)
        if size > ROUNDING_MARGIN * np.finfo(float).eps * abs(grid.mean(whole)):
            shares.append((grid.spread(interpolate(ours, own.geometry, grid), whole) / size, name))
    return max(share for share in shares if np.isfinite(share[0]))


def _inputs(equation: Equation, with_start: bool) -> Iterator[tuple[str, Array]]:
    """Yield each input on the equation's grid, with the words that name it."""
    case, grid = equation.case, equation.geometry
    if with_start:
        yield "the start", initial_field(equation)
    for term in equation.terms:
        fractions = SOURCE_TIMES if term.changes_in_time(equation) else SOURCE_TIMES[:1]
        for t in np.interp(fractions, [0, 1], [case.t_start, case.t_end]):
            yield from ((term.title, field) for field in term.given_fields(equation, t))
    formulas = equation.potential_coefficients, equation.mobility_coefficients
    for key, found in zip(("potential", "mobility"), formulas, strict=True):
        fractions = SOURCE_TIMES if key in equation.keys_in_time else SOURCE_TIMES[:1]
        for t in np.interp(fractions, [0, 1], [case.t_start, case.t_end]):
            yield from ((f"the {key}", c) for c in (found.at(t) if found else ()) if np.ndim(c))
    # On a uniform field, a probe shows which part of the box it looks at.
    known = grid.mesh | {"phi": equation.potential.wells.span.at(0.7), "t": case.t_end}
    for name, probe in (case.probes or {}).items():
        if text := probe.get("mean") or probe.get("integral"):
            formula = equation.formula(text, PROBE_VARIABLES)
            if not variables_in(formula).isdisjoint(AXES):
                yield f"the probe `{name}`", evaluate(formula, known) + np.zeros(grid.local.shape)
