"""Meeting a requested `accuracy`, by tightening the step tolerance until two runs agree."""

import math

from nchlib.case.case import Case
from nchlib.case.conflicts import SMALLEST_TOL
from nchlib.case.values import tidy
from nchlib.errors import percent
from nchlib.registry import schemes
from nchlib.simulation.runner import Outcome, Runner
from nchlib.verification.agreement import (
    ErrorCurve,
    energy_difference,
    event_shift,
    snapshot_difference,
)
from nchlib.verification.checks import ORDER_IN_TOL, ErrorEstimate, event_doubt, repeat_case

LOOSEST_TOL = 1e-4  # with a larger tolerance, slow motion is lost in the error of each step
TOL_FACTOR = 10  # the usual factor by which the tolerance falls from one run to the next
MAX_TOL_FACTOR = 1000  # the largest such factor
# Richardson's estimate of the finer run's error, as a fraction of the two runs' difference.
ERROR_PER_DIFFERENCE = 1 / (TOL_FACTOR**ORDER_IN_TOL - 1)
MAX_RUNS = 5  # the first run included
# All runs together may take MAX_EFFORT times the transform pairs of the first, or FREE_NODE_PAIRS
# nodes times pairs (some tens of seconds) if that is more.
MAX_EFFORT = 30
FREE_NODE_PAIRS = 2e9
OVERHEAD_IN_NODES = 4000  # the fixed cost of a transform pair, as a number of nodes


def with_tolerance(case: Case, tol: float | None = None) -> Case:
    """Return the case with a step tolerance, rounded to two digits and within its precision.

    By default this is the tolerance of the first run. With `verify: false` there is only one run,
    so it gets the tolerance of the second, which is the one that is usually stored.
    """
    tol = tol or min(LOOSEST_TOL, case.accuracy / TOL_FACTOR) / (1 if case.verify else TOL_FACTOR)
    tol = max(tidy(tol, 2), SMALLEST_TOL[case.precision])
    return case.replace(tol=tol, scheme=case.scheme, accuracy=case.accuracy)


def tighten(case: Case, run: Outcome, runner: Runner) -> tuple[Outcome, ErrorEstimate | None]:
    """Repeat a run with ever smaller tolerances, until two in a row agree to `accuracy`.

    Returns the run to store and its estimated errors. These carry a doubt if the limit on runs or
    effort was reached first, and are None if no two runs could be compared.
    """
    equation, order = runner.equation, schemes[case.scheme].order

    def gaps(
        coarse: Outcome, fine: Outcome, *as_made: Outcome
    ) -> tuple[ErrorCurve, ErrorCurve, float]:
        """Return the differences at the snapshots and in the energy, and the largest of all.

        The largest includes the shifts of events. `as_made` is the same two runs, in the order in
        which they were made.
        """
        gap, history = (
            snapshot_difference(case, equation, *as_made),
            energy_difference(case, equation, coarse, fine),
        )
        shift = event_shift(coarse, fine)[0]
        failed = coarse.diverged or fine.diverged
        return gap, history, math.inf if failed else max(gap.worst, history.worst, shift)

    # An extended run is kept if a cheaper run agrees with it, to avoid starting again from t = 0.
    if run.state["extensions"] and not run.diverged:
        check = runner.run_against(run, repeat_case(run, tol=TOL_FACTOR * _tol(run)), pace=2)
        gap, _, largest = gaps(check, run, run, check)
        if largest <= case.accuracy:
            return run, ErrorEstimate(gap.scaled(ERROR_PER_DIFFERENCE))
        case = case.replace(snapshots=[*case.snapshots, *run.record.times])
    free = FREE_NODE_PAIRS / (equation.geometry.size + OVERHEAD_IN_NODES)
    pairs_left = max(MAX_EFFORT * _pairs(run), free) - _pairs(run)
    measured, reduction = None, float(TOL_FACTOR)
    for count in range(2, MAX_RUNS + 1):
        # The cost is taken to grow as tol^(-1/(order + 1)), and at least as fast as tol^(-1/4).
        affordable = (max(pairs_left, 0) / _pairs(run)) ** min(order + 1, 4)
        reduction = min(reduction, _tol(run) / SMALLEST_TOL[case.precision], affordable)
        if reduction < 0.9 * TOL_FACTOR:
            break
        tighter = with_tolerance(case, _tol(run) / reduction)
        coarse, run = run, runner.run_against(run, tighter, True, pace=0.5 ** (count - 1))
        pairs_left -= _pairs(run)
        if coarse.diverged and run.diverged:
            break
        gap, history, largest = gaps(coarse, run, coarse, run)
        if (
            case.accuracy < largest < math.inf
            and coarse.t != run.t
            and history.worst <= case.accuracy
        ):
            # The runs stopped at different times, and even a steady field may still drift. So
            # repeat the coarser one up to the time at which the finer one stopped.
            check = runner.run_against(
                run, repeat_case(run, tol=_tol(coarse)), pace=0.5 ** (count - 2)
            )
            gap, history, largest = gaps(check, run, run, check)
        if largest <= case.accuracy:
            return run, ErrorEstimate(gap.scaled(ERROR_PER_DIFFERENCE))
        measured = ErrorEstimate(
            gap,
            _describe_disagreement(case, gap, history, event_shift(coarse, run), count, _tol(run)),
        )
        # The next run can agree with this one only if this one is accurate enough. If its estimated
        # error says otherwise, reduce the tolerance by more than the usual factor.
        excess = min(largest, 1) / reduction ** (order / (order + 1)) / case.accuracy
        reduction = (
            TOL_FACTOR
            if excess < 1
            else min(TOL_FACTOR * excess ** (1 + 1 / order), MAX_TOL_FACTOR)
        )
    return run, measured


def _tol(run: Outcome) -> float:
    return run.attributes["step_tolerance"]


def _pairs(run: Outcome) -> int:
    """Return a run's cost in transform pairs, at least 1 so that it can be a divisor."""
    return max(run.attributes["transform_pairs"], 1)


def _describe_disagreement(
    case: Case,
    gap: ErrorCurve,
    history: ErrorCurve,
    events: tuple[float, str],
    runs: int,
    tol: float,
) -> str:
    """Say how the last two runs disagree, up to which time they agree, and what to change."""
    parts = {f"the {case.accuracy_of} at the snapshots": gap, "the energy's course": history}
    found = [
        f"{name} holds up to t = {each.first_crossing(case.accuracy)[0]:.4g}, and then the last "
        f"two differ by up to {percent(each.worst)}"
        for name, each in parts.items()
        if each.worst > case.accuracy
    ]
    if events[0] > case.accuracy:
        found.append(event_doubt(case, *events))
    cures = ["end the run sooner", "allow a larger `accuracy`"]
    if case.accuracy_of == "field":
        cures += ["for statistics, as of coarsening, set `accuracy_of: energy`"]
    if len(gap.times) < 3:
        cures += ["add snapshots, to see how long it holds"]
    if case.precision != "float64":
        cures.insert(0, "set precision: float64")
    return (
        f"{runs} runs, down to tol = {tol:g}, do not agree to accuracy = {case.accuracy:g}: "
        f"{'; '.join(found) or 'one of the last two diverged'}. To mend it, {', or '.join(cures)}"
    )
