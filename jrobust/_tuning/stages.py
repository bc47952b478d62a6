"""A progress bar that says which stage a long search is in, and keeps ticking while programs compile."""

import contextlib
import threading
from collections.abc import Iterator
from typing import Any

from .._study.progress import progress_bar

_SECONDS_BETWEEN_TICKS = 1.0


class Stages:
    def __init__(self, bar: Any) -> None:
        self._bar = bar

    def begin(self, stage: str) -> None:
        self._bar.set_postfix_str("", refresh=False)
        self._bar.set_description_str(stage)

    def report(self, text: str) -> None:
        self._bar.set_postfix_str(text, refresh=False)
        self._bar.update(0)

    def step(self, text: str) -> None:
        self._bar.set_postfix_str(text, refresh=False)
        if not self._bar.disable:
            self._bar.total = max(self._bar.total, self._bar.n + 1)
        self._bar.update()


@contextlib.contextmanager
def stages(show: bool | None, first: str, steps: int) -> Iterator[Stages]:
    with progress_bar(show, total=steps, desc=first, unit="step") as bar:
        is_over = threading.Event()

        def tick() -> None:
            while not is_over.wait(_SECONDS_BETWEEN_TICKS):
                bar.refresh()

        ticker = threading.Thread(target=tick, daemon=True)
        ticker.start()
        try:
            yield Stages(bar)
        finally:
            is_over.set()
            ticker.join()
