"""Measuring a run's error by repeating it with other steps, another scheme or a finer grid.

The estimates are Richardson's: if a second run's error is r times that of the first, then the error
of the first is their difference divided by |r - 1|.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from nchlib.case.case import Case, steps_to_cover
from nchlib.case.conflicts import SMALLEST_TOL
from nchlib.case.key_types import MAX_COUNT
from nchlib.case.keys import accuracy_drives, starts_from_noise
from nchlib.costs.estimates import MAX_REFERENCE_TOL, finer_counts
from nchlib.equation.equation import Equation
from nchlib.errors import percent
from nchlib.registry import schemes
from nchlib.simulation.runner import Outcome, Runner
from nchlib.storage.runfile import upgraded_state
from nchlib.verification.agreement import (
    ErrorCurve,
    energy_difference,
    event_shift,
    snapshot_difference,
    with_recent_maximum,
)

MAX_TOL_FACTOR = 8  # the largest factor by which a check changes `tol`
LOOSEST_TOL = 0.1  # no check has a larger `tol`
MIN_STEPS = 4  # a check with longer steps must still have this many
# A run whose dt changed in an extension is checked only if covering all of it with its shortest dt
# takes at most this many times its own number of steps.
MAX_STEP_RATIO = 8
# The error of a stiff run is taken to fall as this power of `tol`, whatever the scheme's order.
ORDER_IN_TOL = 0.5
MAX_EXTRAPOLATED_ERROR = 0.3  # from a larger error, no better step size can be predicted
REFERENCE_MARGIN = 1000  # `accuracy` over the `tol` of the run that checks a user's scheme


class ErrorEstimate(NamedTuple):
    """The errors that a check has measured, and its objection to them if it has one."""

    errors: ErrorCurve
    doubt: str = ""  # the cause and the cure if the check failed, otherwise empty


def repeat_case(run: Outcome, **changes: Any) -> Case:
    """Return a case that repeats `run` with these changes, up to the time that it reached.

    It has the same snapshots, and does not stop early. It uses `cg` in place of `direct`, which
    would have to factorise another matrix.
    """
    case, ending = run.case, {"t_end": run.t, "snapshots": [*run.record.times, run.t]}
    steps = {"dt": None} if case.tol else {"steps": steps_to_cover(run.t, case.dt or 0)}
    solver = {"solver": "cg"} if case.solver == "direct" else {}
    unasked = {"steady_tol": None, "stop_at": None} | ({} if case.events else {"probes": None})
    return case.replace(**ending | steps | solver | unasked | changes)


def _comparison_cases(run: Outcome) -> Iterator[tuple[Case, float]]:
    """Yield the cases that can check a run: a cheap one with longer steps, then one with shorter.

    Each comes with the expected ratio of its error to the run's.
    """
    case, comparable = repeat_case(run), not run.state["steps_changed"]
    order = schemes[case.scheme].order
    if not comparable:  # an extension changed the steps, so refine the shortest that it had
        finest = min(upgraded_state(run.state)["step_sizes"])
        if not case.tol and run.t / finest > MAX_STEP_RATIO * run.attributes["steps_taken"]:
            return
        case = case.replace(**{"tol": finest} if case.tol else {"steps": round(run.t / finest)})
    if case.tol:
        factor = min(2 ** (order + 1), MAX_TOL_FACTOR)
        if comparable and case.tol * factor <= LOOSEST_TOL:
            yield case.replace(tol=case.tol * factor), factor**ORDER_IN_TOL
        if (tol := max(case.tol / factor, SMALLEST_TOL["float64"])) < case.tol / 2:
            precision = case.precision if tol >= SMALLEST_TOL[case.precision] else "float64"
            yield case.replace(tol=tol, precision=precision), (tol / case.tol) ** ORDER_IN_TOL
        return
    assert case.steps is not None
    for steps in ((case.steps + 1) // 2, 2 * case.steps):
        if case.steps < steps <= MAX_COUNT or (comparable and MIN_STEPS <= steps < case.steps):
            yield case.replace(steps=steps), (case.steps / steps) ** order


def check_steps(case: Case, run: Outcome, runner: Runner) -> ErrorEstimate | None:
    """Estimate a run's error in time, or return None if no other steps can check it.

    The run with shorter steps is made only if the cheaper one with longer steps disagrees.
    """
    found = None
    for other, ratio in _comparison_cases(run):
        check = runner.run_against(run, other, pace=2 if ratio > 1 else 0.5)
        gap, failure = _compare(case, runner.equation, run, check)
        if case.accuracy_of == "energy" and not failure:
            coarse, fine = (check, run) if ratio > 1 else (run, check)
            history = energy_difference(case, runner.equation, coarse, fine)
            # A run with longer steps is evidence only if its energy agrees at every step.
            disagrees = ratio > 1 and history.worst > case.accuracy
            gap = history if disagrees else with_recent_maximum(history, gap)
        errors = gap.scaled(1 / abs(ratio - 1))
        shift, event = event_shift(run, check)
        shift *= max(1, 1 / abs(ratio - 1))
        if not failure and max(gap.worst, errors.worst) <= case.accuracy:
            if shift <= case.accuracy:
                return ErrorEstimate(errors)
            cure = step_cure(case, run, shift)
            found = ErrorEstimate(errors, f"{event_doubt(case, shift, event)}. To mend it, {cure}")
            continue
        errors = errors if ratio < 1 else gap
        cause = f"a run with other steps {failure}" if failure else _describe_error(case, errors)
        found = ErrorEstimate(errors, f"{cause}. To mend it, {step_cure(case, run, errors.worst)}")
    return found


def check_scheme(case: Case, run: Outcome, runner: Runner, in_time: ErrorEstimate) -> ErrorEstimate:
    """Compare a run of a user's scheme with an accurate run of the scheme `implicit`.

    A scheme with a mistake in it can converge to the wrong solution, which `check_steps` would not
    notice. `in_time` is the result of that check.
    """
    tol = max(min(case.accuracy / REFERENCE_MARGIN, MAX_REFERENCE_TOL), SMALLEST_TOL["float64"])
    other = repeat_case(run, scheme="implicit", tol=tol, steps=None, dt=None, precision="float64")
    gap, failure = _compare(case, runner.equation, run, runner.run_against(run, other))
    if not failure and gap.worst <= case.accuracy:
        return ErrorEstimate(max(gap, in_time.errors, key=lambda errors: errors.worst))
    cause = failure or f"differs: {_describe_error(case, gap)}"
    return ErrorEstimate(
        gap,
        f"`{case.scheme}` agrees with itself, but a run by `implicit` {cause}. To mend it, look "
        "for a slip in the scheme or its stated order, or take shorter steps",
    )


def check_grid(case: Case, run: Outcome, runner: Runner, spent: float) -> ErrorEstimate:
    """Estimate a run's error in space by repeating it on a finer grid.

    `spent` is its error in time. The two errors together must be within `accuracy`.
    """
    counts = finer_counts(case)
    cure = f"To mend it, raise n to {' x '.join(map(str, counts))} or more"
    if starts_from_noise(case):
        cure += " (which draws another `random` field)"
    check = runner.run_against(run, repeat_case(run, n=counts))
    gap, failure = _compare(case, runner.equation, run, check)
    if failure:
        return ErrorEstimate(gap, f"a run on a finer grid {failure}. {cure}, with shorter steps")
    # Assume second order, the slowest that occurs: that of the trapezoid rule and of rough kernels.
    errors = gap.scaled(1 / (1 - (runner.equation.geometry.counts[0] / counts[0]) ** 2))
    if errors.worst + spent <= case.accuracy:
        shift, event = event_shift(run, check)
        late = f"on a finer grid, {event_doubt(case, shift, event)}. {cure}"
        return ErrorEstimate(errors, late if shift > case.accuracy else "")
    size = percent(errors.worst) + (f", besides {percent(spent)} from the steps" if spent else "")
    since = errors.first_crossing(case.accuracy - spent)[1]
    cause = f"the grid puts the {case.accuracy_of} off by about {size}, from t = {since:.4g} on"
    return ErrorEstimate(errors, f"{cause}. {cure}")


def _compare(
    case: Case, equation: Equation, run: Outcome, check: Outcome
) -> tuple[ErrorCurve, str]:
    """Return the difference between two runs, and a message if the check diverged, else ""."""
    gap = snapshot_difference(case, equation, run, check)
    if not check.diverged:
        return gap, ""
    sound = ErrorCurve(np.r_[0, gap.times[:-1]], np.r_[0, gap.values[:-1]])
    return sound, f"diverged at t = {check.t:.4g}, so this one cannot be trusted either"


def _describe_error(case: Case, errors: ErrorCurve) -> str:
    """Say how large the error is, and from which time it exceeds `accuracy`."""
    return (
        f"the {case.accuracy_of} is off by about {percent(errors.worst)}, and by more than "
        f"accuracy = {case.accuracy:g} from t = {errors.first_crossing(case.accuracy)[1]:.4g} on"
    )


def event_doubt(case: Case, shift: float, event: str) -> str:
    """Say that an event's time differs between two runs by the fraction `shift`."""
    size = f"moves by {percent(shift)} of its time" if shift < 1 else "comes in one run alone"
    return (
        f"the event `{event}` {size} when the run is checked, against accuracy = {case.accuracy:g}"
    )


def step_cure(case: Case, run: Outcome, error: float = 1.0) -> str:
    """Advise how to reduce a run's error in time.

    If the relative `error` is small enough to extrapolate from, the advice includes the `dt` or
    `tol` that should bring it to half of `accuracy`.
    """
    first = "run it anew from t = 0, and " if run.state["extensions"] else ""
    if case.precision != "float64":
        first += "set precision: float64, as rounding may be the cause; or "
    if accuracy_drives(case):
        return f"{first}lower `accuracy`, or leave `scheme` at its default"
    key, size = ("tol", case.tol) if case.tol else ("dt", case.dt or 0.0)
    other = "" if schemes[case.scheme].is_adaptive() else "scheme, "
    cure = f"{first}give no {other}dt, steps or tol, so that `accuracy` chooses the steps"
    cure += f"; or lower {key}"
    if run.state["steps_changed"] or not case.accuracy < error < MAX_EXTRAPOLATED_ERROR:
        return cure
    order = ORDER_IN_TOL if case.tol else schemes[case.scheme].order
    return f"{cure} to about {size * (case.accuracy / error / 2) ** (1 / order):.1g}"
