"""The table of which schemes, solvers and models can be combined, found by trying each pair."""

from typing import Any

from nchlib.case.case import Case
from nchlib.errors import InputError
from nchlib.registry import schemes

_BASE: dict[str, Any] = {"epsilon": 0.1, "initial": "random", "t_end": 1}
_FRACTIONAL = {"kernel": "fractional", "fractional_order": 0.5}
_COLUMNS: dict[str, dict[str, Any]] = {
    "`dt`, `steps`": {"steps": 10},
    "`tol`, `accuracy`": {"tol": 1e-3},
    "`fft`": {"solver": "fft"},
    "`cg`": {"solver": "cg"},
    "`direct`": {"solver": "direct"},
    "`truncated`": {"boundary": "truncated"},
    "`float32`": {"precision": "float32"},
    "Allen-Cahn": {"flux": "allen_cahn"},
    "M(φ)": {"mobility": "1 - phi^2"},
    "`fractional`": _FRACTIONAL,
    "`long_range`": {"long_range": 1},
    "`source`": {"source": "t"},
    "`noise`": {"noise": 1},
    "`n: auto`": {"n": "auto"},
}
# These columns also get a row, below the rows of the schemes.
_FURTHER_ROWS = ("`fft`", "`cg`", "`direct`", "`truncated`", "M(φ)", "`noise`")


def _is_valid(keys: dict[str, Any]) -> bool:
    """Whether a case with these keys is accepted, with either fixed or adaptive steps."""
    stepping: list[dict] = (
        [{}] if keys.keys() & {"steps", "tol"} else [{"steps": 10}, {"tol": 1e-3}]
    )
    for steps in stepping:
        try:
            return bool(Case(**_BASE | steps | keys))
        except InputError:
            continue
    return False


def _cell(row: dict[str, Any], column: dict[str, Any]) -> str:
    """The table's entry for two sets of keys. It is empty if both set the same key."""
    if row.keys() & column.keys():
        return ""
    if _is_valid(row | column):
        return "yes"
    return "yes¹" if _is_valid({"flux": "laplacian"} | row | column) else "no"


def table() -> list[str]:
    """The compatibility table and its footnote, as lines of Markdown."""
    rows = {f"`{name}`": {"scheme": name} for name in schemes}
    rows |= {name: _COLUMNS[name] for name in _FURTHER_ROWS}
    lines = [["", *_COLUMNS], ["---"] * (len(_COLUMNS) + 1)]
    lines += [
        [name, *[_cell(row, each) for each in _COLUMNS.values()]] for name, row in rows.items()
    ]
    return [*[f"| {' | '.join(line)} |" for line in lines], "", "¹ Not with `flux: nonlocal`."]
