"""A potential that varies in space or time, as the surveys of F see it.

Solvers and checks ask a few things of F that involve no field: its wells, its scale, the range of
F''. A varying potential answers for the worst of its `members`, which are F at a few places and
times. `Equation.potential_at` gives F on the nodes.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from nchlib.case.case import Case
from nchlib.case.coefficients import Varying
from nchlib.case.linear_part import linear_part
from nchlib.case.phases import members_of, wells_of
from nchlib.equation.potentials import Potential
from nchlib.formulas.derivative import with_derivative


@dataclass(frozen=True)
class VaryingPotential(Potential):
    """Stands for F(phi, x, t). Called as a function of phi, it is merely the first member."""

    samples: tuple[Potential, ...] = ()
    # Whether it can move a uniform field. One in t alone cannot, if the flux conserves mass.
    can_push: bool = True

    @property
    def members(self) -> tuple[Potential, ...]:
        """F at the places and times where its coefficients are extreme, and at a few between."""
        return self.samples

    @cached_property
    def _all(self) -> Potential:
        """All members at once. Its results are indexed [member, value of phi]."""
        columns = np.array([member.parameters for member in self.members]).T[:, :, None]
        return self.with_parameters(tuple(columns))

    def curvature_range(self, low: float, high: float) -> tuple[float, float]:
        """The least and the greatest F'' of any member between two values of phi."""
        return self._all.curvature_range(low, high)

    def depth(self, low: float, high: float) -> float:
        """The greatest depth of any member."""
        return max(member.depth(low, high) for member in self.members)

    @cached_property
    def rounding_size(self) -> float:
        """The greatest rounding error of any member, divided by the machine epsilon."""
        return max(member.rounding_size for member in self.members)

    @property
    def resting_values(self) -> tuple[float, ...]:
        """The values at which phi comes to rest, in any member."""
        return tuple(value for member in self.members for value in member.resting_values)

    def push(self, phi: float) -> float:
        """The range of F' over the members, divided by the largest |F''|, up to one unit."""
        slopes = self._all(np.array([phi]))[1]
        if not (self.can_push and (spread := float(np.ptp(slopes))) > 0):
            return 0.0
        return spread / max(self._stiffness, spread / self.scale.unit)

    @cached_property
    def _stiffness(self) -> float:
        return max(map(abs, self.curvature_range(self.scale.at(-0.9), self.scale.at(0.9))))


def make_varying_potential(case: Case, varying: Varying) -> VaryingPotential:
    """The potential of a case whose formula for it has coefficients."""
    formula = varying.formula
    function = with_derivative(formula.core, {}, free=formula.names)
    found = members_of(varying, linear_part(vars(case)).uniform)
    members = [Potential(function, wells, values) for values, wells in found]
    return VaryingPotential(
        function,
        wells_of(vars(case)),
        members[0].parameters,
        by_node=formula.in_space,
        samples=tuple(members),
        can_push=any(formula.in_space) or case.flux == "allen_cahn",
    )
