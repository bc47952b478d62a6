"""Candidates work side by side, so that one compiles while another runs, and take their steps in turn."""

import threading
from collections.abc import Callable, Sequence
from typing import TypeVar

import jax

from .._study.parallel import completed
from .clock import Stopped

T = TypeVar("T")


def side_by_side(work: Callable[[T], None], items: Sequence[T]) -> None:
    """As many at once as there are cores, beginning in the given order."""
    waiting = iter(items)
    lock = threading.Lock()

    def take_next(_: int) -> bool:
        with lock:
            item = next(waiting)
        work(item)
        return True

    # Each is a program of its own, or `completed` would hold the others back until the first had compiled.
    list(completed(take_next, range(len(items)), program=lambda position: position))


class Pausable:
    """Runs a job until it calls `pause`, from any depth. A thread holds its place, so a training loop need not."""

    def __init__(self, job: Callable[[], None]) -> None:
        self.is_finished = False
        self._job = job
        self._x64 = jax.config.read("jax_enable_x64")
        self._may_run = threading.Semaphore(0)
        self._has_paused = threading.Semaphore(0)
        self._is_cancelled = False
        self._error: BaseException | None = None
        threading.Thread(target=self._run, daemon=True).start()

    def advance(self) -> None:
        """To the next pause, or to the end. What the job raises is raised here."""
        self._may_run.release()
        self._has_paused.acquire()
        if self._error is not None:
            raise self._error

    def pause(self) -> None:
        self._has_paused.release()
        self._wait_for_turn()

    def cancel(self) -> None:
        self._is_cancelled = True
        self._may_run.release()

    def _wait_for_turn(self) -> None:
        self._may_run.acquire()
        if self._is_cancelled:
            raise Stopped

    def _run(self) -> None:
        try:
            self._wait_for_turn()
            with jax.enable_x64(self._x64):
                self._job()
        except BaseException as error:
            self._error = error
        self.is_finished = True
        self._has_paused.release()
