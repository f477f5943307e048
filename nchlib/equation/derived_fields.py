"""The fields that follow from phi, and that `fields` asks to store beside it."""

from collections.abc import Callable

from nchlib.equation.equation import Problem
from nchlib.grid import Array


def energy_density(problem: Problem, phi: Array) -> Array:
    """Its integral is the energy.

    2 phi L phi - L(phi^2) is the integral of J(x - y) (phi(x) - phi(y))^2, and in the local limit
    2 |grad phi|^2. It vanishes in the bulk, where phi L phi alone would be negative in places.
    """
    L, far = problem.operators[0], problem.long_range_operator
    pairs = 2 * phi * L(phi) - L(phi * phi)
    if far:  # its share is ((-Laplacian)^-1 (phi - mean)) (phi - mean)
        mean = problem.grid.integrate(phi) / problem.grid.volume
        pairs += far(phi * phi) - 2 * mean * far(phi)
    return problem.case.epsilon**2 / 4 * pairs + problem.potential(phi)[0]


DERIVED: dict[str, Callable[[Problem, Array], Array]] = {
    "mu": Problem.chemical_potential,
    "energy_density": energy_density,
}
