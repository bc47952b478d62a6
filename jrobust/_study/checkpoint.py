"""The results of a study in progress, and the file from which it can resume."""

import functools
import hashlib
import os
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import PRNGKeyArray

from .._model.arguments import float_type
from .._results import RESULTS, code_of, result_of
from .._storage.archive import read_archive, write_archive
from .._storage.atomic import PathLike, check_writable
from .hosts import entries_of_every_host
from .one_draw import Score
from .study import Draws, Study, study_from

_SECONDS_BETWEEN_SAVES = 2.0
# How many times our own error of integration another release's may be.
_DOUBT = 10


class Ledger:
    """A row for each filter and a column for each draw."""

    def __init__(self, names: tuple[str, ...], n_draws: int, key: PRNGKeyArray) -> None:
        shape, self.names, self.key = (len(names), n_draws), names, key
        self.energy, self.t_fail = np.full(shape, np.nan, float_type()), np.full(shape, np.nan, float_type())
        self.code, self.done = np.zeros(shape, np.int32), np.zeros(shape, bool)
        self._shared = np.zeros(shape, bool)

    def enter(self, row: int, start: int, score: Score | Draws) -> None:
        place, count = np.s_[row, start : start + len(score.t_fail)], self.done.shape[1] - start
        self.energy[place], self.t_fail[place] = score.error_energy[:count], score.t_fail[:count]
        self.code[place], self.done[place] = code_of(score.result)[:count], True

    def merge_hosts(self) -> None:
        """Give each host the results that the others have entered since the last merge."""
        if jax.process_count() == 1:
            return
        for done, shared, *vectors in zip(self.done, self._shared, self.energy, self.t_fail, self.code):
            for places, entries in entries_of_every_host(done & ~shared, vectors):
                for vector, values in zip(vectors, entries):
                    vector[places] = values
                done[places] = shared[places] = True

    def study(self) -> Study:
        return Study(
            self.names, tuple(map(Draws, self.energy, map(result_of, self.code), self.t_fail)), self.key
        )


class Checkpoint:
    """Keeps a ledger on disk. Each host but the first has its own file, with its index before the suffix."""

    def __init__(self, path: PathLike, ledger: Ledger, setup: Any) -> None:
        path, host = Path(path), jax.process_index()
        self.path = path.with_stem(f"{path.stem}.{host}") if host else path
        check_writable(self.path)
        self.ledger, self._setup = ledger, setup
        self.fingerprint = _fingerprint(ledger, setup, len(ledger.names))
        self._due = 0.0

    def resume(self, recompute: Callable[[int, int, bool], Score]) -> None:
        """Fill the ledger from the file. Code has no fingerprint, so some finished draws are run again.

        `recompute(row, start, carefully)` runs a chunk, with the study's own steps or with shorter ones.
        """
        if not os.path.exists(self.path):
            return
        header, arrays = read_archive(self.path, "study")
        different = ValueError(
            f"{self.path} is not a checkpoint of this study: the filters, scenario, key, number of draws, "
            "precision or solver differ. Choose another path, or delete the file to start again."
        )
        # The study may have gained filters at its end, as a built-in problem does from release to release.
        counts = range(len(self.ledger.names), 0, -1)
        matches = (
            k for k in counts if header.get("fingerprint") == _fingerprint(self.ledger, self._setup, k)
        )
        if (count := next(matches, None)) is None:
            raise different
        ledger, saved = self.ledger, study_from(header, arrays)
        done = arrays.array("done", "b", ledger.done[:count].shape)
        header.require(
            saved.names == ledger.names[:count], f"its filters are {saved.names}, not {ledger.names}"
        )
        # An earlier release may have run out of steps where this one does not.
        done = done & ~np.stack([np.asarray(d.result == RESULTS.max_steps_reached) for d in saved.draws])
        for row, draws in enumerate(saved.draws):
            if done[row].any():
                start = int(done[row].argmax())
                now = recompute(row, start, False)
                agrees = functools.partial(_agrees, draws, done[row], start, now)
                # Another release may take other steps, so a draw may differ by what its integration leaves open.
                if not agrees(now) and not agrees(recompute(row, start, True)):
                    raise different
            ledger.enter(row, 0, draws)
        ledger.done[:count] = done

    def save(self, *, force: bool) -> None:
        began = time.monotonic()
        if force or began >= self._due:
            header, arrays = self.ledger.study().archive_parts()
            write_archive(
                self.path,
                "study",
                header | {"fingerprint": self.fingerprint},
                arrays | {"done": self.ledger.done},
            )
            # However large the study, saving takes at most a twentieth of its time.
            self._due = began + max(_SECONDS_BETWEEN_SAVES, 20 * (time.monotonic() - began))


def _agrees(saved: Draws, done: np.ndarray, start: int, now: Score, careful: Score) -> bool:
    known = np.flatnonzero(done[start : start + len(now.t_fail)])
    rtol = max(1e-5, np.finfo(float_type()).eps ** 0.4)
    for name, tolerance in (("error_energy", rtol), ("t_fail", 100 * rtol)):
        then, ours, better = (
            getattr(saved, name)[start + known],
            *(getattr(s, name)[known] for s in (now, careful)),
        )
        with np.errstate(invalid="ignore"):
            doubt = _DOUBT * np.nan_to_num(np.abs(ours - better), posinf=0)
        if not np.isclose(ours, then, rtol=tolerance, atol=doubt, equal_nan=True).all():
            return False
    return True


def _fingerprint(ledger: Ledger, setup: Any, n_filters: int) -> str:
    """A digest of a study's numbers. They are sorted, so it does not depend on how classes store them."""
    arrays = [
        np.asarray(leaf)
        for leaf in jax.tree.leaves((setup[0][:n_filters], setup[1:]))
        if eqx.is_array_like(leaf)
    ]
    parts = sorted(array.tobytes() for array in (*arrays, np.asarray(jax.random.key_data(ledger.key))))
    return hashlib.sha256(
        repr((ledger.names[:n_filters], ledger.done[:n_filters].shape, parts)).encode()
    ).hexdigest()
