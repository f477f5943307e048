"""Deferring signals, so that an interrupted run can stop at the end of a step."""

import signal
import threading
from typing import Any

SIGNALS = [
    getattr(signal, name) for name in ("SIGINT", "SIGTERM", "SIGHUP") if hasattr(signal, name)
]


class Interrupted(KeyboardInterrupt):
    """Raised when a run acts on a signal that it had deferred."""

    def __init__(self, signal_number: int) -> None:
        self.signal_number = signal_number


class Signals:
    """Defers the `SIGNALS` between `hold` and `release`. `caught` is the last one to arrive."""

    def __init__(self) -> None:
        self.caught: int | None = None
        self._handlers: dict[int, Any] = {}

    def hold(self) -> None:
        """Install handlers that only record a signal. Outside the main thread, do nothing."""
        if not self._handlers and threading.current_thread() is threading.main_thread():
            for number in SIGNALS:
                # A SIGHUP that is ignored, as under nohup, must stay ignored.
                if (
                    number != getattr(signal, "SIGHUP", None)
                    or signal.getsignal(number) != signal.SIG_IGN
                ):
                    self._handlers[number] = signal.signal(number, self._record)

    def release(self) -> None:
        """Put back the handlers that `hold` replaced."""
        for number, handler in self._handlers.items():
            signal.signal(number, handler)

    def _record(self, number: int, _: object) -> None:
        self.caught = number
