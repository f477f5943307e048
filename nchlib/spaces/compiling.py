"""When a space should replace NumPy's loops by compiled ones."""

import math
from typing import Any

from nchlib.extras import optional
from nchlib.transforms.fft import requested_backend

# Compiled loops repay the time to load numba and its cache once nodes times steps reaches this.
NODE_STEPS_WORTH_COMPILING = 4e7
NUMPY_OVERHEAD_IN_NODES = 4000  # NumPy's fixed cost for each step, as a number of further nodes


class Compiling:
    """Decides that for one run on a grid of so many nodes, unless `NCHLIB_BACKEND` does."""

    def __init__(self, nodes: int) -> None:
        worthwhile = NODE_STEPS_WORTH_COMPILING / (nodes + NUMPY_OVERHEAD_IN_NODES)
        self._fewest_steps = {"numpy": math.inf, "compiled": 0}.get(requested_backend(), worthwhile)

    def compiler_for(self, steps: float) -> Any:
        """The module `loops.compiled`, the first time that so many steps repay it; else None."""
        if steps < self._fewest_steps:
            return None
        self._fewest_steps = math.inf
        compiler = optional("numba", "nchlib.loops.compiled")
        return None if compiler is None or compiler.is_switched_off() else compiler
