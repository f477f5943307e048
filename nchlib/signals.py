"""Holding signals back, so that a run can stop at the end of a step."""

import signal
import threading
from typing import Any

SIGNALS = [
    getattr(signal, name) for name in ("SIGINT", "SIGTERM", "SIGHUP") if hasattr(signal, name)
]


class Interrupted(KeyboardInterrupt):
    def __init__(self, signal_number: int) -> None:
        self.signal_number = signal_number


class Signals:
    def __init__(self) -> None:
        self.caught: int | None = None
        self._handlers: dict[int, Any] = {}

    def hold(self) -> None:
        if not self._handlers and threading.current_thread() is threading.main_thread():
            for number in SIGNALS:
                if (
                    number != getattr(signal, "SIGHUP", None)
                    or signal.getsignal(number) != signal.SIG_IGN
                ):
                    self._handlers[number] = signal.signal(number, self._note)

    def release(self) -> None:
        for number, handler in self._handlers.items():
            signal.signal(number, handler)

    def _note(self, number: int, _: object) -> None:
        self.caught = number
