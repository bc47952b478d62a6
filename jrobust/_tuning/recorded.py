"""A record, set up so that filters can be scored on it."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._engine.checks import as_start, check_record
from .._engine.estimate import run_estimator
from .._engine.filter import Estimator
from .._engine.integrator import Integrator
from .._model.abstract_plant import AbstractPlant, State, Time, shape_of, wrap, zero
from .._model.arguments import Weight, as_array, as_shaped, as_weight, check_shape
from .._model.records import AbstractRecord, Samples
from .._results import RESULTS
from .._study.one_draw import Score


class Recording(eqx.Module):
    """Measured data to tune on, or to test feasibility on, in place of a `Scenario`.

    With a `reference`, a filter's score is its error energy. Without one it is the size of its innovations,
    `exp(−2 log-likelihood / measurements) / (2π e)`, which for a consistent filter is their variance.

    Args:
        record: `Samples` or a `Signal`.
        x0: The estimate at its first time.
        P0: The weight of that estimate.
        reference: The true `z = L x`, one row for each time, with NaN wherever it is unknown. For a plant
            with quaternions, give the true state instead.
        start: The time from which errors count, to leave out the filter's settling.
    """

    record: AbstractRecord
    x0: State
    P0: Weight
    reference: Float[Array, "T z"] | None
    start: Float[Array, ""]
    durations: Float[Array, "T z"] | None

    def __init__(
        self, record: AbstractRecord, *, x0: Any, P0: Any, reference: Any = None, start: Any = None
    ) -> None:
        if not isinstance(record, AbstractRecord):
            raise TypeError("`record` must be `Samples` or a `Signal`. A log has `.samples()`.")
        self.record, self.x0 = record, as_shaped(x0, "x0", (None,))
        self.P0 = as_weight(P0, "P0", None)
        shape = len(record.ts), None
        self.reference = None if reference is None else as_shaped(reference, "reference", shape, finite=False)
        self.start = as_array(np.asarray(record.ts)[0] if start is None else start, "start")
        self.durations = None if self.reference is None else _durations(record.ts, self.reference, self.start)

    @property
    def n_measurements(self) -> int:
        """Those that count."""
        counted = np.asarray(self.record.ys)[np.asarray(self.record.ts) >= np.asarray(self.start)]
        return int(np.count_nonzero(~np.isnan(counted)))

    def check_against(self, filter: Estimator) -> None:
        check_record(filter, self.record)
        as_start(filter, self.x0, self.P0)
        plant = filter.plant
        if self.reference is not None:
            width = shape_of(plant.L_at, zero())[0] if plant.space is None else plant.n_states
            check_shape(self.reference.shape, "reference", (None, width))

    def check_can_score(self, filter: Estimator) -> None:
        if self.reference is None and not filter.has_innovations:
            raise ValueError(
                f"A {type(filter).__name__} has no innovations, so tuning it needs a `reference`."
            )
        if self.reference is None and not isinstance(self.record, Samples):
            raise ValueError("A `Signal` has no innovations, so tuning on one needs a `reference`.")
        if self.durations is None:
            lack, enough = "`ys` has no values", len(self.record.ts) > 1 and self.n_measurements > 0
        else:
            lack, enough = "`reference` has no values, or only one,", np.asarray(self.durations).any()
        if not enough:
            raise ValueError(
                f"{lack} from t = {self.start} to {self.record.ts[-1]}, so there is nothing to "
                "score. Lower `start`, or pass a separate recording as `validation`."
            )

    def split(self, share: float) -> tuple["Recording", "Recording"]:
        """The first part, and the whole with only the rest counting."""
        ts = np.asarray(self.record.ts)
        first = int(np.searchsorted(ts, np.asarray(self.start)))
        cut = min(max(1, first + round(share * (len(ts) - first))), len(ts) - 1)
        reference = None if self.reference is None else self.reference[:cut]
        head = Recording(self.record[:cut], x0=self.x0, P0=self.P0, reference=reference, start=self.start)
        return head, Recording(self.record, x0=self.x0, P0=self.P0, reference=self.reference, start=ts[cut])

    def score(self, filter: Estimator, P0: Weight, integrator: Integrator) -> Score:
        estimate = run_estimator(filter, self.record, (self.x0, P0), None, integrator)
        ts, succeeded = self.record.ts, estimate.result == RESULTS.successful
        counts = ts >= self.start
        if self.reference is not None and self.durations is not None:
            known = (self.durations > 0) & succeeded
            if filter.plant.space is None:
                errors = jnp.where(known, jnp.where(known, self.reference, 0) - estimate.z, 0)
                value = jnp.sum(
                    self.durations * jax.vmap(lambda t, e: _wrapped(filter, t, e))(ts, errors) ** 2
                )
            else:
                energy = lambda *row: _tangent_energy(filter.plant, *row)
                value = jax.vmap(energy)(
                    ts, self.reference, estimate.x, jnp.where(known, self.durations, 0)
                ).sum()
        elif estimate.innovations is not None:
            _, likelihoods, channels = (
                jnp.where(counts, column, 0) for column in estimate.innovation_scores()
            )
            value = jnp.exp(-2 * likelihoods.sum() / jnp.maximum(channels.sum(), 1) - 1) / (2 * np.pi)
        else:
            value = jnp.ones(())  # Enough for a question of feasibility.
        return Score(jnp.where(succeeded, value, jnp.inf), estimate.result, estimate.t_fail)


def _durations(ts: Any, reference: Any, start: Any) -> Float[Array, "T z"]:
    """The trapezoidal rule's weights over the known values of each column, so that gaps lose no energy."""
    ts, weights = np.asarray(ts), np.zeros(reference.shape)
    for i, values in enumerate(np.asarray(reference).T):
        known = np.flatnonzero(~np.isnan(values) & (ts >= np.asarray(start)))
        weights[known[1:], i] += np.diff(ts[known]) / 2
        weights[known[:-1], i] += np.diff(ts[known]) / 2
    return as_array(weights, "reference")


def _tangent_energy(plant: AbstractPlant, t: Time, truth: State, x: State, durations: State) -> Array:
    """An entry of z counts for as long as every state in it is known."""
    space = plant.space
    assert space is not None
    per_error = space.least_for_errors(durations)
    known = lambda state: jnp.where(durations > 0, state, space.origin)
    L = plant.L_at(t)
    weights = jnp.where(L != 0, per_error[None], jnp.inf).min(1)
    return jnp.where(weights < jnp.inf, weights, 0) @ (L @ plant.state_error(known(truth), known(x))) ** 2


def _wrapped(filter: Estimator, t: Array, error: Float[Array, " z"]) -> Float[Array, " z"]:
    """An entry of z is a multiple of an angle if its row of L has an angle state and no other."""
    angles, L = list(filter.plant.angle_states), filter.plant.L_at(t)
    if not angles:
        return error
    factor = L[:, angles].sum(1)
    is_angle = (factor != 0) & (jnp.count_nonzero(L, 1) == 1)
    angle = wrap(error / jnp.where(is_angle, factor, 1), tuple(range(len(error))))
    return jnp.where(is_angle, factor * angle, error)
