"""A formula and its exact derivative, as one Python function.

Each operation becomes a line for its value and a line for its slope. The result grows linearly
with the formula, so it cannot hang as a computer algebra system's simplifier can, and F and F'
share their work. Only names and numbers from the checked tree reach the generated source.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

from nchlib.errors import InputError
from nchlib.formulas.formula import FUNCTIONS, Formula, Operation, evaluate, variables_in

LARGEST_MULTIPLIED_POWER = 12

# The partial derivative by each of the arguments a, b, c, where v is the operation's value.
_PARTIALS: dict[str, tuple[str, ...]] = {
    "+": ("1.0", "1.0"),
    "-": ("1.0", "-1.0"),
    "*": ("{b}", "{a}"),
    "/": ("1.0 / {b}", "-{v} / {b}"),
    "**": ("{b} * {a} ** ({b} - 1.0)", "{v} * log({a})"),
    "%": ("1.0", "-floor({a} / {b})"),
    "negative": ("-1.0",),
    "sqrt": ("0.5 / {v}",),
    "exp": ("{v}",),
    "log": ("1.0 / {a}",),
    "log10": ("1.0 / ({a} * log(10.0))",),
    "abs": ("sign({a})",),
    "sin": ("cos({a})",),
    "cos": ("-sin({a})",),
    "tan": ("1.0 + {v} * {v}",),
    "sinh": ("cosh({a})",),
    "cosh": ("sinh({a})",),
    "sech": ("-{v} * tanh({a})",),
    "erf": ("1.1283791670955126 * exp(-{a} * {a})",),
    "tanh": ("1.0 - {v} * {v}",),
    "arcsin": ("1.0 / sqrt(1.0 - {a} * {a})",),
    "arccos": ("-1.0 / sqrt(1.0 - {a} * {a})",),
    "arctan": ("1.0 / (1.0 + {a} * {a})",),
    "arctanh": ("1.0 / (1.0 - {a} * {a})",),
    "arctan2": ("{b} / ({a} * {a} + {b} * {b})", "-{a} / ({a} * {a} + {b} * {b})"),
    "hypot": ("{a} / {v}", "{b} / {v}"),
}
# These pick one argument's slope, so that a NaN in the other does no harm.
_SELECTIONS = {
    "minimum": "where({a} <= {b}, {da}, {db})",
    "maximum": "where({a} >= {b}, {da}, {db})",
    "where": "where({a}, {db}, {dc})",
}
_FLAT = "0.0"


def with_derivative(
    formula: Formula, constants: Mapping[str, Any], by: str = "phi", free: Sequence[str] = ()
) -> Callable[..., Any]:
    """The function (phi, parameters) -> (F, F'), whose parameters are the `free` variables."""
    return _function(formula, constants, by, free, "{value}, {slope} + 0.0 * phi")


def with_itself(formula: Formula) -> Callable[..., Any]:
    """(phi, parameters) -> (M, M), so that the loop which stores F' can store any formula."""
    return _function(formula, {}, "phi", (), "{value}, {value}")


def _function(
    formula: Formula, constants: Mapping[str, Any], by: str, free: Sequence[str], result: str
) -> Callable[..., Any]:
    varying = {by, *free}
    lines: list[str] = []

    def assign(expression: str) -> str:
        lines.append(f"    v{len(lines)} = {expression}")
        return f"v{len(lines) - 1}"

    def emit(node: Formula) -> tuple[str, str]:
        if not varying & variables_in(node):
            return f"({_constant(node, constants, by)!r})", _FLAT
        if not isinstance(node, Operation):
            return ("phi", "1.0") if node == by else (f"parameters[{free.index(node)}]", _FLAT)
        terms, slopes = zip(*[emit(argument) for argument in node.arguments], strict=True)
        names = dict(zip("abc", terms, strict=False))
        names |= dict(zip(("da", "db", "dc"), slopes, strict=False))
        if node.name == "**" and not varying & variables_in(node.arguments[1]):
            power = _constant(node.arguments[1], constants, by)
            if power.is_integer() and 2 <= power <= LARGEST_MULTIPLIED_POWER:
                lower = assign(" * ".join([terms[0]] * (int(power) - 1)))
                return assign(f"{lower} * {terms[0]}"), assign(f"{power} * {lower} * {slopes[0]}")
        value = assign(_expression(node.name, terms))
        if node.name in _SELECTIONS:
            return value, assign(_SELECTIONS[node.name].format(**names))
        chain = [
            f"({partial.format(v=value, **names)}) * {slope}"
            for partial, slope in zip(_PARTIALS.get(node.name, ()), slopes, strict=False)
            if slope != _FLAT
        ]
        return value, assign(" + ".join(chain)) if chain else _FLAT

    value, slope = emit(formula)
    returned = result.format(value=value, slope=slope)
    source = ["def potential(phi, parameters):", *lines, f"    return {returned}"]
    namespace: dict[str, Any] = {**FUNCTIONS, "__builtins__": {}, "__name__": __name__}
    exec("\n".join(source), namespace)
    return namespace["potential"]


def _constant(node: Formula, constants: Mapping[str, Any], by: str) -> float:
    value = float(evaluate(node, constants))
    if not math.isfinite(value):
        key = "potential" if by == "phi" else "exact"
        raise InputError(f"{key}: a constant in the formula is {value}; correct it")
    return value


def _expression(name: str, terms: tuple[str, ...]) -> str:
    if name in FUNCTIONS:
        return f"{name}({', '.join(terms)})"
    if name == "negative":
        return f"-{terms[0]}"
    if name in _PARTIALS:
        return f"{terms[0]} {name} {terms[1]}"
    return f"where({terms[0]} {name} {terms[1]}, 1.0, 0.0)"
