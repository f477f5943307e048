"""What the engine needs from a discretisation: stored levels, and the two halves of a step."""

from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np

from nchlib.model.grid import Array
from nchlib.model.problem import Problem
from nchlib.stepping.schemes import Scheme, Weights

HEAP_RESERVE_BYTES = 2**23


class Probe(NamedTuple):
    """Integrals of the extrapolated field."""

    energy: float
    dissipation: float  # M (G mu*, mu*)
    power: float  # (source, mu*)
    peak: float  # max |phi*|


class Measures(NamedTuple):
    """Diagnostics of a new field."""

    energy: float
    mass: float
    low: float
    high: float
    iterations: int = 0
    converged: bool = True


class Space(ABC):
    """Each level is kept twice: as a field, and as an image from which L phi follows for free.

    Levels run from the latest to the oldest. A new one is written over the last, and becomes the
    first by `rotate`.
    """

    fields: list[Array]
    images: list[Array]
    backend: str
    repeating: Scheme | None = None  # a promise that every further step takes this scheme

    def __init__(self, problem: Problem) -> None:
        # Freeing one large array makes glibc keep smaller ones for reuse. Otherwise every
        # temporary goes back to the system, and page faults take most of a NumPy step.
        np.empty(HEAP_RESERVE_BYTES, np.uint8)
        self.problem = problem
        self.grid = problem.grid
        self.epsilon2 = problem.case.epsilon**2
        self.beta = problem.case.beta
        self.mobility = problem.case.mobility

    @abstractmethod
    def load(self, field: Array) -> Measures:
        """Write a given field over the last level."""

    @abstractmethod
    def probe(self, scheme: Scheme, source: Array | None) -> Probe:
        """Extrapolate, and keep what `solve` will need."""

    @abstractmethod
    def solve(self, scheme: Scheme, tau: float, V: float, mean: float) -> Measures:
        """Write the new field over the last level. Its mean is set, so mass cannot drift."""

    @abstractmethod
    def sizes(self, a: Weights, b: Weights, mean: float) -> list[float]:
        """Root mean squares of two combinations of levels, and of the last less its mean."""

    def saved_image(self, level: int) -> Array:
        """An image in the order that checkpoints keep, whatever the layout in memory."""
        return self.images[level]

    def restore_image(self, level: int, saved: Array) -> None:
        self.images[level][...] = saved

    def rotate(self) -> None:
        self.fields.insert(0, self.fields.pop())
        self.images.insert(0, self.images.pop())

    def discard(self) -> None:
        """Clear the last level, where even a zero weight would pick up a NaN."""
        self.fields[-1].fill(0)
        self.images[-1].fill(0)

    def expect(self, steps: int) -> None:  # noqa: B027
        """Hear how long the run is, at least, so as to judge whether compiling pays."""

    def close(self) -> None:  # noqa: B027
        """Let go of threads."""
