"""What accuracy costs: the implicit scheme against its rivals, the checks, and the indicator."""

import math
import time
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from benchmarks.harness import REFERENCE, Row, backend, by_turns, shipped_case
from benchmarks.steps import separating, size_name, stepping, turn_length
from nchlib import Case, RunWarning, simulate
from nchlib.equation.equation import Equation
from nchlib.initial.field import initial_field

TARGET = 1e-5
BISECTIONS = 3
FAR_BEHIND = 25  # times our own time; the search for a rival's best goes no further

# From an effort, which is roughly a number of steps, to a description and a task giving snapshots.
Family = Callable[[float], tuple[str, Callable[[], Any]]]


class Found(NamedTuple):
    seconds: float
    setting: str
    solve: Callable[[], Any]


def _cheapest(families: list[Family], exact: np.ndarray, first: float) -> Found:
    """Double each family's effort until it passes or falls behind the best, and then bisect."""
    best = Found(math.inf, "", list)
    for family in families:
        failing, passing, bisections = first / 2, math.inf, 0
        while bisections < BISECTIONS:
            effort = 2 * failing if passing == math.inf else math.sqrt(failing * passing)
            bisections += passing < math.inf
            (setting, solve), start = family(effort), time.process_time()
            fields = solve()
            seconds = time.process_time() - start
            if len(fields) == len(exact) and _error(fields, exact) <= TARGET:
                passing, best = effort, min(best, Found(seconds, setting, solve))
            elif seconds > best.seconds:
                break
            else:
                failing = effort
    return best


def _fails_in(family: Family, exact: np.ndarray, seconds: float) -> tuple[float, str]:
    """The time and setting of a run of about this length that still fails; 0 if it passes."""
    effort = 1000.0
    for _ in range(2):
        (setting, solve), start = family(effort), time.process_time()
        fields, taken = solve(), time.process_time() - start
        effort *= seconds / taken
    return (0.0 if _error(fields, exact) <= TARGET else taken), setting


@np.errstate(all="ignore")
def _error(fields: Any, exact: np.ndarray) -> float:
    return float(np.max([(a - b).std() / b.std() for a, b in zip(fields, exact, strict=True)]))


def _ours(case: Case, scheme: str, beta: float, steps: Callable[[float], dict]) -> Family:
    def family(effort: float) -> tuple[str, Callable[[], Any]]:
        ((key, value),) = (chosen := steps(effort)).items()
        variant = case.replace(scheme=scheme, beta=beta, **chosen)
        stabilised = "" if scheme == "implicit" else f"beta = {beta:g}, "
        return f"{scheme}, {stabilised}{key} = {value:.3g}", lambda: simulate(variant).phi.values

    return family


def _exponax(case: Case, beta: float) -> Family:
    from benchmarks.exponax_peer import advance
    from benchmarks.peers import exponax_stepper

    start, spans = initial_field(Equation(case)), np.diff([0, *case.snapshots])

    def family(effort: float) -> tuple[str, Callable[[], Any]]:
        counts = [math.ceil(effort * span / case.t_end) for span in spans]
        legs = [exponax_stepper(case, beta, s / n, 4) for s, n in zip(spans, counts, strict=True)]
        advance(legs[0], start, 1)  # compiles

        def solve() -> list[np.ndarray]:
            fields = [start]
            for leg, count in zip(legs, counts, strict=True):
                fields.append(advance(leg, fields[-1], count))
            return fields[1:]

        return f"ETDRK4, beta = {beta:g}, {sum(counts):,} steps", solve

    return family


def _race(name: str, case: Case) -> Iterator[Row]:
    case = case.replace(snapshots=case.snapshots[1:], verify=False)
    exact = simulate(case.replace(scheme="implicit", tol=1e-11)).phi.values
    own = _ours(case, "implicit", 2, lambda effort: {"tol": 1e-4 * (250 / effort) ** 6})
    own_best = _cheapest([own], exact, 250)
    adaptive = partial(_ours, case, steps=lambda effort: {"tol": 1e-5 * (4000 / effort) ** 3})
    equal = partial(_ours, case, steps=lambda effort: {"steps": round(effort)})
    esi_sav = [adaptive(s, beta) for s in ("bdf4", "bdf3", "bdf2") for beta in (2, 1.5, 1)]
    esi_sav += [equal(s, beta) for s in ("bdf4", "bdf3", "bdf2") for beta in (2, 1.5)]
    rivals = {"ESI-SAV": esi_sav, "exponax": [_exponax(case, beta) for beta in (1, 0.5, 2)]}
    for rival, families in rivals.items():
        work = f"{name} to 1e-5: `implicit`, {rival}"
        if rival == "exponax":
            (ours,) = by_turns([own_best.solve], rounds=3)
            theirs, setting = min(_fails_in(each, exact, FAR_BEHIND * ours) for each in families)
            if theirs:
                detail = f"{ours:.3g} s; it still fails in {theirs:.3g} s ({setting})"
                yield Row(work, f"over {math.floor(theirs / ours)} times faster", detail)
                continue
        best = _cheapest(families, exact, 2000)
        ours, theirs = by_turns([own_best.solve, best.solve], rounds=3)
        detail = f"{ours:.3g} s ({own_best.setting}) against {theirs:.3g} s ({best.setting})"
        yield Row(work, f"{theirs / ours:.1f} times faster", detail)


def implicit() -> Iterator[Row]:
    with backend("compiled"), warnings.catch_warnings(action="ignore", category=RunWarning):
        yield from _race("`bubbles`", Case(**REFERENCE["bubbles"]["case"]))
        yield from _race("PFHub 1a, t = 1000", shipped_case("pfhub", "boundary-periodic"))


def indicator() -> Iterator[Row]:
    for n, ndim in ((32, 2), (100, 2), (256, 2), (1024, 2), (128, 3)):
        count, case = 8 * math.ceil(turn_length(n, ndim) / 8), separating(n, ndim)
        tasks = [stepping(case, count, watched=watched) for watched in (["judge"], None)]
        without, whole = by_turns(tasks, rounds=21)
        yield Row(f"The indicator, {size_name(n, ndim)}", f"{whole / without - 1:.1%} of a step")


def check_in_space() -> Iterator[Row]:
    """What `verify: auto` adds to good runs whose steps `accuracy` chooses, and `n: auto` too."""
    mixture = Case(epsilon=0.02, initial="random", t_end=1)
    cases = {
        "Example 1": Case(epsilon="sqrt(0.1)", initial="0.8*sin(pi*x)*sin(pi*y)", t_end=0.05),
        "Example 2": shipped_case("bubbles", "run"),
        "Example 3 to t = 1": mixture,
        "A shrinking circle": shipped_case("circles", "radius-0.5"),
        "A mixture in 1D": shipped_case("line", "potential-double_well"),
        "Flory-Huggins in 1D": shipped_case("line", "potential-flory_huggins"),
    }
    for name, case in cases.items():
        tasks = [partial(simulate, case.replace(verify=verify)) for verify in (True, "auto")]
        in_time, both = by_turns(tasks, rounds=3)
        yield Row(f"{name}, checked in space too", f"{both / in_time:.2f} times")
    chosen = mixture.replace(n="auto")
    tasks = [partial(simulate, case) for case in (mixture.replace(verify=True), chosen)]
    given, searched = by_turns(tasks, rounds=3)
    yield Row("Example 3 to t = 1 with `n: auto`", f"{searched / given:.1f} times n = 100")
