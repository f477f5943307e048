"""Measuring the error of a run, by making it again with other steps or on a finer grid."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from nchlib.case.case import Case, steps_to_cover
from nchlib.case.conflicts import SMALLEST_TOL
from nchlib.case.key_types import MAX_COUNT
from nchlib.case.keys import accuracy_drives, starts_from_noise
from nchlib.costs.estimates import LOOSEST_REFERENCE, finer_counts
from nchlib.equation.equation import Equation
from nchlib.errors import percent
from nchlib.registry import schemes
from nchlib.simulation.runner import Outcome, Runner
from nchlib.storage.runfile import upgraded_state
from nchlib.verification.agreement import Gap, at_snapshots, before_snapshots, in_course, of_events

MOST_TOL_FACTOR = 8
LOOSEST_TOL = 0.1
FEWEST_STEPS = 4
MOST_ADDED_STEPS = 8  # times its own, to check a run whose dt was changed on the way
# The error of a stiff run falls no faster than this power of `tol`, whatever the scheme's order.
ORDER_IN_TOL = 0.5
LARGEST_EXTRAPOLATED = 0.3
REFERENCE_MARGIN = 1000


class Measured(NamedTuple):
    errors: Gap
    doubt: str = ""  # if they are too large


def repeated(run: Outcome, **changes: Any) -> Case:
    """The case that ends where the run did, with the same snapshots."""
    case, ending = run.case, {"t_end": run.t, "snapshots": [*run.record.times, run.t]}
    steps = {"dt": None} if case.tol else {"steps": steps_to_cover(run.t, case.dt or 0)}
    solver = {"solver": "cg"} if case.solver == "direct" else {}
    unasked = {"steady_tol": None, "stop_at": None} | ({} if case.events else {"probes": None})
    return case.replace(**ending | steps | solver | unasked | changes)


def _other_steps(run: Outcome) -> Iterator[tuple[Case, float]]:
    """A cheap run with longer steps, then a dear one with shorter: each with its error's ratio."""
    case, comparable = repeated(run), not run.state["steps_changed"]
    order = schemes[case.scheme].order
    if not comparable:  # only steps shorter than all of its own can check it
        finest = min(upgraded_state(run.state)["step_sizes"])
        if not case.tol and run.t / finest > MOST_ADDED_STEPS * run.attributes["steps_taken"]:
            return
        case = case.replace(**{"tol": finest} if case.tol else {"steps": round(run.t / finest)})
    if case.tol:
        factor = min(2 ** (order + 1), MOST_TOL_FACTOR)
        if comparable and case.tol * factor <= LOOSEST_TOL:
            yield case.replace(tol=case.tol * factor), factor**ORDER_IN_TOL
        if (tol := max(case.tol / factor, SMALLEST_TOL["float64"])) < case.tol / 2:
            precision = case.precision if tol >= SMALLEST_TOL[case.precision] else "float64"
            yield case.replace(tol=tol, precision=precision), (tol / case.tol) ** ORDER_IN_TOL
        return
    assert case.steps is not None
    for steps in ((case.steps + 1) // 2, 2 * case.steps):
        if case.steps < steps <= MAX_COUNT or (comparable and FEWEST_STEPS <= steps < case.steps):
            yield case.replace(steps=steps), (case.steps / steps) ** order


def check_steps(case: Case, run: Outcome, runner: Runner) -> Measured | None:
    found = None
    for other, ratio in _other_steps(run):
        check = runner.run_against(run, other, pace=2 if ratio > 1 else 0.5)
        gap, failure = _compare(case, runner.equation, run, check)
        if case.accuracy_of == "energy" and not failure:
            coarse, fine = (check, run) if ratio > 1 else (run, check)
            course = in_course(case, runner.equation, coarse, fine)
            # Longer steps prove something only if they agree all the way.
            parted = ratio > 1 and course.worst > case.accuracy
            gap = course if parted else before_snapshots(course, gap)
        errors = gap.scaled(1 / abs(ratio - 1))
        shift, event = of_events(run, check)
        shift *= max(1, 1 / abs(ratio - 1))
        if not failure and max(gap.worst, errors.worst) <= case.accuracy:
            if shift <= case.accuracy:
                return Measured(errors)
            cure = step_cure(case, run, shift)
            found = Measured(errors, f"{event_doubt(case, shift, event)}. To mend it, {cure}")
            continue
        errors = errors if ratio < 1 else gap
        cause = f"a run with other steps {failure}" if failure else _too_far(case, errors)
        found = Measured(errors, f"{cause}. To mend it, {step_cure(case, run, errors.worst)}")
    return found


def check_scheme(case: Case, run: Outcome, runner: Runner, in_time: Measured) -> Measured:
    """A scheme with a slip in it agrees with itself, so it is held against `implicit` as well."""
    tol = max(min(case.accuracy / REFERENCE_MARGIN, LOOSEST_REFERENCE), SMALLEST_TOL["float64"])
    other = repeated(run, scheme="implicit", tol=tol, steps=None, dt=None, precision="float64")
    gap, failure = _compare(case, runner.equation, run, runner.run_against(run, other))
    if not failure and gap.worst <= case.accuracy:
        return Measured(max(gap, in_time.errors, key=lambda errors: errors.worst))
    cause = failure or f"differs: {_too_far(case, gap)}"
    return Measured(
        gap,
        f"`{case.scheme}` agrees with itself, but a run by `implicit` {cause}. To mend it, look "
        "for a slip in the scheme or its stated order, or take shorter steps",
    )


def check_grid(case: Case, run: Outcome, runner: Runner, spent: float) -> Measured:
    """`spent` is the error that the steps have made already."""
    counts = finer_counts(case)
    cure = f"To mend it, raise n to {' x '.join(map(str, counts))} or more"
    if starts_from_noise(case):
        cure += " (which draws another `random` field)"
    check = runner.run_against(run, repeated(run, n=counts))
    gap, failure = _compare(case, runner.equation, run, check)
    if failure:
        return Measured(gap, f"a run on a finer grid {failure}. {cure}, with shorter steps")
    # The trapezoid rule and rough kernels converge at second order, and nothing is slower.
    errors = gap.scaled(1 / (1 - (runner.equation.geometry.counts[0] / counts[0]) ** 2))
    if errors.worst + spent <= case.accuracy:
        shift, event = of_events(run, check)
        late = f"on a finer grid, {event_doubt(case, shift, event)}. {cure}"
        return Measured(errors, late if shift > case.accuracy else "")
    size = percent(errors.worst) + (f", besides {percent(spent)} from the steps" if spent else "")
    since = errors.parting(case.accuracy - spent)[1]
    cause = f"the grid puts the {case.accuracy_of} off by about {size}, from t = {since:.4g} on"
    return Measured(errors, f"{cause}. {cure}")


def _compare(case: Case, equation: Equation, run: Outcome, check: Outcome) -> tuple[Gap, str]:
    gap = at_snapshots(case, equation, run, check)
    if not check.diverged:
        return gap, ""
    sound = Gap(np.r_[0, gap.times[:-1]], np.r_[0, gap.values[:-1]])
    return sound, f"diverged at t = {check.t:.4g}, so this one cannot be trusted either"


def _too_far(case: Case, errors: Gap) -> str:
    return (
        f"the {case.accuracy_of} is off by about {percent(errors.worst)}, and by more than "
        f"accuracy = {case.accuracy:g} from t = {errors.parting(case.accuracy)[1]:.4g} on"
    )


def event_doubt(case: Case, shift: float, event: str) -> str:
    size = f"moves by {percent(shift)} of its time" if shift < 1 else "comes in one run alone"
    return (
        f"the event `{event}` {size} when the run is checked, against accuracy = {case.accuracy:g}"
    )


def step_cure(case: Case, run: Outcome, error: float = 1.0) -> str:
    first = "run it anew from t = 0, and " if run.state["extensions"] else ""
    if case.precision != "float64":
        first += "set precision: float64, as rounding may be the cause; or "
    if accuracy_drives(case):
        return f"{first}lower `accuracy`, or leave `scheme` at its default"
    key, size = ("tol", case.tol) if case.tol else ("dt", case.dt or 0.0)
    other = "" if schemes[case.scheme].is_adaptive() else "scheme, "
    cure = f"{first}give no {other}dt, steps or tol, so that `accuracy` chooses the steps"
    cure += f"; or lower {key}"
    if run.state["steps_changed"] or not case.accuracy < error < LARGEST_EXTRAPOLATED:
        return cure
    order = ORDER_IN_TOL if case.tol else schemes[case.scheme].order
    return f"{cure} to about {size * (case.accuracy / error / 2) ** (1 / order):.1g}"
