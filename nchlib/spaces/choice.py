"""Which space a case runs in."""

from nchlib.case.keys import mobility_varies
from nchlib.equation.equation import Problem
from nchlib.spaces.nodal import NodalSpace
from nchlib.spaces.space import Space
from nchlib.spaces.spectral import SpectralSpace
from nchlib.spaces.variable_mobility import MobileNodal, MobileSpectral


def make_space(problem: Problem, depth: int) -> Space:
    if mobility_varies(problem.case):
        return (MobileSpectral if problem.case.solver == "fft" else MobileNodal)(problem, depth)
    return (SpectralSpace if problem.case.solver == "fft" else NodalSpace)(problem, depth)
