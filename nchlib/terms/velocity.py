"""The key `velocity`: a given flow v that carries the mixture, which adds -div(v phi) to phi_t.

The product v phi is taken at the nodes. The geometry's divergence lets nothing through a wall, so
the mass is conserved whatever v is.
"""

import math
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from nchlib import registry
from nchlib.case.key_types import SOURCE_VARIABLES
from nchlib.case.warning_names import named
from nchlib.equation.coefficients import coefficient
from nchlib.equation.equation import Equation
from nchlib.equation.term import Term
from nchlib.formulas.formula import Formula, evaluate, variables_in
from nchlib.geometry.geometry import Geometry
from nchlib.geometry.links import open_links, shifted
from nchlib.grid import Array
from nchlib.transforms.multipliers import Operator

# `sample_in_time` looks at the flow along this direction, to which no likely flow is perpendicular.
OBLIQUE = (1.0, 0.83, 0.71)
SURVEYED_TIMES = 9  # a flow that changes is searched for its greatest speeds at this many times
BLOCKED_SHARE = 0.05  # of the greatest speed, beyond which a flow into a wall draws a warning


@registry.terms.add("velocity")
class Advection(Term):
    """Transport by a velocity that has a formula in x, y, z and t for each axis."""

    conserves_mass = True
    pairs, work_fields, transform_pairs = 3.0, 8, 1
    _samplers: list[Callable[[float], Any]] | None = None

    def _formulas(self, equation: Equation) -> list[Formula]:
        return [equation.formula(text, SOURCE_VARIABLES) for text in self.value]

    def _velocity(self, equation: Equation, t: float) -> list[Any]:
        """Each component at the nodes, or as one number if it is uniform."""
        if self._samplers is None:
            formulas = self._formulas(equation)
            self._samplers = [coefficient(each, equation.sampler) for each in formulas]
        return [sample(t) for sample in self._samplers]

    def rate(self, equation: Equation, phi: Array, t: float) -> Array:
        """-div(v phi)."""
        return self.linearised(equation, phi, t)(phi)

    def linearised(self, equation: Equation, phi: Array, t: float) -> Operator:
        """The term itself, since it is linear in phi."""
        velocity, divergence = self._velocity(equation, t), equation.geometry.divergence
        return lambda field: -divergence([component * field for component in velocity])

    def changes_in_time(self, equation: Equation) -> bool:
        """Whether any component uses t."""
        return any("t" in variables_in(each) for each in self._formulas(equation))

    def given_fields(self, equation: Equation, t: float) -> Iterator[Array]:
        """The components of the velocity."""
        for component in self._velocity(equation, t):
            yield component + np.zeros(equation.geometry.local.shape)

    def sample_in_time(self, equation: Equation, nodes: Array, times: Array) -> Array:
        """Roughly how fast the flow would change phi within an interface at these nodes."""
        known = equation.geometry.mesh_at(nodes) | {"t": times[:, None]}
        parts = zip(OBLIQUE, self._formulas(equation), strict=False)
        speed = sum(share * evaluate(formula, known) for share, formula in parts)
        slope = equation.potential.wells.span.unit / equation.case.epsilon
        return np.broadcast_to(speed * slope, (len(times), len(nodes)))

    def _surveyed_times(self, equation: Equation) -> Array:
        count = SURVEYED_TIMES if self.changes_in_time(equation) else 1
        return np.linspace(equation.case.t_start, equation.case.t_end, count)

    def explicit_limit(self, equation: Equation) -> float:
        """The time in which the fastest flow turns the phase of the shortest wave by one radian."""
        geometry, fastest = equation.geometry, 0.0
        for t in self._surveyed_times(equation):
            along = zip(self.given_fields(equation, t), geometry.spacings, strict=True)
            turning = np.asarray(sum(abs(component) * math.pi / h for component, h in along))
            fastest = max(fastest, geometry.extremes(turning)[1])
        return 1 / fastest if 0 < fastest < math.inf else math.inf

    def warnings(self, equation: Equation) -> Iterator[str]:
        """Warn of a flow into a wall. The steps of a curved wall stand in the way of any flow."""
        case, geometry = equation.case, equation.geometry
        if geometry.inside is None and geometry.boundary == "periodic":
            return
        for t in self._surveyed_times(equation):
            velocity = [geometry.restricted(v, 0.0) for v in self.given_fields(equation, t)]
            fastest = max(geometry.extremes(abs(v))[1] for v in velocity)
            blocked = max(_blocked_speed(geometry, *each) for each in enumerate(velocity))
            if blocked > BLOCKED_SHARE * fastest:
                cure = "let its component across the wall vanish there"
                if case.region is not None and geometry.ndim > 1:
                    cure += ", and all of it on a curved wall, which is a staircase of nodes"
                yield named(
                    "flow_into_wall",
                    f"velocity: runs into a wall at a speed of {blocked:.2g} or more, so the "
                    f"mixture piles up there, even in a uniform phase; {cure}",
                )
                return

    def require_valid_start(self, equation: Equation, phi: Array) -> None:
        """Raise an `InputError` if a component is not finite at the start."""
        t = equation.case.t_start
        for axis, field in zip(equation.geometry.axes, self.given_fields(equation, t), strict=True):
            equation.require_finite(field, self.key, f"its {axis} component at t = {t:g}")


def _blocked_speed(geometry: Geometry, axis: int, component: Array) -> float:
    """The greatest speed into a wall along this axis that its gradient cannot bring to 0 there.

    The wall lies up to a cell from the last node, so a flow that vanishes on it is not 0 there.
    """
    variation, is_at_wall = np.zeros(component.shape), np.zeros(component.shape, bool)
    for along in range(geometry.ndim):
        is_open = open_links(geometry, along, geometry.inside) + np.zeros(component.shape, bool)
        change = is_open * abs(shifted(geometry, component, along, 1) - component)
        variation += np.maximum(change, shifted(geometry, change, along, -1))
        if along == axis:
            is_at_wall = ~(is_open & shifted(geometry, is_open, along, -1))
    return geometry.extremes(is_at_wall * (abs(component) - 2 * variation))[1]
