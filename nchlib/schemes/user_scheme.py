"""Users' schemes: a function that makes one step, with all else that a scheme needs around it."""

import copy
import json
import math
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any, ClassVar

import numpy as np

from nchlib.clock import untimed
from nchlib.equation.equation import Equation
from nchlib.errors import InputError, excerpt, percent
from nchlib.grid import Array
from nchlib.registry import new_name, schemes
from nchlib.schemes.scheme import AdaptiveScheme, Scheme, Trial
from nchlib.schemes.user_equation import Guarded, UserEquation, bare, guarded
from nchlib.spaces.choice import make_space
from nchlib.spaces.space import Space
from nchlib.spaces.spectral import SpectralSpace

StepFunction = Callable[[UserEquation, Array, float], Array]

# A user's name wins over any that a later release builds in.
RESERVED = """
    bdf1 bdf2 bdf3 bdf4 cn implicit semi_implicit1 semi_implicit2 convex_splitting sav_cn
    etdrk2 etdrk4
"""
COLOURS = ("#e7298a", "#1f3a93", "#8a8a00", "#ff7f50", "#a070ff", "#005a4a")
MOST_LEVELS = 8
SAMPLE_NODES = 8


def register_scheme(name: str, step: StepFunction, order: int, levels: int = 1) -> None:
    """Make `scheme=name` advance by `step(eq, phi, dt)`, which returns the next field.

    `eq` has the equation's operators: L, G, F, dF, d2F, mu, source, rate, solve, apply, integral,
    extremes and energy. With `levels` above 1, `eq.earlier` holds the others, `dt` apart, and
    nchlib makes the first steps. A scheme of one level also goes with `tol` and `accuracy`.

    >>> def euler(eq, phi, dt):
    ...     return phi + eq.solve(dt * eq.rate(phi, eq.t), dt, eq.beta)
    >>> register_scheme("euler", euler, order=1)
    """
    name = new_name("scheme", name, RESERVED.split(), step)
    for key, value in (("order", order), ("levels", levels)):
        if not isinstance(value, int | np.integer) or not 1 <= value <= MOST_LEVELS:
            raise InputError(f"scheme {excerpt(name)}: {key} must be from 1 to {MOST_LEVELS}")
    order, levels = int(order), int(levels)
    place = [*schemes.own, name].index(name)
    declared = {
        "function": staticmethod(step),
        "order": order,
        "used_levels": levels,
        "levels": 2 if levels == 1 else max(levels, order),  # enough to interpolate snapshots
        "colour": COLOURS[place % len(COLOURS)],
        "pairs": 12.0 * (order if levels == 1 else 1),  # a guess, for NumPy's pace
        "work_fields": 12 + 2 * order,
        "lowest_order": order,
        "most_growth": {order: 3.0},
    }
    schemes.own[name] = type(name, (OneStepUserScheme if levels == 1 else UserScheme,), declared)


class UserScheme(Scheme):
    SAVED = (*Scheme.SAVED, "memory", "doubt")

    function: ClassVar[StepFunction]
    used_levels: ClassVar[int]
    takes_terms = takes_mobility = True  # or the first step says otherwise
    solvers, is_trusted = ("fft",), False

    def __init__(self, space: Space) -> None:
        super().__init__(space)
        assert isinstance(space, SpectralSpace)
        self._used: set[str] = set()
        self.eq = UserEquation(space, self._used)
        self._is_shared = space.geometry.ranks.size > 1
        self.memory: dict[str, Any] = {}

    @property
    def backend(self) -> str:
        return self.space.backend.replace("numba", "numpy")

    def start(self, field: Array) -> Trial:
        def step(dt: float, fields: list[Array]) -> Array:
            return self.call_step(0.0, dt, fields, {})

        with untimed(), np.errstate(all="ignore"):
            self.doubt = consistency_doubt(self.equation, self.eq, step, self.used_levels)
        self.space.pairs = 0.0
        return super().start(field)

    def attempt(self, t: float, dt: float, order: int) -> Trial:
        gaps, wanted = self.gaps[: self.used_levels - 1], self.used_levels - 1
        self._next_memory = copy.deepcopy(self.memory)
        if len(gaps) == wanted and all(math.isclose(gap, dt, rel_tol=1e-9) for gap in gaps):
            fields = [self.space.field(level) for level in range(self.used_levels)]
            return self._trial(t, dt, self.call_step(t, dt, fields, self._next_memory))
        return self._trial(t, dt, self._extrapolated(t, dt))

    def call_step(self, t: float, dt: float, fields: list[Array], memory: dict[str, Any]) -> Array:
        """`memory` is brought up to date."""
        eq = self.eq
        phi, *eq.earlier = (field.copy() for field in fields)  # which it may write into
        eq.t, eq.memory = t, memory
        self._used.clear()
        given: Any = Guarded(eq) if self._is_shared else eq
        new = bare(type(self).function(given, guarded(phi) if self._is_shared else phi, dt))
        if np.shape(new) != phi.shape or np.asarray(new).dtype.kind != "f":
            found = f"an array of {new.dtype} {new.shape}" if hasattr(new, "shape") else None
            raise self._fault(f"must return the real, new field, not {found or excerpt(new)}")
        if self.equation.terms and "terms" not in self._used:
            raise self._fault("leaves out the source or noise; add eq.source(t), or use eq.rate")
        if self.equation.flux.mobility_varies and "mobility" not in self._used:
            raise self._fault("leaves out that the mobility varies; use eq.G(mu, phi) or eq.rate")
        kept = self._as_saved(eq.memory)
        memory.clear()
        memory.update(kept)
        return np.asarray(new)

    def _as_saved(self, memory: dict[str, Any]) -> dict[str, Any]:
        """So that a resumed run goes on from the very same values."""

        def number(value: Any) -> Any:
            if np.ndim(value) or not hasattr(value, "item"):
                raise self._fault("may keep only numbers in eq.memory; fields are in eq.earlier")
            return value.item()

        return json.loads(json.dumps(memory, default=number)) if memory else {}

    def _fault(self, cause: str) -> InputError:
        return InputError(f"scheme: `{self.case.scheme}` {cause}")

    def _extrapolated(self, t: float, dt: float) -> Array:
        """A step that needs no history: semi-implicit Euler, extrapolated to one order more."""
        eq, row = self.eq, list[Array]()
        for count in range(1, self.order + 2):
            phi, h = self.space.field(), dt / count
            for done in range(count):
                phi = phi + eq.solve(h * eq.rate(phi, t + done * h), h, eq.beta)
            above, row = row, [phi]
            for back, earlier in enumerate(above, 1):
                row.append(row[-1] + (row[-1] - earlier) * (count - back) / back)
        return row[-1]

    def _trial(self, t: float, dt: float, new: Array) -> Trial:
        power = 0.0
        if (source := self.equation.added_rate(new, t + dt, with_noise=False)) is not None:
            power = self.space.integral(source * self.eq.mu(new))
        trial = self.trial(dt, new, power)
        modified = self._next_memory.get("modified_energy", trial.modified_energy)
        return trial._replace(modified_energy=float(modified))

    def accept(self, trial: Trial) -> None:
        super().accept(trial)
        self._last_memory, self.memory = self.memory, self._next_memory

    @cached_property
    def samples(self) -> list[float]:
        """Two steps on a tiny grid."""
        try:
            case = self.case.replace(n=SAMPLE_NODES, probes=None, events=None, stop_at=None)
            small = type(self)(make_space(Equation(case), 2))
            phi = np.sin(np.arange(small.space.field().size)).reshape(small.space.field().shape) / 2
            fields = [phi * (1 - level / 100) for level in range(self.used_levels)]
            for _ in range(2):
                dt = case.dt or case.t_end / 1000
                fields = [small.call_step(0.0, dt, fields, small.memory), *fields[:-1]]
        except Exception:  # it may be written for one grid alone
            return []
        return [float(np.sum(fields[0] ** 2)), float(np.sum(fields[0] * phi))]


class OneStepUserScheme(UserScheme, AdaptiveScheme):
    """With `tol`, a step is made as two halves, whose error a whole one beside them shows."""

    def attempt(self, t: float, dt: float, order: int) -> Trial:
        self._began = t
        if not self.case.tol:
            return super().attempt(t, dt, order)
        whole = self.call_step(t, dt, [self.space.field()], copy.deepcopy(self.memory))
        new, self._next_memory = self.space.field(), copy.deepcopy(self.memory)
        for start in (t, t + dt / 2):
            new = self.call_step(start, dt / 2, [new], self._next_memory)
        self._gap = math.sqrt(
            self.space.integral((new - whole) ** 2) / self.equation.geometry.volume
        )
        return self._trial(t, dt, new)

    def field_before(self, back: float) -> Array:
        """By a shorter step of its own."""
        memory = copy.deepcopy(self._last_memory)
        return self.call_step(self._began, self.gaps[0] - back, [self.space.field(1)], memory)

    def error(self, trial: Trial, order: int, curvature: Sequence[float]) -> Sequence[float]:
        return self._gap / (2**self.order - 1), self.space.spread(trial.mean)

    def first_attempt(self, t: float, dt: float) -> tuple[Trial, Sequence[float]]:
        return (trial := self.attempt(t, dt, self.order)), self.error(trial, self.order, ())


# MERGED
# Does a scheme solve this equation at all?
#
# One with a slip in it may converge, to the solution of another equation, and runs with other steps
# would then agree with it. But as its step shrinks, it does not move at this equation's rate.

TOLERANCES = {"float64": 1e-4, "float32": 3e-2}
DECADES = 9  # of steps, down from the time of the fastest mode


def consistency_doubt(
    equation: Equation, eq: UserEquation, step: Callable[[float, list[Array]], Array], levels: int
) -> str:
    """`step` takes dt and the levels, latest first."""
    phi = _waves(equation)
    rate = eq.rate(phi, 0.0)
    interaction, flux = equation.spectrum
    curvature = max(map(abs, equation.potential.curvature_range(-0.8, 0.8)))
    fastest = float((flux * (abs(interaction) + curvature)).max())
    size, least = eq.integral(rate * rate), math.inf
    if not (size > 0 and fastest > 0):
        return ""
    for decade in range(1, DECADES):
        dt = 0.1**decade / fastest
        gap = (step(dt, [phi - level * dt * rate for level in range(levels)]) - phi) / dt - rate
        least = min(least, math.sqrt(eq.integral(gap * gap) / size))
        if least < TOLERANCES[equation.case.precision]:
            return ""
    return (
        f"`scheme: {equation.case.scheme}` solves another equation: however short its step, it "
        f"moves a test field at a rate that is off by {percent(min(least, 10))} or more. To mend "
        "it, check its signs and factors against eq.rate."
    )


def _waves(equation: Equation) -> Array:
    """About as wide as an interface, and high enough for every term to count."""
    grid, total = equation.geometry, np.zeros(equation.geometry.local.shape)
    axes = zip(grid.mesh.values(), grid.domain, grid.counts, strict=True)
    for nodes, (low, high), count in axes:
        waves = max(1, min(count // 8, round((high - low) / (10 * equation.case.epsilon))))
        total += np.cos(2 * np.pi * waves * (nodes - low) / (high - low))
    return 0.1 + 0.7 * total / grid.ndim
