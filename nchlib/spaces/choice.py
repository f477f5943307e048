"""Which space a case runs in."""

from nchlib.model.problem import Problem
from nchlib.spaces.nodal import NodalSpace
from nchlib.spaces.space import Space
from nchlib.spaces.spectral import SpectralSpace


def make_space(problem: Problem, depth: int) -> Space:
    return (SpectralSpace if problem.case.solver == "fft" else NodalSpace)(problem, depth)
