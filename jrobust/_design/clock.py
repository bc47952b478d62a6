"""When a design must stop: at the end of its time budget, or on Ctrl-C."""

import contextlib
import math
import signal
import threading
import time
from collections.abc import Iterator
from typing import Any


class Stopped(BaseException):
    """Ends a candidate's work. It is no `Exception`, so that nothing takes it for a failure."""


class Clock:
    def __init__(self, budget: float | None) -> None:
        self.budget = math.inf if budget is None else budget
        self.is_interrupted = False
        self.has_cut_short = False
        self._began = time.monotonic()

    @property
    def elapsed(self) -> float:
        return time.monotonic() - self._began

    def is_over(self, share: float = 1.0) -> bool:
        """Whether work that may use this share of the budget has to stop. Ask only if there is some left to do."""
        is_over = self.is_interrupted or self.elapsed >= share * self.budget
        self.has_cut_short |= is_over
        return is_over

    def check(self, share: float = 1.0) -> None:
        if self.is_over(share):
            raise Stopped

    @contextlib.contextmanager
    def taking_first_interrupt(self) -> Iterator[None]:
        """The first Ctrl-C only stops the clock. The second raises as usual, and a program's own handler stays."""
        usual = signal.default_int_handler
        if (
            threading.current_thread() is not threading.main_thread()
            or signal.getsignal(signal.SIGINT) != usual
        ):
            yield
            return

        def stop(*_: Any) -> None:
            self.is_interrupted = True
            signal.signal(signal.SIGINT, usual)

        signal.signal(signal.SIGINT, stop)
        try:
            yield
        finally:
            signal.signal(signal.SIGINT, usual)
