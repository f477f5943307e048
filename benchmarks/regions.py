"""What a region costs, beside the whole box that holds it."""

from collections.abc import Iterator
from functools import partial
from typing import Any

from benchmarks.harness import Row, backend, by_turns
from nchlib import Case, simulate

DISC = "hypot(x, y) < 0.95"
SEEDS = range(3)  # each has its own events, so the steps of one run can differ by a third


def _disc_beside_box(name: str, n: int, **keys: Any) -> Row:
    epsilon = 5 / n
    box = Case(epsilon=epsilon, n=n, initial="random", t_end=200 * epsilon**2, verify=True, **keys)
    runs: dict[str | None, list[Any]] = {}

    def solve(region: str | None) -> None:
        runs[region] = [simulate(box.replace(region=region, seed=seed)) for seed in SEEDS]

    with backend("compiled"):
        in_box, in_disc = by_turns(
            [partial(solve, None), partial(solve, DISC)], rounds=3 if n < 200 else 1
        )
    assert all(run.accuracy_status == "verified" for each in runs.values() for run in each)

    def ratio(*names: str) -> float:
        sums = {key: sum(run.attrs[name] for run in runs[key] for name in names) for key in runs}
        return sums[DISC] / sums[None]

    detail = f"{ratio('steps_taken'):.1f} times the steps, "
    detail += f"{ratio('transform_pairs', 'check_pairs'):.1f} times the transforms"
    return Row(f"A disc beside its box, {name}, {n}²", f"{in_disc / in_box:.1f} times", detail)


def disc() -> Iterator[Row]:
    yield _disc_beside_box("default model", 100)
    yield _disc_beside_box("default model", 256)
    yield _disc_beside_box("`flux: laplacian`", 100, flux="laplacian")
    yield _disc_beside_box("`no_flux` box", 100, boundary="no_flux")
