"""Whether an estimate is consistent with the uncertainty that its filter states."""

import dataclasses
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Float
from scipy.special import chdtri

from .._model.abstract_plant import AbstractPlant, wrap
from .._model.arguments import as_shaped
from .._results import raise_on_failure
from .filter import Estimator, check_estimator
from .solution import Estimate
from .symmetric import quadratic_form

_NOT_A_COVARIANCE = (
    "A robust filter's P is not a covariance: it weighs a bound on the error's energy and is larger on "
    "purpose. Expect these statistics to fall below their bands, and read them as a description only."
)


@dataclasses.dataclass(frozen=True)
class Consistency:
    """A normalised squared error, with the chi-square band in which a true Kalman filter's would lie.

    Attributes:
        values: One for each row, and NaN where there was nothing to compare.
        low: The lower end of each row's band, and `high` the upper.
        inside: The share of the values that lie in their bands.
        mean: The mean per degree of freedom, which should be 1.
        mean_band: Its band if the rows are independent, as innovations are and state errors are not.
    """

    values: Float[np.ndarray, " T"]
    low: Float[np.ndarray, " T"]
    high: Float[np.ndarray, " T"]
    inside: float
    mean: float
    mean_band: tuple[float, float]


@dataclasses.dataclass(frozen=True)
class Diagnostics:
    """Print it for a report.

    Attributes:
        nis: The normalised innovations squared, without rejected samples. None for a `Signal`.
        log_likelihood: Of those innovations.
        errors: `reference − x̂`, with angles wrapped, and a rotation vector for each quaternion.
            None without a reference, as are `rms` and `nees`.
        rms: The root mean square of each state's error.
        nees: The normalised estimation errors squared, over the states that have a reference.
        caveat: For a robust filter, why the bands do not apply.
    """

    ts: Float[np.ndarray, " T"]
    confidence: float
    innovations: Float[np.ndarray, "T m"] | None
    nis: Consistency | None
    log_likelihood: float | None
    errors: Float[np.ndarray, "T n"] | None
    rms: dict[str, float] | None
    nees: Consistency | None
    caveat: str | None

    def __str__(self) -> str:
        lines = []
        for name, test in (("innovation", self.nis), ("error", self.nees)):
            if test is not None:
                lines.append(
                    f"Normalised {name} squared: mean {test.mean:.3g} per degree of freedom (band "
                    f"{test.mean_band[0]:.3g} to {test.mean_band[1]:.3g}); {test.inside:.1%} inside the "
                    f"{self.confidence:.0%} band"
                )
        if self.log_likelihood is not None:
            lines.append(f"Log-likelihood: {self.log_likelihood:.6g}")
        if self.rms:
            lines.append("RMS error: " + ", ".join(f"{name} {value:.4g}" for name, value in self.rms.items()))
        return "\n".join([*lines, self.caveat] if self.caveat else lines)


def diagnostics(
    filter: Estimator, estimate: Estimate, *, reference: Any = None, confidence: float = 0.95
) -> Diagnostics:
    """Innovation and error statistics of the `estimate` that `filter` gave.

    `reference` is the true state, `(T, n)`, with NaN wherever it is unknown.
    """
    check_estimator(filter)
    if not 0 < confidence < 1:
        raise ValueError(f"`confidence` must lie between 0 and 1, but it is {confidence}.")
    raise_on_failure(None, estimate.result, estimate.t_fail)
    if not np.any(estimate.P):
        raise ValueError("This estimate has no P to be consistent with. Compare its `z` with a reference.")
    if estimate.innovations is None and reference is None:
        raise ValueError("An estimate from a `Signal` has no innovations, so it needs a `reference`.")
    innovations = nis = log_likelihood = errors = rms = nees = None
    if estimate.innovations is not None:
        squares, likelihoods, channels = map(np.asarray, eqx.filter_jit(Estimate.innovation_scores)(estimate))
        innovations, log_likelihood = np.asarray(estimate.innovations), float(likelihoods.sum())
        nis = _consistency(squares, channels, confidence)
    if reference is not None:
        reference = as_shaped(reference, "reference", estimate.x.shape, finite=False)
        errors = np.asarray(_errors(filter.plant, reference, estimate.x))
        columns = zip(filter.plant.error_names, errors.T)
        rms = {name: float(np.nanmean(e**2) ** 0.5) for name, e in columns if not np.isnan(e).all()}
        known = ~np.isnan(errors) & (np.diagonal(estimate.P, axis1=1, axis2=2) > 0)
        P = np.where(known[:, :, None] & known[:, None, :], estimate.P, np.eye(known.shape[1]))
        squares = np.asarray(
            jax.jit(jax.vmap(quadratic_form))(*jax.device_put((P, np.where(known, errors, 0))))[0]
        )
        nees = _consistency(squares, known.sum(1), confidence)
    caveat = _NOT_A_COVARIANCE if filter.is_robust else None
    return Diagnostics(
        np.asarray(estimate.ts), confidence, innovations, nis, log_likelihood, errors, rms, nees, caveat
    )


def _errors(plant: AbstractPlant, reference: Any, x: Any) -> Any:
    if plant.space is None:
        return wrap(reference - x, plant.angle_states)
    return eqx.filter_jit(lambda plant, *rows: jax.vmap(plant.state_error)(*rows))(plant, reference, x)


def _consistency(squares: np.ndarray, freedom: np.ndarray, confidence: float) -> Consistency | None:
    used, total, tails = freedom > 0, freedom.sum(), np.array([1 + confidence, 1 - confidence]) / 2
    if not total:
        return None
    ends = np.where(
        np.arange(freedom.max() + 1) > 0, chdtri(np.arange(freedom.max() + 1), tails[:, None]), np.nan
    )
    low, high = ends[:, freedom]
    inside = float(np.mean(((low <= squares) & (squares <= high))[used]))
    band = chdtri(total, tails) / total
    mean = float(squares[used].sum() / total)
    return Consistency(
        np.where(used, squares, np.nan), low, high, inside, mean, (float(band[0]), float(band[1]))
    )
