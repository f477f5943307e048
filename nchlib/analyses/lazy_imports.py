"""Lazy stand-ins for the slow imports that analyses need.

Every Snakemake process imports all analyses, and should not pay for pandas or Matplotlib. The
modules here load on first use, and the types serve only as annotations. Type checkers see the real
ones.
"""

import importlib
from typing import TYPE_CHECKING, Any


class LazyModule:
    """A module that is imported when one of its attributes is first used."""

    def __init__(self, name: str) -> None:
        self._name = name

    def __getattr__(self, attribute: str) -> Any:
        return getattr(importlib.import_module(self._name), attribute)


if TYPE_CHECKING:
    import pandas as pd
    import scipy
    from matplotlib.figure import Figure
    from pandas import DataFrame as Table

    from nchlib.plots import curves, lines, marks, scheme_looks, snapshots, style
    from nchlib.results import inventory, placing
    from nchlib.results.runs import Results, Run
    from nchlib.running import to_file
    from nchlib.storage import runfile
else:
    Figure = Results = Run = Table = Any
    pd, scipy = LazyModule("pandas"), LazyModule("scipy")
    to_file = LazyModule("nchlib.running.to_file")
    runfile = LazyModule("nchlib.storage.runfile")
    inventory, placing = (LazyModule(f"nchlib.results.{name}") for name in ("inventory", "placing"))
    curves, lines, marks, scheme_looks, snapshots, style = (
        LazyModule(f"nchlib.plots.{name}")
        for name in ("curves", "lines", "marks", "scheme_looks", "snapshots", "style")
    )
