"""A `source` whose formula uses phi, which makes it a reaction.

The parts of the formula without phi are its coefficients. They are evaluated apart from the rest,
and only once unless they use t. What remains is a function of phi and the coefficients at one node,
which is differentiated and compiled as a potential is.
"""

from collections.abc import Iterator

import numpy as np

from nchlib.case.key_types import REACTION_VARIABLES
from nchlib.equation.coefficients import coefficient
from nchlib.equation.equation import Equation
from nchlib.equation.term import NodeByNode, Term
from nchlib.formulas.derivative import with_derivative
from nchlib.formulas.formula import Formula, evaluate, variables_in
from nchlib.formulas.hoisting import Hoisted, hoisted
from nchlib.grid import Array
from nchlib.transforms.multipliers import Operator

# The reaction's dependence on space and time is looked at for these values of phi, in units of half
# the distance between the phases. They avoid 0 and the phases, where many reactions vanish.
TYPICAL_PHI = (0.7, -0.4)


class Reaction(Term):
    """A source that the user writes as a formula in phi, x, y, z and t."""

    pairs, work_fields = 1.0, 5
    _split: tuple[Hoisted, NodeByNode] | None = None

    def _formula(self, equation: Equation) -> Formula:
        return equation.formula(self.value, REACTION_VARIABLES)

    def _parts(self, equation: Equation) -> tuple[Hoisted, NodeByNode]:
        """The formula with a name in place of each coefficient, and its function."""
        if self._split is None:
            formula = hoisted(self._formula(equation))
            samplers = [coefficient(each, equation.sampler) for each in formula.coefficients]
            function = with_derivative(formula.core, {}, free=formula.names, key=self.key)
            at_nodes = NodeByNode(function, lambda t: tuple([each(t) for each in samplers]))
            self._split = formula, at_nodes
        return self._split

    def node_by_node(self, equation: Equation) -> NodeByNode:
        """The reaction as a function of one node's values."""
        return self._parts(equation)[1]

    def rate(self, equation: Equation, phi: Array, t: float) -> Array:
        """The formula's values at the nodes."""
        formula, at_nodes = self._parts(equation)
        return formula.value(phi, at_nodes.coefficients(t))

    def linearised(self, equation: Equation, phi: Array, t: float) -> Operator:
        """Multiplication by the exact derivative of the formula."""
        function, coefficients = self.node_by_node(equation)
        with np.errstate(all="ignore"):
            slope = function(phi, coefficients(t))[1]
        # A node without a derivative, as where sqrt(phi) vanishes, is stepped explicitly.
        slope = np.where(np.isfinite(slope), slope, 0.0)
        return lambda direction: slope * direction

    def changes_in_time(self, equation: Equation) -> bool:
        """Whether the formula uses t."""
        return "t" in variables_in(self._formula(equation))

    def given_fields(self, equation: Equation, t: float) -> Iterator[Array]:
        """The reaction of uniform fields."""
        for phi in map(equation.potential.wells.span.at, TYPICAL_PHI):
            yield self.rate(equation, np.full(equation.geometry.local.shape, phi), t)

    def sample_in_time(self, equation: Equation, nodes: Array, times: Array) -> Array:
        """The reaction at a few nodes and many times, with a typical phi at each node."""
        phi = equation.potential.wells.span.at(np.resize(TYPICAL_PHI, len(nodes)))
        known = equation.geometry.mesh_at(nodes) | {"phi": phi, "t": times[:, None]}
        # The formula may be undefined for a phi that the run never has.
        rates = np.nan_to_num(evaluate(self._formula(equation), known), posinf=0, neginf=0)
        return np.broadcast_to(rates, (len(times), len(nodes)))
