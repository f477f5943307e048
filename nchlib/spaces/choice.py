"""Which space an equation is solved in."""

from nchlib.equation.equation import Equation
from nchlib.spaces.nodal import NodalSpace
from nchlib.spaces.region import RegionSpace
from nchlib.spaces.space import Space
from nchlib.spaces.spectral import SpectralSpace
from nchlib.spaces.variable_mobility import VariableMobilitySpace


def make_space(equation: Equation, depth: int) -> Space:
    """A space with room for `depth` time levels, for the case's solver."""
    if equation.geometry.inside is not None:
        return RegionSpace(equation, depth)
    if equation.case.solver != "fft":
        return NodalSpace(equation, depth)
    kind = VariableMobilitySpace if equation.flux.mobility_varies else SpectralSpace
    return kind(equation, depth)
