"""Reports of a run's progress: a bar on a terminal, or plain lines if stderr goes to a log."""

import sys
import time
from collections.abc import Callable
from typing import Any, Self

from nchlib.case.case import Case
from nchlib.case.times import duration, time_text
from nchlib.clock import late_import
from nchlib.observers.judge import Judge
from nchlib.stepping.observer import Observer
from nchlib.stepping.stepper import Step

BAR_SECONDS = 0.25  # between updates of the bar
# The interval between lines starts at the first of these, and doubles until it reaches the second.
FIRST_LINE_SECONDS = 2.0
LONGEST_SILENCE_SECONDS = 60.0
BAR_FORMAT = "{percentage:3.0f}%|{bar}| {elapsed}<{remaining} {desc}"


class Progress(Observer):
    """Shows the time, step and energy of a run. As a context manager, it removes its bar on exit.

    Nothing is shown unless `visible` is set. `stage` labels the reports, as for a run that checks
    another. `heartbeat(t)` is called whenever a line is due, visible or not, so that other
    processes can see that the run is alive.
    """

    def __init__(
        self,
        case: Case,
        judge: Judge,
        *,
        visible: bool,
        stage: str = "",
        heartbeat: Callable[[float], None] | None = None,
    ) -> None:
        self._t_start, self._duration = case.t_start, duration(case)
        self._judge = judge
        self._visible = visible
        self._stage = stage and f"{stage}: "
        self._heartbeat = heartbeat
        self._on_terminal = visible and sys.stderr.isatty()
        self._bar: Any = None
        self._line_interval = FIRST_LINE_SECONDS
        self._next_update = time.monotonic() + BAR_SECONDS
        self._next_line = time.monotonic() + self._line_interval

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        if self._bar is not None:
            self._bar.close()

    def on_step(self, step: Step) -> None:
        """Update the bar, print a line and call the heartbeat, whichever of them are due."""
        now = time.monotonic()
        if now < self._next_update:
            return
        self._next_update = now + BAR_SECONDS
        if self._on_terminal:
            self._draw(step)
        if now >= self._next_line:
            self._line_interval = min(2 * self._line_interval, LONGEST_SILENCE_SECONDS)
            self._next_line = now + self._line_interval
            if self._heartbeat:
                self._heartbeat(step.t)
            if self._visible and not self._on_terminal:
                share = step.elapsed / self._duration
                print(f"{share:4.0%}  {self._describe(step)}", file=sys.stderr)

    def _describe(self, step: Step) -> str:
        flag = "" if self._judge.verdict().status == "ok" else "  (suspect so far)"
        return (
            f"{self._stage}t = {time_text(step.t, self._t_start)}  step {step.number}  "
            f"dt = {step.step_size:.2g}  E = {step.energy:.6g}{flag}"
        )

    def _draw(self, step: Step) -> None:
        if self._bar is None:
            tqdm = late_import("tqdm").tqdm
            self._bar = tqdm(
                total=self._duration, initial=step.elapsed, bar_format=BAR_FORMAT, leave=False
            )
        self._bar.n = step.elapsed
        self._bar.set_description_str(self._describe(step))
