"""The kernels of a study: their profiles, their symbols, and how well the grid resolves them."""

import re
from collections.abc import Iterator

import numpy as np

from nchlib.analyses.analysis import Analysis, Products, Request
from nchlib.analyses.lazy_imports import Figure, Results, lines, marks, pd, style
from nchlib.case.keys import is_fractional
from nchlib.equation.equation import Equation
from nchlib.equation.resolution import second_moment_ratio
from nchlib.kernels.builtin import Kernel

TABLE = """The integral of each kernel; that integral times epsilon squared, which must exceed 1 for
smooth interfaces in the double well; and the fraction of the kernel's second moment that the grid
resolves."""
FIGURE = """Left: the kernel along a line through its centre, averaged over all directions. Right:
the eigenvalue of the nonlocal operator, which departs from the Laplacian's at high wavenumbers."""
SHAPE_KEYS = ("kernel", "kernel_scaling", "delta", "domain")  # the keys that affect the profile
VISIBLE_SHARE = 2e-3  # a profile is drawn until it falls to this fraction of its peak
LARGEST_K_DELTA = 8.0  # the wavenumber axis ends at this over the smallest delta
POINTS = 400  # the number of points drawn on each side of a profile's centre


def _needs(request: Request) -> Iterator[str]:
    """Yield a message if no kernel of the study has a profile."""
    if all(case.kernel == "local" or is_fractional(case) for case in request.cases):
        yield "has no profile to draw for `local` or `fractional`; choose another kernel"


@Analysis({"kernel": FIGURE}, {"kernel": TABLE}, [_needs], columns=["J", "k", "L", "integral"])
def kernel(results: Results) -> Products:
    """Yield a table of each kernel's integral and resolution, and a figure of its shape."""
    rows, shapes = [], []
    # A swept parameter that appears in a kernel's formula changes its shape too.
    written = " ".join(str(run.row["kernel"]) for run in results.runs)
    shaping = [*SHAPE_KEYS, *{*re.findall(r"\w+", written)} & {*results.plan.swept} - {*SHAPE_KEYS}]
    keys = [key for key in results.plan.swept if key in (*shaping, "epsilon", "n")]
    for labels, runs in results.groups(keys):
        equation = Equation(case := runs[0].case)
        if equation.kernel is None:
            continue
        labels = {"kernel": case.kernel} | labels | {"delta": case.delta}
        facts = {
            "integral": equation.kernel.integral,
            "eps2_integral": case.epsilon**2 * equation.kernel.integral,
            "delta_over_h": case.delta / max(equation.geometry.spacings),
            "resolved_moment": second_moment_ratio(equation.geometry, equation.kernel),
        }
        rows.append(labels | facts | marks.verdict(runs))
        shapes.append(({key: labels[key] for key in shaping if key in labels}, equation.kernel))
    yield "kernel", pd.DataFrame(rows)
    yield "kernel", _draw(shapes, shaping)


def _draw(shapes: list[tuple[dict, Kernel]], shaping: list[str]) -> Figure:
    """Draw the profile and symbol of each kernel. `shaping` names the keys that tell them apart."""
    k = np.linspace(0, LARGEST_K_DELTA / min(labels["delta"] for labels, _ in shapes), 2 * POINTS)
    drawn = {}
    for labels, shape in shapes:
        r = np.linspace(0, 1.1 * shape.reach, 10 * POINTS)[1:]
        x = (
            1.1
            * r[(size := abs(shape(r))) > VISIBLE_SHARE * size.max()][-1]
            * np.linspace(-1, 1, len(k))
        )
        curve = {"x": x, "J": shape(abs(x)), "k": k, "L": np.r_[0, shape.exact_symbol(k[1:])]}
        drawn[str(labels)] = pd.DataFrame(labels | curve)
    figure, (profile, symbol) = style.panels(2)
    families = lines.Lines(pd.concat(drawn.values()), shaping)
    families.draw(profile, families.table, "x", "J")
    families.draw(symbol, families.table, "k", "L")
    symbol.plot(k, k**2, color=style.GUIDE, ls=":", label="local limit, $k^2$")
    shared = style.describe({key: labels[key] for key in labels if key not in families.keys})
    profile.set(xlabel="$x$", ylabel="kernel $J$", title=shared)
    symbol.set(xlabel="wavenumber $k$", ylabel="eigenvalue of $L$", xlim=(0, k[-1]))
    symbol.set_ylim(1.15 * families.table["L"].min(), 1.15 * families.table["L"].max())
    return families.finish(figure)
