"""Equal steps, with a start of full order.

A multistep scheme has no history at first. Climbing through the orders at the full step would
leave an error of second order, so the first steps are cut into substeps that start tiny and
double. Each substep is an ordinary ESI-SAV step: the start keeps the energy law, and resolves
the fast transient of a rough initial field. Crank-Nicolson starts as in the paper.
"""

import math
from collections.abc import Iterator, Sequence

from nchlib.case.model import steps_to_cover
from nchlib.model.costs import ORDERS
from nchlib.model.grid import Array
from nchlib.model.problem import Problem
from nchlib.stepping import schemes
from nchlib.stepping.engine import Diverged, Trial
from nchlib.stepping.stepper import Event, Snapshot, Stepper

# The first substep, as a share of dt, is short enough for the order and for the fastest mode.
FIRST_SUBSTEP = {"bdf2": 2.0**-2, "bdf3": 2.0**-7, "bdf4": 2.0**-12}
SHORTEST_SUBSTEP = 2.0**-20
# Substeps double after this many. Any sooner, and the stiff modes of a noisy field ring.
PATIENCE = {"bdf2": 3, "bdf3": 3, "bdf4": 2}
SAME_TIME = 1e-7  # in steps


def first_substep(problem: Problem, dt: float) -> float:
    if problem.case.scheme not in FIRST_SUBSTEP:
        return 1.0
    interaction, flux = problem.spectrum
    stiffness = dt * float((flux * (interaction + problem.case.beta)).max())
    resolving = max(0.25 / max(stiffness, 1.0), SHORTEST_SUBSTEP)
    return min(FIRST_SUBSTEP[problem.case.scheme], resolving)


def substeps(number: int, first: float, patience: int) -> list[float]:
    """The fractions of dt that make up the step that follows step `number`."""
    if number >= patience:
        return [1.0]
    fractions: list[float] = []
    while (elapsed := number + sum(fractions)) < number + 1:
        fractions.append(2.0 ** math.floor(math.log2(max(elapsed / patience, first))))
    return fractions


class FixedStepper(Stepper):
    SAVED = (*Stepper.SAVED, "origin", "first", "count")

    def __init__(self, problem: Problem) -> None:
        case = problem.case
        assert case.dt is not None and case.steps is not None
        self._order = ORDERS[case.scheme]
        self._start = first_substep(problem, case.dt), PATIENCE.get(case.scheme, 0)
        # One more level lets snapshots between steps be interpolated to the order of a step.
        between = any(not _is_whole(time / case.dt) for time in case.snapshots)
        super().__init__(problem, max(2, self._order + between))
        # `count` equal steps lead from step `first`, at time `origin`, to t_end.
        self.origin, self.first, self.count = 0.0, 0, case.steps

    def carry_on(self, fields: Sequence[Array]) -> None:
        super().carry_on(fields)
        assert self.case.dt is not None
        self.origin, self.first = self.t, self.number
        self.count = steps_to_cover(self.case.t_end - self.t, self.case.dt)
        self.dt = (self.case.t_end - self.t) / self.count

    def events(self) -> Iterator[Event]:
        engine, order, t_end = self.engine, self._order, self.case.t_end
        span, dt = t_end - self.origin, self.dt
        engine.space.expect(self.count)
        pending = self._pending_snapshots()
        uniform = None
        while (done := self.number - self.first + 1) <= self.count:
            end = t_end if done == self.count else self.origin + span * done / self.count
            if uniform is not None and not (pending and pending[-1] < end + dt):
                trial = self._keep(engine.attempt_with(uniform, self.t, dt), end)
                iterations = trial.measures.iterations
            else:
                iterations = 0
                fractions = substeps(self.number, *self._start)
                for index, fraction in enumerate(fractions, 1):
                    reached = end if index == len(fractions) else self.t + fraction * dt
                    trial = self._keep(engine.attempt(self.t, fraction * dt, order), reached)
                    iterations += trial.measures.iterations
                    yield from self._due_snapshots(pending, SAME_TIME * fraction * dt)
                uniform = engine.space.repeating = self._uniform_scheme(dt)
            self.number += 1
            yield self._step(trial, dt, iterations)

    def _keep(self, trial: Trial, t: float) -> Trial:
        if fault := self.engine.fault(trial):
            raise Diverged(fault)
        self.engine.accept(trial)
        self.t = t
        return trial

    def _due_snapshots(self, pending: list[float], slack: float) -> Iterator[Snapshot]:
        while pending and pending[-1] <= self.t + slack:
            time = pending.pop()
            if time < self.t - slack:
                yield Snapshot(time, self.engine.field_before(self.t - time))
                continue
            if self.t < self.case.t_end:
                self.t = time  # so that the two time axes of a run agree to the last bit
            yield self.snapshot()._replace(time=time)

    def _uniform_scheme(self, dt: float) -> schemes.Scheme | None:
        """The coefficients of every further step, once the history is evenly spaced."""
        gaps, depth = self.engine.state.gaps, self.engine.depth
        if gaps[: self._order - 1] != [dt] * (self._order - 1):
            return None
        if self.case.scheme == "cn":
            return schemes.crank_nicolson(dt, gaps, depth)
        return schemes.bdf(self._order, dt, gaps, depth)


def _is_whole(steps: float) -> bool:
    return abs(steps - round(steps)) <= SAME_TIME
