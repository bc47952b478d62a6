"""The results of a Monte Carlo study."""

import json
import math
from collections.abc import Iterator, Sequence
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from .._engine.filter import Estimator
from .._results import RESULT_NAMES, RESULTS, code_of, result_of
from .._storage.archive import Parts, read_archive, write_archive
from .._storage.atomic import PathLike
from .one_draw import Simulation
from .scenario import Scenario
from .simulate import simulate_checked
from .summary import Statistic, Summary, summarise, table


class Draws(eqx.Module):
    """One filter's results, with an entry for each draw.

    Attributes:
        error_energy: `∫|z − ẑ|² dt`, and infinity for a failed draw.
        result: Why each draw ended; compare it with a member of `RESULTS`.
        t_fail: When each failed, or NaN.
        simulations: With `trajectories=True`, a `Simulation` whose arrays have a leading axis of draws.
    """

    error_energy: Float[Array | np.ndarray, " draws"]
    result: RESULTS
    t_fail: Float[Array | np.ndarray, " draws"]
    simulations: Simulation | None = None

    @property
    def failed(self) -> Bool[Array, " draws"]:
        return code_of(self.result) != 0

    def summary(self, *, quantiles: Sequence[float] = (0.5, 0.95), confidence: float = 0.95) -> Summary:
        return summarise(
            np.asarray(self.error_energy), np.asarray(code_of(self.result)), quantiles, confidence
        )


class Study(eqx.Module):
    """The `Draws` of each filter, by name, as in a dict. Print it for a table."""

    names: tuple[str, ...] = eqx.field(static=True)
    draws: tuple[Draws, ...]
    key: PRNGKeyArray
    setup: tuple[tuple[Estimator, ...], Scenario, dict[str, Any]] | None = eqx.field(default=None, repr=False)

    def __getitem__(self, name: str) -> Draws:
        if name not in self.names:
            raise KeyError(f"The study has no filter {name!r}. It has {self.names}.")
        return self.draws[self.names.index(name)]

    def __iter__(self) -> Iterator[str]:
        return iter(self.names)

    def __len__(self) -> int:
        return len(self.names)

    def keys(self) -> tuple[str, ...]:
        return self.names

    def values(self) -> tuple[Draws, ...]:
        return self.draws

    def items(self) -> Iterator[tuple[str, Draws]]:
        return zip(self.names, self.draws)

    def summary(
        self, *, quantiles: Sequence[float] = (0.5, 0.95), confidence: float = 0.95
    ) -> dict[str, Summary]:
        return {
            name: draws.summary(quantiles=quantiles, confidence=confidence) for name, draws in self.items()
        }

    def __str__(self) -> str:
        summaries = self.summary()
        causes = dict.fromkeys(cause for summary in summaries.values() for cause in summary.failures)
        return "\n".join(
            [table(summaries), *(f"{cause}: {RESULTS[getattr(RESULTS, cause)]}" for cause in causes)]
        )

    def replay(self, name: str, draw: int) -> Simulation:
        """Run one draw again in full. A failure is reported in the result, not raised."""
        count = len(self[name].error_energy)
        if not 0 <= draw < count:
            raise ValueError(f"`draw` must be from 0 to {count - 1}, but it is {draw}.")
        if self.setup is None:
            raise ValueError(
                "A loaded study holds no code. Replay it with "
                f"`simulate(filter, scenario, key=jax.random.fold_in(study.key, {draw}))`."
            )
        filters, scenario, options = self.setup
        key = jax.random.fold_in(self.key, draw)
        return simulate_checked(filters[self.names.index(name)], scenario, key, options)

    def to_json(self) -> str:
        """The summary as strict JSON, in which null stands for an infinite energy."""
        filters = {name: _plain(vars(summary)) for name, summary in self.summary().items()}
        return json.dumps({"format": "jrobust summary", "version": 1, "filters": filters}, indent=2)

    def save(self, path: PathLike) -> None:
        """Write each draw's energy, result and time of failure, for `load_study`. Trajectories are not kept."""
        write_archive(path, "study", *self.archive_parts())

    def archive_parts(self) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
        header = {
            "filters": self.names,
            "results": RESULT_NAMES,
            "key_impl": str(jax.random.key_impl(self.key)),
        }
        arrays = {
            "error_energy": np.stack([draws.error_energy for draws in self.draws]),
            "result": np.stack([code_of(draws.result) for draws in self.draws]),
            "t_fail": np.stack([draws.t_fail for draws in self.draws]),
            "key": np.asarray(jax.random.key_data(self.key)),
        }
        return header, arrays


def load_study(path: PathLike) -> Study:
    """Read a study written by `Study.save`, or the checkpoint of one that has finished."""
    header, arrays = read_archive(path, "study")
    study = study_from(header, arrays)
    if "done" in arrays and not arrays["done"].all():
        raise ValueError(
            f"{path} is the checkpoint of an unfinished study. Pass it as `checkpoint=` to finish it."
        )
    return study


def study_from(header: Parts, arrays: Parts) -> Study:
    names, results = header.names("filters"), header.names("results")
    if unknown := [name for name in results if name not in RESULT_NAMES]:
        raise ValueError(
            f"{header.path} has the unknown results {unknown}. Upgrade jrobust, unless it is damaged."
        )
    energy = arrays.array("error_energy", "f", (len(names), None))
    saved_codes = arrays.array("result", "iu", energy.shape)
    t_fail = arrays.array("t_fail", "f", energy.shape)
    done = arrays.array("done", "b", energy.shape) if "done" in arrays else True
    arrays.require(energy.size > 0, "it has no draws")
    arrays.require(np.all(energy >= 0, where=done), "'error_energy' is negative or NaN")
    arrays.require(
        saved_codes.min() >= 0 and saved_codes.max() < len(results), "'result' has an unknown code"
    )
    codes = np.array([RESULT_NAMES.index(name) for name in results], np.int32)[saved_codes]
    return Study(names, tuple(map(Draws, energy, map(result_of, codes), t_fail)), _key_from(header, arrays))


def _key_from(header: Parts, arrays: Parts) -> PRNGKeyArray:
    data, impl = arrays.array("key", "u", (None,)), header["key_impl"]
    try:
        return jax.random.wrap_key_data(jax.device_put(data), impl=str(impl))
    except (TypeError, ValueError):
        raise arrays.damaged(f"'key' is not a random key of the kind {impl!r:.40}") from None


def _plain(value: Any) -> Any:
    if isinstance(value, Statistic):
        value = value._asdict()
    if isinstance(value, dict):
        return {str(name): _plain(item) for name, item in value.items()}
    return None if isinstance(value, float) and math.isinf(value) else value
