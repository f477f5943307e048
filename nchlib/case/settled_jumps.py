"""Whether a case's formulas have a jump on a node that rounding alone would put on the wrong side.

Release 0.2 did so, and the stored runs of just those cases are outdated.
"""

from collections.abc import Mapping
from functools import lru_cache
from typing import Any

from nchlib.errors import InputError
from nchlib.formulas.formula import Formula, bound
from nchlib.formulas.jumps import can_jump, with_settled_jumps
from nchlib.grid import AXES, Grid

# A larger grid is not examined, since that would slow down every look at its study. Its runs are
# also the costliest to repeat, and the least affected by one node.
MOST_NODES = 2**21


def has_settled_jumps(keys: Mapping[str, Any]) -> bool:
    """Whether `with_settled_jumps` changes `initial` or `source` on the grid of these keys."""
    if keys["n"] == "auto":  # no earlier release had it
        return False
    numbers = {"epsilon": keys["epsilon"], "delta": keys["delta"], **(keys.get("parameters") or {})}
    for text in filter(None, (keys["initial"], keys.get("source"))):
        try:
            formula = bound(text, (*AXES, "t"), numbers)
        except InputError:  # it is a word, such as `random`, or a file
            continue
        if can_jump(formula) and _changes_on(_grid_of(keys), formula):
            return True
    return False


def _grid_of(keys: Mapping[str, Any]) -> Grid:
    domain, n, boundary = tuple(map(tuple, keys["domain"])), keys["n"], keys["boundary"]
    counts = (n,) * len(domain) if isinstance(n, int) else tuple(n)
    return Grid(domain, counts, boundary if isinstance(boundary, str) else tuple(boundary))


@lru_cache(maxsize=4096)
def _changes_on(grid: Grid, formula: Formula) -> bool:
    if grid.size > MOST_NODES:
        return False
    meshes = (grid.mesh | {"x": grid.mesh["x"][slab]} for slab in grid.local.pieces())
    return any(with_settled_jumps(formula, mesh, grid.domain) is not formula for mesh in meshes)
