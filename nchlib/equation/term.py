"""What every term is: an addition to phi_t, beside the gradient flow.

A new term is one file in nchlib/terms. The schemes, the judge and the estimates of cost learn all
that they need from the attributes below, through the `Equation`.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

from nchlib.case.keys import Keys
from nchlib.grid import Array

if TYPE_CHECKING:
    from nchlib.equation.equation import Equation

RELATIVE_INCREMENT = 2.0**-26  # of phi in a forward difference: the root of the rounding error


class Term(ABC):
    """A subclass gives `rate`, and is registered by `@registry.terms.add("key")`.

    A case has the term if it sets the key of that name, or has a parameter of that name, to
    anything but 0. Each default below is the one that is safe for any term.

    A term is made whenever a case is validated, so its constructor must do no real work.
    """

    conserves_mass = False  # whether its integral vanishes, at least where the flux conserves mass
    depends_on_phi = True  # if not, `rate` gets None for phi, and a step is cheaper
    is_random = False  # if so, the energy is not judged, and checks use the same random numbers
    # Whether the rate is a given function of space and time, which `n: auto` can then resolve.
    is_given_field = False
    pairs = 3.0  # the time that `rate` takes, in pairs of a forward and an inverse transform
    work_fields = 4  # the memory that it takes, in fields

    def __init__(self, key: str, value: Any) -> None:
        self.key, self.value = key, value  # the key's name, and what the case has set it to

    @abstractmethod
    def rate(self, equation: "Equation", phi: Any, t: float) -> Array | None:
        """The addition to phi_t at each of this rank's nodes. It must not write into `phi`."""

    def derivative(self, equation: "Equation", phi: Array, t: float, direction: Array) -> Any:
        """The change of `rate` per unit change of phi along `direction`, for implicit schemes.

        By default this is a forward difference, which is accurate enough for Newton's method.
        """
        size, length = (max(map(abs, equation.geometry.extremes(f))) for f in (phi, direction))
        if not 0 < length < math.inf:
            return direction
        step = RELATIVE_INCREMENT * max(size, equation.potential.scale.unit) / length
        moved: Any = self.rate(equation, phi + step * direction, t)
        return (moved - self.rate(equation, phi, t)) / step

    def changes_in_time(self, equation: "Equation") -> bool:
        """Whether the rate depends on t itself. If so, a run takes 200 adaptive steps or more."""
        return True

    def begin_step(self, equation: "Equation", number: int, dt: float) -> int:
        """Prepare a random term for the step of this number. Return the transform pairs used."""
        return 0

    def fluctuation(self, equation: "Equation", dt: float) -> float:
        """The root mean square of what a random term adds to phi within one step of length dt."""
        return 0.0

    def sample_in_time(self, equation: "Equation", nodes: Array, times: Array) -> Array | None:
        """The rate as [time, node] at a few nodes, numbered as by `ravel`, if that is cheap.

        With it, a run can tell whether the term has changed unseen between two steps.
        """
        return None

    def conflicts(self, case: Keys) -> Iterator[str]:
        """What this term does not go with, each in the form `key: cause; cure`."""
        if case.steady_tol is not None:
            yield (
                f"steady_tol: with `{self.key}`, a level energy does not mean a steady state; "
                "remove one"
            )

    def require_valid_start(self, equation: "Equation", phi: Array) -> None:
        """Raise an `InputError` if the rate is not finite at the start."""
        if (rate := self.rate(equation, phi, t := equation.case.t_start)) is not None:
            equation.require_finite(rate, self.key, f"its value at t = {t:g}")
