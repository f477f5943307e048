"""Equal steps. A scheme may cut the first of them into substeps, which are not recorded."""

from collections.abc import Iterator, Sequence

from nchlib.case.case import steps_to_cover
from nchlib.case.times import clock_rounding, elapsed_at
from nchlib.equation.equation import Equation
from nchlib.grid import Array
from nchlib.registry import schemes
from nchlib.schemes.scheme import Trial
from nchlib.stepping.stepper import Diverged, Event, Moment, Snapshot, Stepper

SAME_TIME = 1e-7  # two times count as equal if they are within this fraction of a step


class FixedStepper(Stepper):
    """The stepper of a case that gives `dt` or `steps`, and no `tol`.

    It never shortens a step to meet a snapshot. The scheme supplies the field between two steps.
    """

    SAVED = (*Stepper.SAVED, "origin", "first", "count")

    def __init__(self, equation: Equation) -> None:
        case = equation.case
        assert case.dt is not None and case.steps is not None
        # One more level lets snapshots between steps be interpolated to the order of a step.
        scheme = schemes[case.scheme]
        between = any(not _is_whole(elapsed_at(case, time) / case.dt) for time in case.snapshots)
        super().__init__(equation, max(2, (scheme.levels or scheme.order) + between))
        # `count` equal steps lead from step `first`, at the elapsed time `origin`, to t_end.
        self.origin, self.first, self.count = 0.0, 0, case.steps

    def carry_on(self, fields: Sequence[Array]) -> None:
        """Prepare to extend a run, with equal steps of at most `dt` that end exactly at t_end."""
        super().carry_on(fields)
        assert self.case.dt is not None
        self.origin, self.first = self.elapsed, self.number
        span = self._end.elapsed - self.elapsed
        rounding = clock_rounding(self.case.t_start, self.case.t_end)
        self.count = steps_to_cover(span - 4 * rounding, self.case.dt)
        self.dt = span / self.count

    def events(self) -> Iterator[Event]:
        """Take the remaining equal steps, and yield each one after the snapshots that it passes."""
        scheme, order, last = self.scheme, self.scheme.order, self._end.elapsed
        span, dt = last - self.origin, self.dt
        self.space.expect_steps(self.count)
        pending = self._pending_snapshots()
        repeating, noisy = False, scheme.equation.is_random
        while (done := self.number - self.first + 1) <= self.count:
            end = last if done == self.count else self.origin + span * done / self.count
            if noisy:
                self.space.begin_step(self.number, dt)
            # This is the fast path, for a whole step with no snapshot near.
            if repeating and not (pending and pending[-1].elapsed < end + dt):
                trial = self._keep(scheme.attempt(self.t, dt, order), end)
                iterations = trial.measures.iterations
            elif scheme.is_starting:
                trial = self._keep(scheme.starting_attempt(self.t, dt), end)
                iterations = trial.measures.iterations
                yield from self._due_snapshots(pending, SAME_TIME * dt, self.case.start == "exact")
            else:
                iterations = 0
                fractions = scheme.substeps(self.number)
                for index, fraction in enumerate(fractions, 1):
                    reached = end if index == len(fractions) else self.elapsed + fraction * dt
                    trial = self._keep(scheme.attempt(self.t, fraction * dt, order), reached)
                    iterations += trial.measures.iterations
                    yield from self._due_snapshots(pending, SAME_TIME * fraction * dt)
                repeating = len(fractions) == 1 and scheme.begin_equal_steps(dt)
            self.number += 1
            yield self._step(trial, dt, iterations)

    def _keep(self, trial: Trial, elapsed: float) -> Trial:
        """Accept a trial that ends at `elapsed`. A fault ends the run, as no step is shortened."""
        if fault := self.scheme.fault(trial):
            raise Diverged(fault)
        self.scheme.accept(trial)
        self.elapsed, end = elapsed, self._end
        self.t = end.t if elapsed == end.elapsed else self.case.t_start + elapsed
        return trial

    def _due_snapshots(
        self, pending: list[Moment], slack: float, is_exact: bool = False
    ) -> Iterator[Snapshot]:
        """Yield the snapshots up to now. One within `slack` of now is the latest field itself.

        If the last step `is_exact`, so are those within it, as there are too few levels yet to
        interpolate them to the scheme's order.
        """
        scheme = self.scheme
        while pending and pending[-1].elapsed <= self.elapsed + slack:
            elapsed, time = pending.pop()
            if elapsed < self.elapsed - slack:
                back = self.elapsed - elapsed
                field = scheme.equation.exact(time) if is_exact else scheme.field_before(back)
                yield Snapshot(time, field)
                continue
            if self.elapsed < self._end.elapsed:
                # This gives the step and its snapshot exactly the same time.
                self.elapsed, self.t = elapsed, time
            yield self.snapshot()._replace(time=time)


def _is_whole(steps: float) -> bool:
    return abs(steps - round(steps)) <= SAME_TIME
