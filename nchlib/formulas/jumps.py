"""Keeping rounding from deciding on which side of a formula's jump a node lies.

The nodes at -0.3 and 0.3 are computed as -0.29999999999999993 and 0.30000000000000004, so
`abs(x) < 0.3` would hold at only one of them. Here the two sides of a comparison count as equal if
they differ by no more than their rounding errors. The jumps of sign, floor, ceil and % are treated
in the same way. So a formula gets the value that exact arithmetic would give it.
"""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from nchlib.formulas.formula import Formula, Operation, evaluate, variables_in

ROUNDING = 2.0**-46  # a generous bound on the relative error of a node, or of one operation
# What each comparison gives if its two sides are equal.
_IF_EQUAL = {"<": 0.0, ">": 0.0, "<=": 1.0, ">=": 1.0, "==": 1.0}
_JUMPS = {*_IF_EQUAL, "sign", "floor", "ceil", "%"}

Uncertain = tuple[Any, Any]  # values, and a bound on their rounding errors


def can_jump(formula: Formula) -> bool:
    """Whether a formula uses a comparison, sign, floor, ceil or %."""
    return isinstance(formula, Operation) and (
        formula.name in _JUMPS or any(map(can_jump, formula.arguments))
    )


def with_settled_jumps(
    formula: Formula, mesh: Mapping[str, Any], domain: Sequence[tuple[float, float]]
) -> Formula:
    """The formula, corrected at the nodes that rounding puts on the wrong side of a jump.

    `mesh` has the nodes' coordinates by name, in the order of the axes of `domain`. The result
    holds arrays for those nodes, so it is valid for this mesh alone. If nothing needs correcting,
    it is the same object as `formula`. Jumps that depend on any other variable, such as t, are left
    as they are.
    """
    axes = zip(mesh.items(), domain, strict=True)
    nodes = {name: (along, ROUNDING * max(map(abs, ends))) for (name, along), ends in axes}
    with np.errstate(all="ignore"):
        settled = _settled(formula, nodes)
        if settled is formula or not variables_in(formula) <= nodes.keys():
            return settled
        # A formula that is given in pieces but is continuous keeps even its last bits.
        (old, old_error), (new, new_error) = _bounded(formula, nodes), _bounded(settled, nodes)
        return formula if (np.abs(new - old) <= old_error + new_error).all() else settled


def _settled(node: Formula, nodes: Mapping[str, Uncertain]) -> Formula:
    """Correct each jump within a part of a formula, from the innermost outwards."""
    if not isinstance(node, Operation):
        return node
    arguments = tuple([_settled(argument, nodes) for argument in node.arguments])
    if any(new is not old for new, old in zip(arguments, node.arguments, strict=True)):
        node = Operation(node.name, arguments)
    if node.name not in _JUMPS or not set() < variables_in(node) <= nodes.keys():
        return node
    operands = [_bounded(argument, nodes) for argument in arguments]
    is_on_jump, exact = _on_jump(node.name, operands)
    is_wrong = is_on_jump & (_apply(node.name, [value for value, _ in operands]) != exact)
    return Operation("where", (is_wrong, exact, node)) if is_wrong.any() else node


def _on_jump(name: str, operands: list[Uncertain]) -> tuple[Any, Any]:
    """Where an operation's arguments lie on its jump within rounding, and its value there."""
    (a, a_error), (b, b_error) = operands[0], operands[-1]
    if name in _IF_EQUAL:
        return np.abs(a - b) <= a_error + b_error, _IF_EQUAL[name]
    if name == "sign":
        return np.abs(a) <= a_error, 0.0
    if name == "%":
        periods = np.round(a / b)
        return np.abs(a - periods * b) <= a_error + np.abs(periods) * b_error, 0.0
    return np.abs(a - np.round(a)) <= a_error, np.round(a)


def _bounded(node: Formula, nodes: Mapping[str, Uncertain]) -> Uncertain:
    """The values of a part of a formula, with a bound on their rounding errors."""
    if not isinstance(node, Operation):
        return nodes[node] if isinstance(node, str) else (np.asarray(node, np.float64), 0.0)
    values, errors = zip(*[_bounded(argument, nodes) for argument in node.arguments], strict=True)
    result = _apply(node.name, values)
    total = ROUNDING * np.abs(result)
    for place, error in enumerate(errors):
        if not np.any(error):
            continue
        # An argument's effect is measured between one and two errors away from it, on either side.
        # A jump or a pole at the argument itself, as of arctan2 at the origin, then adds nothing.
        far_below, below, above, far_above = (
            _apply(node.name, [*values[:place], values[place] + k * error, *values[place + 1 :]])
            for k in (-2, -1, 1, 2)
        )
        effect = np.fmax(np.abs(far_below - below), np.abs(far_above - above))
        total = total + np.where(np.isfinite(effect), effect, 0.0)
    return result, np.where(np.isfinite(total), total, 0.0)


def _apply(name: str, values: Sequence[Any]) -> Any:
    """One operation of a formula, applied to numbers or arrays."""
    return evaluate(Operation(name, tuple(values)), {})
