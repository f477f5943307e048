"""Arithmetic formulas from users' files.

Python's parser reads the text, but nothing in it is ever executed: it is rebuilt as a tree of
known operations on float64, so evaluation takes time in proportion to its length.
"""

import ast
import re
import warnings
from collections.abc import Callable, Collection, Mapping
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from nchlib.clock import late_import
from nchlib.errors import InputError, excerpt, suggestion

MAX_LENGTH = 4000  # characters
MAX_DEPTH = 200  # nested operations; this keeps well within Python's recursion limit


def _sech(value: Any) -> Any:
    return 1 / np.cosh(value)


def _erf(value: Any) -> Any:
    return late_import("scipy.special").erf(value)


FUNCTIONS: dict[str, Callable[..., Any]] = {
    name: getattr(np, name)
    for name in (
        *("sqrt", "exp", "log", "log10", "abs", "sign", "floor", "ceil"),
        *("sin", "cos", "tan", "sinh", "cosh", "tanh"),
        *("arcsin", "arccos", "arctan", "arctanh", "arctan2", "hypot"),
        *("minimum", "maximum", "where"),
    )
} | {"sech": _sech, "erf": _erf}
_ARGUMENT_COUNTS = {"arctan2": 2, "hypot": 2, "minimum": 2, "maximum": 2, "where": 3}
_ALIASES = {
    "ln": "log",
    "min": "minimum",
    "max": "maximum",
    **{f"a{name}": f"arc{name}" for name in ("sin", "cos", "tan", "tanh", "tan2")},
}
_OPERATORS: dict[type, str] = {
    ast.Add: "+",
    ast.Sub: "-",
    ast.Mult: "*",
    ast.Div: "/",
    ast.Pow: "**",
    ast.Mod: "%",
    ast.Lt: "<",
    ast.LtE: "<=",
    ast.Gt: ">",
    ast.GtE: ">=",
    ast.Eq: "==",
}
_OPERATIONS: dict[str, Callable[..., Any]] = {
    "+": np.add,
    "-": np.subtract,
    "*": np.multiply,
    "/": np.divide,
    "**": np.power,
    "%": np.mod,
    "negative": np.negative,
    "<": np.less,
    "<=": np.less_equal,
    ">": np.greater,
    ">=": np.greater_equal,
    "==": np.equal,
    **FUNCTIONS,
}
_DISCONTINUOUS = ("<", "<=", ">", ">=", "==", "%", "sign", "floor", "ceil", "arctan2")
FUNCTION_NAMES = frozenset([*FUNCTIONS, *_ALIASES])
# Symbols that a formula copied from a paper may contain, and how Python spells them.
_TYPOGRAPHY = str.maketrans(
    {"^": "**", "\N{MINUS SIGN}": "-", "\N{MULTIPLICATION SIGN}": "*", "π": "pi"}
)
_FORBIDDEN_CHARACTER = re.compile(r"[^A-Za-z0-9_ .,+\-*/%()<>=]")


class Operation(NamedTuple):
    """A node of a formula's tree: an operator or function, applied to its arguments."""

    name: str
    arguments: tuple["Formula", ...]


Formula = float | str | Operation  # a number, a variable's name, or an operation on formulas


@lru_cache(maxsize=1024)
def parse(text: str, variables: tuple[str, ...] = ()) -> Formula:
    """Parse a formula that may use `variables` and `pi`. Anything else raises `InputError`."""
    if len(text) > MAX_LENGTH:
        raise InputError(f"a formula may have {MAX_LENGTH} characters, and this has {len(text)}")
    source = " ".join(text.translate(_TYPOGRAPHY).split())
    if logic := re.search(r"[<>=].*?([&|]|\b(?:and|or)\b)", source):
        raise InputError(
            f"{logic[1]!r} in {excerpt(text)} is not arithmetic; write (x > 0)*(y > 0) for `and`, "
            "and max(x > 0, y > 0) for `or`"
        )
    if forbidden := _FORBIDDEN_CHARACTER.search(source):
        raise InputError(f"{forbidden[0]!r} in {excerpt(text)} is not arithmetic; remove it")
    try:
        with warnings.catch_warnings(action="ignore"):
            tree = ast.parse(source, mode="eval")
    except (SyntaxError, ValueError, RecursionError, MemoryError):
        raise InputError(
            f"cannot read {excerpt(text)} as arithmetic; check its brackets, and write 2*x for 2x"
        ) from None
    return _convert(tree.body, variables, depth=0)


def _convert(node: ast.expr, variables: tuple[str, ...], depth: int) -> Formula:
    """Rebuild a node of Python's syntax tree as a `Formula`, refusing all but arithmetic."""
    if depth > MAX_DEPTH:
        raise InputError(f"a formula may nest {MAX_DEPTH} operations deep; simplify this one")

    def operation(name: str, *operands: ast.expr) -> Operation:
        return Operation(name, tuple([_convert(item, variables, depth + 1) for item in operands]))

    match node:
        case ast.Constant(int() | float() as value) if not isinstance(value, bool):
            return float(value) if value < 1e308 else np.inf
        case ast.Name("pi"):
            return np.pi
        case ast.Name(name) if name in variables:
            return name
        case ast.Name(name):
            allowed = ", ".join((*variables, "pi"))
            raise InputError(f"unknown name {excerpt(name)}; a formula here may use {allowed}")
        case ast.UnaryOp(ast.UAdd(), operand):
            return _convert(operand, variables, depth + 1)
        case ast.UnaryOp(ast.USub(), operand):
            return operation("negative", operand)
        case ast.BinOp(left, sign, right) if type(sign) in _OPERATORS:
            return operation(_OPERATORS[type(sign)], left, right)
        case ast.Compare(left, [comparison], [right]) if type(comparison) in _OPERATORS:
            return operation(_OPERATORS[type(comparison)], left, right)
        case ast.Compare():
            raise InputError("compare two things at a time with < or >, as in (0 < x)*(x < 1)")
        case ast.Call(ast.Name(name), arguments, []):
            return operation(_function_name(name, len(arguments)), *arguments)
        case ast.Tuple():
            raise InputError("a comma only separates a function's arguments; write 0.5 for 0,5")
    raise InputError("only numbers, + - * / ^ %, comparisons and functions like sin(x) are allowed")


def _function_name(written: str, argument_count: int) -> str:
    """The canonical name of a function, after checking its number of arguments."""
    name = _ALIASES.get(written.lower(), written.lower())
    if name not in FUNCTIONS:
        raise InputError(f"unknown function {excerpt(written)}; {suggestion(name, FUNCTIONS)}")
    expected = _ARGUMENT_COUNTS.get(name, 1)
    if argument_count != expected:
        raise InputError(f"{written}() takes {expected} argument(s), not {argument_count}")
    return name


def bound(text: str, variables: tuple[str, ...], numbers: Mapping[str, float] | None) -> Formula:
    """Parse a formula in `variables`, and replace each name in `numbers` by its value."""

    def filled(node: Formula) -> Formula:
        if isinstance(node, Operation):
            return Operation(node.name, tuple(map(filled, node.arguments)))
        return (numbers or {}).get(node, node) if isinstance(node, str) else node

    return filled(parse(text, tuple(dict.fromkeys([*variables, *(numbers or ())]))))


def variables_in(formula: Formula) -> set[str]:
    """The names of the variables that a formula uses."""
    if isinstance(formula, Operation):
        return set().union(*[variables_in(argument) for argument in formula.arguments])
    return {formula} if isinstance(formula, str) else set()


def jumps_with(formula: Formula, variables: Collection[str]) -> bool:
    """Whether a formula may jump as one of these variables changes, as a comparison of it does."""
    if not isinstance(formula, Operation):
        return False
    if formula.name in _DISCONTINUOUS and not variables_in(formula).isdisjoint(variables):
        return True
    return any(jumps_with(argument, variables) for argument in formula.arguments)


def evaluate(formula: Formula, values: Mapping[str, Any]) -> Any:
    """Evaluate a formula in float64, given numbers or arrays as the `values` of its variables.

    Overflow and domain errors give inf and NaN, without a warning.
    """

    def value_of(node: Formula) -> Any:
        if isinstance(node, Operation):
            result = _OPERATIONS[node.name](*[value_of(argument) for argument in node.arguments])
        else:
            result = values[node] if isinstance(node, str) else node
        return np.asarray(result, dtype=np.float64)

    with np.errstate(all="ignore"):
        return value_of(formula)
