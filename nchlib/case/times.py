"""Arithmetic on a run's two clocks: the user's time t, and the time elapsed since `t_start`.

Steps are counted in elapsed time, which keeps all its digits however late the run begins. Formulas,
snapshots and stored results use t. With `t_start` at 0 the two are the same, bit for bit.
"""

import math
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from nchlib.case.keys import Keys


def clock_rounding(t_start: float, time: float) -> float:
    """The most that rounding can have added to `time - t_start`. It is 0 if `t_start` is 0."""
    return 2 * math.ulp(max(abs(t_start), abs(time))) if t_start else 0.0


def shifted(time: float, shift: float) -> float:
    """`time + shift`, taken as a short decimal if it is within rounding error of one.

    So a run from 1000 to 1000.01 lasts for 0.01, and not for 0.009999999999990905.
    """
    if not (shift and time):
        return time + shift
    total, rounding = time + shift, clock_rounding(shift, time)
    if not math.isfinite(total):
        return total
    short = round(total, -math.ceil(math.log10(4 * rounding)))
    return short + 0.0 if abs(short - total) <= rounding else total  # adding 0 turns -0 into 0


def elapsed_at(case: "Keys", time: float) -> float:
    """The time from the start of the run to `time`."""
    return shifted(time, -case.t_start)


def duration(case: "Keys") -> float:
    """The time from `t_start` to `t_end`."""
    return elapsed_at(case, case.t_end)


def time_text(time: float, t_start: float, digits: int = 4) -> str:
    """A time for a message, with enough digits to give the elapsed time to `digits` of them."""
    elapsed = abs(time - t_start)
    hidden = math.floor(math.log10(max(abs(time) / elapsed, 1))) if elapsed else 15
    return f"{time:.{min(digits + hidden, 15)}g}"
