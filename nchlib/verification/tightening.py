"""Delivering an accuracy: run with a tighter tolerance, until two runs agree."""

import math

from nchlib.case.case import Case
from nchlib.case.conflicts import SMALLEST_TOL
from nchlib.case.values import tidy
from nchlib.errors import percent
from nchlib.registry import schemes
from nchlib.simulation.runner import Outcome, Runner
from nchlib.verification.agreement import Gap, at_snapshots, in_course, of_events
from nchlib.verification.checks import ORDER_IN_TOL, Measured, event_doubt, repeated

LOOSEST_TOL = 1e-4  # beyond it, slow motion is lost among the errors of a step
RUNG, LONGEST_LEAP = 10, 1000  # by which the tolerance falls from run to run
ERROR_PER_GAP = 1 / (RUNG**ORDER_IN_TOL - 1)
MOST_RUNS = 5
# All runs together may take this many times the transforms of the first, or some tens of seconds.
MOST_EFFORT, FREE_NODE_PAIRS, OVERHEAD_IN_NODES = 30, 2e9, 4000


def with_tolerance(case: Case, tol: float | None = None) -> Case:
    """By default the first to try, or without `verify` the likeliest to be stored."""
    tol = tol or min(LOOSEST_TOL, case.accuracy / RUNG) / (1 if case.verify else RUNG)
    tol = max(tidy(tol, 2), SMALLEST_TOL[case.precision])
    return case.replace(tol=tol, scheme=case.scheme, accuracy=case.accuracy)


def tighten(case: Case, run: Outcome, runner: Runner) -> tuple[Outcome, Measured | None]:
    """The run to store, and its errors."""
    equation, order = runner.equation, schemes[case.scheme].order

    def gaps(coarse: Outcome, fine: Outcome, *as_made: Outcome) -> tuple[Gap, Gap, float]:
        gap, course = (
            at_snapshots(case, equation, *as_made),
            in_course(case, equation, coarse, fine),
        )
        shift = of_events(coarse, fine)[0]
        failed = coarse.diverged or fine.diverged
        return gap, course, math.inf if failed else max(gap.worst, course.worst, shift)

    if run.state["extensions"] and not run.diverged:  # keep it, if a cheaper one agrees
        check = runner.run_against(run, repeated(run, tol=RUNG * _tol(run)), pace=2)
        gap, _, apart = gaps(check, run, run, check)
        if apart <= case.accuracy:
            return run, Measured(gap.scaled(ERROR_PER_GAP))
        case = case.replace(snapshots=[*case.snapshots, *run.record.times])
    free = FREE_NODE_PAIRS / (equation.geometry.size + OVERHEAD_IN_NODES)
    measured, leap, left = None, float(RUNG), max(MOST_EFFORT * _pairs(run), free) - _pairs(run)
    for count in range(2, MOST_RUNS + 1):
        affordable = (max(left, 0) / _pairs(run)) ** min(order + 1, 4)
        leap = min(leap, _tol(run) / SMALLEST_TOL[case.precision], affordable)
        if leap < 0.9 * RUNG:
            break
        tighter = with_tolerance(case, _tol(run) / leap)
        coarse, run = run, runner.run_against(run, tighter, True, pace=0.5 ** (count - 1))
        left -= _pairs(run)
        if coarse.diverged and run.diverged:
            break
        gap, course, apart = gaps(coarse, run, coarse, run)
        if case.accuracy < apart < math.inf and coarse.t != run.t and course.worst <= case.accuracy:
            # They stopped at different times, and even a field that is called steady may creep.
            check = runner.run_against(
                run, repeated(run, tol=_tol(coarse)), pace=0.5 ** (count - 2)
            )
            gap, course, apart = gaps(check, run, run, check)
        if apart <= case.accuracy:
            return run, Measured(gap.scaled(ERROR_PER_GAP))
        measured = Measured(
            gap, _shortfall(case, gap, course, of_events(coarse, run), count, _tol(run))
        )
        # The next run can agree with this one only if this one is good enough. If not, leap.
        excess = min(apart, 1) / leap ** (order / (order + 1)) / case.accuracy
        leap = RUNG if excess < 1 else min(RUNG * excess ** (1 + 1 / order), LONGEST_LEAP)
    return run, measured


def _tol(run: Outcome) -> float:
    return run.attributes["step_tolerance"]


def _pairs(run: Outcome) -> int:
    return max(run.attributes["transform_pairs"], 1)


def _shortfall(
    case: Case, gap: Gap, course: Gap, events: tuple[float, str], runs: int, tol: float
) -> str:
    parts = {f"the {case.accuracy_of} at the snapshots": gap, "the energy's course": course}
    found = [
        f"{name} holds up to t = {each.parting(case.accuracy)[0]:.4g}, and then the last two "
        f"differ by up to {percent(each.worst)}"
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
