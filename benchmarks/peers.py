"""Races against exponax and py-pde. Each side takes its cheapest accurate setting."""

import itertools
import math
import tempfile
import warnings
from collections.abc import Callable, Iterable, Iterator
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pde

from benchmarks import exponax_peer
from benchmarks.exponax_peer import CahnHilliard, advance
from benchmarks.harness import EXAMPLE_1, REFERENCE, Row, backend, by_turns, python, shipped_case
from benchmarks.steps import separating, size_name, stepping
from nchlib import Case, RunWarning, simulate
from nchlib.analyses.pfhub import ENERGY_FACTOR, PFHUB_ENERGIES, PFHUB_TIMES
from nchlib.initial.field import initial_field
from nchlib.model.problem import Problem
from nchlib.running.simulation import Simulation
from nchlib.storage.record import MemoryRecord

MOST_ROUNDS = 25
BETAS = (0.0, 0.5, 1.0, 1.5, 2.0)
ETDRK_ORDERS = (2, 4)  # each is also the number of evaluations in a step
LADDER = sorted({round(5 * 1.07**rung) for rung in range(130)})  # numbers of steps

Passes = Callable[[int, np.ndarray], bool]  # is this field right for the snapshot of this index?


class Entry(NamedTuple):
    setting: str
    solve: Callable[[], Any]
    arguments: Any


@np.errstate(all="ignore")  # settings that blow up are tried too
def energy(problem: Problem, field: np.ndarray) -> float:
    interaction = problem.case.epsilon**2 / 2 * field * problem.operators[0](field)
    return problem.grid.integrate(interaction + problem.potential(field)[0])


def exponax_stepper(case: Case, beta: float, dt: float, order: int) -> CahnHilliard:
    L, G = Problem(case).symbols()
    return exponax_peer.stepper(case.epsilon**2 * L, case.mobility * G, beta, dt, order)


def best_exponax(case: Case, passes: Passes, fewest: int = 0) -> Entry:
    """Settings are tried from the fewest evaluations upwards. Steps land on the snapshots."""
    start, spans = initial_field(Problem(case)), np.diff([0, *case.snapshots])
    settings = itertools.product(ETDRK_ORDERS, [n for n in LADDER if n >= fewest], BETAS)
    for order, total, beta in sorted(settings, key=lambda setting: setting[0] * setting[1]):
        field, legs = start, []
        for index, span in enumerate(spans):
            steps = math.ceil(total * span / case.t_end - 1e-9)
            legs.append((exponax_stepper(case, beta, float(span / steps), order), steps))
            if not passes(index, field := advance(legs[-1][0], field, steps)):
                break
        else:
            steps = sum(steps for _, steps in legs)
            setting = f"ETDRK{order}, beta = {beta:g}, {steps:,} steps"
            return Entry(setting, partial(_along, legs, start), (order, beta, steps))
    raise RuntimeError("exponax reached the target at no setting")


def _along(legs: list[tuple[CahnHilliard, int]], field: np.ndarray) -> None:
    for stepper, steps in legs:
        field = advance(stepper, field, steps)


def best_nchlib(ladders: Iterable[Iterable[Case]], passes: Passes) -> Entry:
    """The first case of each ladder that is sound and passes, and of those the fastest."""
    found = {}
    for ladder in ladders:
        for case in ladder:
            with warnings.catch_warnings(action="ignore", category=RunWarning):
                run = simulate(case)
            if run.status == "ok" and all(itertools.starmap(passes, enumerate(run.phi.values))):
                found[case] = run.steps_taken + run.steps_rejected
                break
    seconds = by_turns([partial(simulate, case) for case in found])
    case = list(found)[np.argmin(seconds)]
    tol = f"tol = {case.tol:.1g}, " if case.tol else ""
    setting = f"{case.scheme.upper()}, beta = {case.beta:g}, {tol}{found[case]:,} steps"
    return Entry(setting, _stepping_alone(case), case)


def _step_ladders(case: Case, betas: Iterable[float], most: int) -> list[list[Case]]:
    return [[case.replace(beta=beta, steps=n) for n in LADDER if n <= most] for beta in betas]


def _stepping_alone(case: Case) -> Callable[[], None]:
    """The peers are timed without their set-up, so each round here finds a run ready to step."""
    ready = []
    for _ in range(MOST_ROUNDS + 1):
        simulation = Simulation(case)
        simulation.start()
        ready.append((simulation, MemoryRecord(simulation.problem.grid.shape, len(case.snapshots))))

    def solve() -> None:
        simulation, record = ready.pop()
        simulation.integrate(record, [])

    return solve


def _tolerance_ladders(case: Case, betas: Iterable[float]) -> list[list[Case]]:
    tolerances = [m * 10.0**-e for e in (1, 2, 3, 4, 5) for m in (7, 5, 3, 2, 1)]
    return [[case.replace(beta=beta, tol=tol) for tol in tolerances] for beta in betas]


def _race(work: str, ours: Entry, theirs: Entry, rounds: int = 5) -> Row:
    own, other = by_turns([ours.solve, theirs.solve], rounds)
    detail = f"{own:.3g} s ({ours.setting}) against {other:.3g} s ({theirs.setting})"
    return Row(work, f"{other / own:.2f} times faster", detail)


def steps_against_exponax() -> Iterator[Row]:
    for n, ndim in ((1024, 2), (128, 3)):
        case, count = separating(n, ndim), 20
        stepper, field = exponax_stepper(case, 2.0, 2e-5, 2), initial_field(Problem(case))
        tasks = [
            lambda steps=steps, s=stepper, f=field: advance(s, f, steps) for steps in (count, 0)
        ]
        own, other, ends = by_turns([stepping(case, count), *tasks], rounds=3)
        work = f"A step against exponax's ETDRK2, {size_name(n, ndim)}"
        yield Row(work, f"{(other - ends) / own:.2f} times faster")


def bubbles() -> Iterator[Row]:
    times, energies, *_ = zip(*REFERENCE["bubbles"]["rows"][1:], strict=True)
    case = Case(**REFERENCE["bubbles"]["case"]).replace(snapshots=times, verify=False)
    problem = Problem(case)

    def passes(index: int, field: np.ndarray) -> bool:
        return abs(energy(problem, field) / energies[index] - 1) <= 0.003

    with backend("compiled"):
        ours = best_nchlib(_tolerance_ladders(case, BETAS[3:]), passes)
        yield _race("`bubbles` to 0.3% in energy, warm", ours, best_exponax(case, passes, 1000), 3)


def example_1() -> Iterator[Row]:
    case = EXAMPLE_1.replace(scheme="bdf4", snapshots=1)
    exact, grid = simulate(case.replace(steps=4096)).phi.values[0], Problem(case).grid

    def passes(_: int, field: np.ndarray) -> bool:
        return grid.norm(field - exact) <= 1e-9

    ladders = _step_ladders(case, BETAS[:2], 400)
    with backend("compiled"):
        ours, theirs = best_nchlib(ladders, passes), best_exponax(case, passes)
    yield _race("Example 1 to 1e-9, warm", ours, theirs, MOST_ROUNDS)
    ours = ours._replace(solve=_stepping_alone(ours.arguments))
    yield _race("The same with the NumPy loops of a short run", ours, theirs, MOST_ROUNDS)
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "case.yaml"
        path.write_text(ours.arguments.to_yaml())
        ours = ours._replace(solve=python("-m", "nchlib", "run", path))
        theirs = theirs._replace(solve=python("-m", "benchmarks.exponax_peer", *theirs.arguments))
        yield _race("The same, whole process", ours, theirs, 3)


def _py_pde(case: Case) -> Entry:
    """Explicit Euler just inside its stability limit. Its mobility is 1, so time is stretched."""
    grid = pde.CartesianGrid(case.domain, case.n, periodic=True)
    start = pde.ScalarField(grid, initial_field(Problem(case)))
    steps_per_unit = 90
    solver = pde.EulerSolver(pde.CahnHilliardPDE(case.epsilon**2), backend="numba")
    step = solver.make_stepper(start, 1 / steps_per_unit)

    def solve() -> list[np.ndarray]:
        state, fields = start.copy(), []
        for begin, end in itertools.pairwise([0, *case.snapshots]):
            step(state, case.mobility * begin, case.mobility * end)
            fields.append(state.data.copy())
        return fields

    return Entry(f"Euler, {case.mobility * case.t_end * steps_per_unit:,.0f} steps", solve, None)


def pfhub() -> Iterator[Row]:
    case = shipped_case("pfhub", "boundary-periodic")
    case = case.replace(t_end=100, snapshots=PFHUB_TIMES, verify=False)
    problem, published = Problem(case), PFHUB_ENERGIES["1a"]["MEUMAPPS"]

    def passes(index: int, field: np.ndarray) -> bool:
        return abs(ENERGY_FACTOR * energy(problem, field) / published[index] - 1) <= 0.02

    with backend("compiled"):
        ladders = _tolerance_ladders(case, BETAS[1:3])
        for scheme in ("bdf1", "cn", "bdf2"):
            ladders += _step_ladders(case.replace(scheme=scheme), BETAS, 120)
        ours = best_nchlib(ladders, passes)
        theirs = best_exponax(case, passes)
        yield _race("PFHub 1a to t = 100 within 2%, warm, exponax", ours, theirs, MOST_ROUNDS - 2)
        theirs = _py_pde(case)
        if not all(itertools.starmap(passes, enumerate(theirs.solve()))):
            theirs = theirs._replace(setting=f"{theirs.setting}, not within 2%")
        yield _race("The same, py-pde", ours, theirs, 1)
