"""Going from a case's first run to the result that is stored, with a verdict on its accuracy.

A run is `verified` if further runs show its error to be within `accuracy`. It is `doubtful` if they
show a larger error, or if an indicator that needs no further run finds a fault. Otherwise it is
`unchecked`.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from nchlib.case.case import Case
from nchlib.case.keys import accuracy_drives
from nchlib.case.warning_names import name_of
from nchlib.costs.estimates import LARGEST_CHECKED, is_checked
from nchlib.equation.equation import Equation
from nchlib.errors import percent, warn
from nchlib.grid import Array
from nchlib.observers.drag import drag_doubt
from nchlib.registry import schemes
from nchlib.simulation.runner import Outcome, Runner
from nchlib.storage.layout import case_attributes
from nchlib.verification.checks import (
    ErrorEstimate,
    check_grid,
    check_scheme,
    check_steps,
    step_cure,
)
from nchlib.verification.pulses import pulse_doubt
from nchlib.verification.tightening import tighten, with_tolerance

Attributes = dict[str, Any]  # the global attributes of a run file


class Result(NamedTuple):
    """The run to store, with its file's attributes and its measured errors."""

    run: Outcome
    attributes: Attributes
    errors: dict[str, Array]  # `time_error`, `space_error` and `exact_error` at the snapshots


def first_case(case: Case) -> Case:
    """Return the case of the first run, which has a `tol` if `accuracy` chooses the steps."""
    return with_tolerance(case) if accuracy_drives(case) else case


def assess(case: Case, run: Outcome, runner: Runner, earlier: Attributes | None = None) -> Result:
    """Make any further runs that are needed to check the first, and give the accuracy verdict.

    If `accuracy` chooses the steps, the result may hold one of those further runs instead of `run`.
    When a run is being extended, `earlier` holds the attributes of its existing file.
    """
    run, measured = _measure(case, run, runner)
    doubts = [f"{each.doubt}." for each in measured.values() if each.doubt]
    if doubt := run.state["stepper"]["engine"].get("doubt"):
        doubts, measured = [doubt], {}
    # Two runs with the same fault agree, so if an indicator finds one, the measured errors are
    # discarded.
    if (
        not doubts
        and not run.diverged
        and (doubt := _indicator_doubt(case, run, runner, bool(measured)))
    ):
        doubts, measured = [doubt], {}
    if earlier and not (measured or doubts) and earlier["accuracy_status"] == "doubtful":
        doubts = [earlier["accuracy_reason"]]
    exact = _exact_errors(run, runner.equation) if case.exact is not None else None
    if exact is not None and measured and not doubts and (doubt := _exact_doubt(case, run, *exact)):
        doubts, measured = [doubt], {}
    others = [each for each in runner.costs if each is not run.attributes]
    before = earlier or {"check_pairs": 0, "check_seconds": 0.0}
    attributes = {
        **case_attributes(case),
        **run.attributes,
        "warnings": "\n".join(runner.warnings),
        "accuracy_status": "doubtful" if doubts else "verified" if measured else "unchecked",
        "accuracy_reason": " ".join(doubts)
        if doubts or measured
        else _why_unchecked(case, run, runner),
        "estimated_error": sum([each.errors.worst for each in measured.values()] or [math.nan]),
        "check_pairs": before["check_pairs"] + sum(each["transform_pairs"] for each in others),
        "check_seconds": before["check_seconds"] + sum(each["cpu_seconds"] for each in others),
        "wall_seconds": sum(each["wall_seconds"] for each in runner.costs),
    }
    errors = {name: each.errors.at(run.record.times) for name, each in measured.items()}
    if exact is not None:
        errors["exact_error"] = exact[0]
    return Result(run, attributes, errors)


def _exact_errors(run: Outcome, equation: Equation) -> tuple[Array, float]:
    """Return the L2 distance to `exact` at each snapshot, and the largest L2 norm of `exact`."""
    norm, exact = equation.geometry.norm, enumerate(map(equation.exact, run.record.times))
    gaps, sizes = np.array([(norm(run.record.field(i) - phi), norm(phi)) for i, phi in exact]).T
    return gaps, float(sizes.max())


def _exact_doubt(case: Case, run: Outcome, gaps: Array, size: float) -> str:
    """Return a doubt if a manufactured solution is missed by over twice `accuracy`, else "".

    The true error is known in that case, so it overrides the estimate from other runs.
    """
    asked = case.source == "manufactured" and case.initial == "exact" and not case.initial_noise
    if not (asked and case.accuracy_of == "field" and gaps.max() > 2 * case.accuracy * size > 0):
        return ""
    return (
        f"the field is off `exact` by {percent(gaps.max() / size)} at t = "
        f"{run.record.times[gaps.argmax()]:.4g}. To mend it, make `exact` continuous in t, since "
        f"no source makes a jump; or {step_cure(case, run)}."
    )


def _measure(case: Case, run: Outcome, runner: Runner) -> tuple[Outcome, dict[str, ErrorEstimate]]:
    """Make the checks that `verify` asks for. Return the run to store and its errors by name."""
    steps, in_time = run.attributes["steps_taken"] + run.attributes["steps_rejected"], None
    if accuracy_drives(case):
        if case.verify:
            run, in_time = tighten(case, run, runner)
    elif not run.diverged and is_checked(runner.equation, case.verify, steps):
        in_time = check_steps(case, run, runner)
    if in_time is None or run.diverged:
        return run, {}
    if not (in_time.doubt or schemes[case.scheme].is_trusted):
        in_time = check_scheme(case, run, runner, in_time)
    if case.verify != "grid":
        return run, {"time_error": in_time}
    in_space = check_grid(case, run, runner, 0.0 if in_time.doubt else in_time.errors.worst)
    return run, {"time_error": in_time, "space_error": in_space}


def _indicator_doubt(case: Case, run: Outcome, runner: Runner, measured: bool) -> str:
    """Return a doubt from the indicators that need no further run, or "" if they find none.

    They look at the energy lost in each step, and at changes of the source between steps.
    `measured` says whether other runs have checked this one, so that only a large mismatch in
    the energy lost still counts.
    """
    if drag := run.state.get("drag"):
        kind = "gross" if measured or case.accuracy_of != "field" else "slight"
        if cause := drag_doubt(drag, kind, case.accuracy):
            return f"{cause}. To mend it, {step_cure(case, run)}."
    if runner.equation.depends_on_time:
        t, low, high = run.record.series("t", "phi_min", "phi_max")
        if cause := pulse_doubt(runner.equation, t, high - low, case.accuracy):
            cure = "lower dt" if case.steps else "put snapshots where it changes"
            return f"{cause}. To mend it, {cure}."
    return ""


def _why_unchecked(case: Case, run: Outcome, runner: Runner) -> str:
    """Return the `accuracy_reason` of a run whose error was not measured."""
    if run.diverged:
        return "the run diverged"
    if runner.equation.is_random:
        interaction, flux = runner.equation.spectrum
        stiffness = float(case.dt * (flux * (interaction + case.beta)).max())
        return (
            "a run with other steps would draw other noise. Its statistics are right in modes "
            f"whose rate times dt is small, and for the fastest that is {stiffness:.2g}"
        )
    if not case.verify:
        return "verify is false"
    if run.state["steps_changed"] and case.steps:
        return "its dt changed too much on the way for a run of equal steps to check it"
    if case.verify != "auto" or accuracy_drives(case):
        return "no shorter steps are left to check it by"
    return f"nodes times steps pass {LARGEST_CHECKED:.0e}; set `verify: true` to check it even so"


def warn_if_in_doubt(attributes: Attributes) -> None:
    """Issue a `RunWarning` if a run's status is not `ok`, and another if it is `doubtful`."""
    if attributes["status"] != "ok":
        warn(f"{attributes['status']}: {attributes['status_reason']}")
    is_accepted = name_of(attributes["accuracy_reason"]) in str(attributes.get("accept")).split()
    if attributes["accuracy_status"] == "doubtful" and not is_accepted:
        warn(f"doubtful: {attributes['accuracy_reason']}")
