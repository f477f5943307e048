"""A jump that falls on a node gets the value of exact arithmetic, whatever the rounding."""

import math
import random
from fractions import Fraction

import numpy as np
import pytest

from nchlib import Case
from nchlib.case.identity import numerics_version
from nchlib.equation.equation import Equation
from nchlib.formulas.formula import evaluate
from nchlib.initial.field import initial_field

BASE = Case(epsilon=0.03, initial="random", t_end=1)


def unsettled(case):
    equation = Equation(case)
    values = evaluate(equation.formula(case.initial, ("x", "y")), equation.geometry.mesh)
    return np.broadcast_to(values, equation.geometry.shape)


@pytest.mark.parametrize(
    "formula",
    [
        "where(max(abs(x), abs(y)) < 0.3, 1, -1)",
        "where(min(0.3 - abs(x), 0.3 - abs(y)) >= 0, 1, -1)",
        "(-0.3 < x)*(x < 0.3)",
        "where(x^2 + y^2 <= 0.1^2, 1, -1)",
        "sign(0.5 - hypot(x, y))",
        "floor(abs(x)/0.1)/10",
        "cos(5*pi*x) > 0",
    ],
)
def test_a_symmetric_formula_gives_a_symmetric_field(formula):
    case = BASE.replace(initial=formula, boundary="truncated")
    field, before = initial_field(Equation(case)), unsettled(case)
    assert (field == field[::-1]).all() and (field == field[:, ::-1]).all()
    assert (before != before[::-1]).any()
    assert numerics_version(case.to_dict()) == numerics_version(dict(case)) == 3


def test_against_rational_arithmetic():
    draw = random.Random(0)
    forms = {
        "abs(x - {c}) < {w}": lambda x, c, w: abs(x - c) < w,
        "(x - {c})^2 <= {w}^2": lambda x, c, w: (x - c) ** 2 <= w**2,
        "x - {w} == {c}": lambda x, c, w: x - w == c,
        "(x - {c}) % {w} < {w}/2": lambda x, c, w: (x - c) % w < w / 2,
        "floor((x - {c})/{w}) % 2": lambda x, c, w: math.floor((x - c) / w) % 2,
        "ceil(x/{w})": lambda x, c, w: math.ceil(x / w),
        "sign(x - {c} - {w})": lambda x, c, w: (x > c + w) - (x < c + w),
    }
    for text, exact in [*forms.items()] * 12:
        unit, n = Fraction(10) ** draw.randint(-9, 3), draw.choice([20, 30, 50, 100])
        low = unit * draw.choice([-10, 0, 3, 7000])
        c, w = low + unit * draw.randint(0, 20), unit * draw.randint(1, 6)
        formula = text.format(c=f"({float(c)})", w=float(w))
        keys = {"domain": [[float(low), float(low + 20 * unit)]], "n": n, "initial": formula}
        expected = [exact(low + 20 * unit * Fraction(i, n), c, w) for i in range(n)]
        assert initial_field(Equation(BASE.replace(**keys))).tolist() == expected, keys


@pytest.mark.parametrize(
    "formula",
    [
        "0.8*sin(pi*x)*sin(pi*y)",
        "tanh((0.3 - abs(x))/epsilon)",
        "where(abs(x) < 0.3, cos(pi*x/0.6)^2, 0)",
        "where(abs(x) < 0.31, 1, -1)",
        "where(abs(x) < 0.3 + 1e-11, 1, -1)",
        "exp(-x^2/0.002) > 0",
        "0.013/((x - 0.3)^2 + (y - 0.3)^2) > 1",
        "hypot(x - 0.3, y - 0.3) < 0.311 + 0.29*cos(5*arctan2(y - 0.3, x - 0.3))",
    ],
)
def test_other_starts_keep_their_bits_and_their_stored_runs(formula):
    case = BASE.replace(initial=formula)
    np.testing.assert_array_equal(initial_field(Equation(case)), unsettled(case))
    assert numerics_version(case.to_dict()) == 1


def test_a_source_is_settled_too():
    case = BASE.replace(domain=[[-1, 1]], source="(abs(x) < 0.3)*(t > 0.5)")
    equation = Equation(case)
    assert not equation.added_rate(None, 0.5).any()
    assert np.flatnonzero(equation.added_rate(None, 0.6)).tolist() == [*range(36, 65)]
    assert numerics_version(case.to_dict()) == 3
    assert numerics_version(case.replace(source="t < 0.5").to_dict()) == 1
