"""What a reaction or a flow adds to the cost of a step."""

from collections.abc import Iterator
from typing import Any

from benchmarks.harness import Row, by_turns, repeated
from benchmarks.steps import pairs, separating, size_name, stepping, turn_length
from nchlib import simulate
from nchlib.observers.driven_drag import DrivenDrag

REACTION = {"source": "2*(1 - phi^2)*(1 + 0.5*cos(pi*x)) - 3*phi"}
FLOW = {"velocity": ["sin(pi*y)", "cos(pi*x)"]}


def _added(name: str, keys: dict[str, Any], n: int, ndim: int) -> Row:
    count = max(turn_length(n, ndim), DrivenDrag.stride)  # so that each turn pays for the indicator
    plain, driven = separating(n, ndim), separating(n, ndim, **keys)
    bare = [repeated(pair, count) for pair in pairs(n, ndim, cosine=False)]
    without, with_term, scipy_pair, ducc_pair = by_turns(
        [stepping(plain, count), stepping(driven, count), *bare], rounds=5
    )
    short = {"n": 16, "t_end": 200 * plain.dt, "domain": [[0, 0.32]] * ndim}
    before, after = (simulate(case.replace(**short)).transform_pairs for case in (plain, driven))
    added = with_term - without
    detail = f"{added / ducc_pair:.2f} of ducc0's; {after / before - 1:.1f} in `transform_pairs`"
    work = f"{name} adds to a BDF2 step, {size_name(n, ndim)}"
    return Row(work, f"{added / scipy_pair:.2f} SciPy pairs", detail)


def terms() -> Iterator[Row]:
    for n, ndim in ((100, 2), (256, 2), (1024, 2), (128, 3)):
        yield _added("A reaction", REACTION, n, ndim)
    yield _added("A flow", FLOW, 256, 2)
