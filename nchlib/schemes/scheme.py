"""What every time scheme is. Nothing outside a scheme's own file asks for its name."""

import math
from abc import ABC, abstractmethod
from collections.abc import Collection, Iterator, Sequence
from typing import Any, ClassVar, NamedTuple

from nchlib import registry
from nchlib.case.keys import Keys, accuracy_drives, mobility_varies
from nchlib.grid import Array
from nchlib.resumable import Resumable
from nchlib.schemes.polynomials import lagrange, padded
from nchlib.spaces.space import Measures, Prediction, Space

BLOW_UP_FACTOR = 100.0
ENERGY_NOISE = {"float64": 1e-12, "float32": 2e-6}  # of the energy's size


class Fault(NamedTuple):
    """Why a step cannot be kept."""

    kind: str  # for the judge, which chooses a cure by it: "term", "field" or "no step"
    text: str  # for people


class Trial(NamedTuple):
    """A step that lies in the spare level, and may yet be rejected."""

    dt: float
    order: int
    xi: float
    modified_energy: float
    mean: float  # what the mean of phi should be
    prediction: Prediction
    measures: Measures


class Scheme(Resumable, ABC):
    """A subclass gives `order` and `attempt`, and adds to SAVED whatever else it remembers."""

    order: ClassVar[int]
    colour: ClassVar[str] = "#555555"  # in every figure
    pairs: ClassVar[float] = 1.0  # the cost of a step, in transform pairs
    work_fields: ClassVar[int] = 4  # its memory besides the levels
    takes_terms: ClassVar[bool] = False  # whether `attempt` adds `space.source`, the terms' sum
    takes_noise: ClassVar[bool] = True  # whether those terms may be random
    takes_mobility: ClassVar[bool] = False  # one that depends on phi
    solvers: ClassVar[tuple[str, ...]] = ("fft", "cg", "direct")
    levels: ClassVar[int | None] = None  # that a step needs, if not as many as its order
    iterates: ClassVar[bool] = False  # by CG, whatever the solver

    is_trusted: ClassVar[bool] = True  # otherwise one that is checks its runs too
    doubt = ""  # about the scheme itself, which no further run could see; list it in SAVED

    SAVED: tuple[str, ...] = ("energy", "modified_energy", "energy_size", "bound", "means", "gaps")

    def __init__(self, space: Space) -> None:
        self.space, self.equation, self.case = space, space.equation, space.equation.case
        # Not 1 in a run that checks another. Steps whose length owes nothing to `dt` or `tol`
        # must change too, or both runs would make the same error there.
        self.pace = 1.0

    @property
    def backend(self) -> str:
        return self.space.backend

    @property
    def samples(self) -> list[float]:
        """Numbers that change with the scheme's code, where that can change between two calls."""
        return []

    @classmethod
    def is_adaptive(cls) -> bool:
        return issubclass(cls, AdaptiveScheme)

    @classmethod
    def conflicts(cls, case: Keys) -> Iterator[str]:
        """What this scheme does not go with, each as `key: cause; cure`."""
        if (case.tol or accuracy_drives(case)) and not cls.is_adaptive():
            key = "tol" if case.tol else "scheme"
            yield f"{key}: `scheme: {case.scheme}` takes only equal steps; give `dt` or `steps`"
        for term in registry.terms_of(vars(case)):
            if not cls.takes_terms or (term.is_random and not cls.takes_noise):
                cure = "choose another, such as `cn`"
                yield f"{term.key}: `scheme: {case.scheme}` takes none; {cure}"
        if mobility_varies(case) and not cls.takes_mobility:
            yield f"mobility: `scheme: {case.scheme}` needs a constant one; choose another scheme"
        automatic = registry.geometry_kind(vars(case)).solvers[0]
        if (solver := automatic if case.solver == "auto" else case.solver) not in cls.solvers:
            key, value = (
                ("boundary", case.boundary) if case.solver == "auto" else ("solver", solver)
            )
            yield (
                f"{key}: `scheme: {case.scheme}` does not go with `{key}: {value}`; "
                f"choose another scheme, or another {key}"
            )

    @abstractmethod
    def attempt(self, t: float, dt: float, order: int) -> Trial:
        """Step from t into the spare level, at no higher an order than the history allows."""

    def substeps(self, number: int) -> Sequence[float]:
        """The fractions of an equal step that make up the one after step `number`."""
        return (1.0,)

    def settle(self, dt: float) -> bool:
        """Hear that all further steps are whole ones of dt; False asks to hear it again."""
        return True

    def cures(self, causes: Collection[str], hardest: float) -> Iterator[str]:
        """What may mend a run with these faults, besides shorter steps. `hardest` is F''."""
        return iter(())

    def attributes(self) -> dict[str, Any]:
        """For the run file."""
        return {}

    def trial(self, dt: float, field: Array, power: float = 0.0) -> Trial:
        """For a scheme that works out the new field itself. `power` is (source, mu)."""
        mean = self.space.integral(field) / self.equation.geometry.volume
        measures = self.space.load(field)
        if dt and self.equation.conserves_mass:
            mean = self.means[0]
        prediction = Prediction(measures.energy, 0.0, power, 0.0)
        return Trial(dt, self.order if dt else 0, 1.0, measures.energy, mean, prediction, measures)

    def trial_from(
        self, dt: float, order: int, mean: float | None, prediction: Prediction, measures: Measures
    ) -> Trial:
        """For a scheme with no modified energy. With no `mean` to keep, any is right."""
        mean = measures.mass / self.equation.geometry.volume if mean is None else mean
        return Trial(dt, order, 1.0, measures.energy, mean, prediction, measures)

    def start(self, field: Array) -> Trial:
        trial = self.trial(0.0, field)
        self.space.rotate()
        energy, _, low, high, *_ = trial.measures
        self.energy = self.modified_energy = energy
        bulk = self.equation.geometry.volume * self.equation.potential.depth(low, high)
        self.energy_size = max(abs(energy), bulk) or 1.0  # what changes in energy are set against
        self.bound = BLOW_UP_FACTOR * max(1, -low, high) if self.equation.dissipates else math.inf
        self.means: list[float] = [trial.mean] * self.space.depth
        self.gaps: list[float] = []  # the steps between the levels, latest first
        return trial

    def carry_on(self, fields: Sequence[Array]) -> None:
        """Take up a finished run, whose state is restored, from its last fields, latest first."""
        depth = self.space.depth
        for field in reversed(fields[:depth]):
            self.space.load(field)
            self.space.rotate()
        self.gaps = self.gaps[: min(len(fields), depth) - 1]
        self.means = (self.means * depth)[:depth]

    def fault(self, trial: Trial) -> Fault | None:
        """Why a trial cannot be kept, if it cannot."""
        energy, _, low, high, *_ = trial.measures
        if self.equation.driving_terms and not math.isfinite(trial.mean):
            key = self.equation.driving_terms[0].key
            return Fault("term", f"the {key} stopped being finite")
        if not math.isfinite(energy + trial.modified_energy):
            return Fault("field", "values stopped being finite")
        if max(high, -low) > self.bound:
            return Fault("field", f"|phi| blew up past {self.bound:g}")
        return None

    def accept(self, trial: Trial) -> None:
        self.energy, self.modified_energy = trial.measures.energy, trial.modified_energy
        self.means = [trial.mean, *self.means[:-1]]
        self.gaps = [trial.dt, *self.gaps[: self.space.depth - 2]]
        self.space.rotate()

    def field_before(self, back: float) -> Array:
        """The field a time `back` before the latest level, by the polynomial through the levels."""
        ahead = [-sum(self.gaps[:count]) + back for count in range(len(self.gaps) + 1)]
        return self.space.blend(padded(lagrange(ahead), self.space.depth))


class AdaptiveScheme(Scheme):
    """One that can also tell the error of a step, and so goes with `tol`.

    Errors come with the spread of the new field about its mean, both as root mean squares.
    `curvature` is the range of F'' over the field.
    """

    lowest_order: ClassVar[int] = 1  # that of the first step
    most_growth: ClassVar[dict[int, float]]  # of one step over the last, by order
    allowed = 0.0  # about the error that the next step may have; the stepper sets it

    @classmethod
    def likely_steps(cls, tol: float) -> float:
        """For estimates of cost: about what a separating mixture takes."""
        return 2500 * (1e-4 / tol) ** (1 / min(cls.order + 1, 3))

    @abstractmethod
    def error(self, trial: Trial, order: int, curvature: Sequence[float]) -> Sequence[float]:
        """What the trial's error is, or would be at this order."""

    def fastest_rate(self, curvature: Sequence[float]) -> float:
        """A bound on how fast any mode moves."""
        interaction, flux = self.equation.spectrum
        return float((flux * (abs(interaction) + max(map(abs, curvature)))).max())

    def first_step(self, tol: float) -> float:
        """As a share of the time of the fastest mode."""
        return math.sqrt(tol)

    def growth(self, error: float) -> float | None:
        """The next step over this one, from its share of the allowed error; None for the usual."""
        return None

    def longest_stable(self, order: int, curvature: Sequence[float]) -> float:
        return math.inf

    @abstractmethod
    def first_attempt(self, t: float, dt: float) -> tuple[Trial, Sequence[float]]:
        """The first step of a run, with its error."""
