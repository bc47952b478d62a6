"""The covariance that a sensor reports with each of its samples."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._results import is_traced
from .arguments import as_array, float_type, largest_variance
from .missing import missing_as_nan


def as_sample_noise(R: Any, ys: Float[Any, "T m"]) -> Float[Array, "T m"] | Float[Array, "T m m"]:
    """Checked, with the identity in the channels that are missing from `ys`."""
    T, m = ys.shape
    xp: Any = jnp if is_traced(R, ys) else np
    with np.errstate(over="ignore"):
        shape = as_array(R, "R", finite=False).shape
    if shape not in ((T, m), (T, m, m)) and (shape, m) != ((T,), 1):
        raise ValueError(
            f"`R` must have shape {(T, m)}, a variance for each value of `ys`, or {(T, m, m)}, but it has shape "
            f"{shape}. One that is the same for all samples belongs in the filter."
        )
    R = xp.asarray(missing_as_nan(R), float).reshape(shape if len(shape) == 3 else (T, m))
    present = ~xp.isnan(xp.asarray(ys))
    if R.ndim == 3:
        R = xp.where(present[:, :, None] & present[:, None, :], R, xp.eye(m)[None])
    else:
        R = xp.where(present, R, 1)
    if xp is np:
        check_sample_noise(R)
    return as_array(xp.minimum(R, largest_variance()), "R", finite=False)


def check_sample_noise(R: Float[np.ndarray, "T ..."]) -> None:
    variances = R if R.ndim == 2 else np.diagonal(R, axis1=1, axis2=2)
    faults = {"finite": ~np.isfinite(R.reshape(len(R), -1)).all(1), "positive": ~(variances > 0).all(1)}
    if R.ndim == 3 and not any(rows.any() for rows in faults.values()):
        scales = variances**-0.5
        correlations = R * scales[:, :, None] * scales[:, None, :]
        faults["symmetric"] = np.abs(correlations - correlations.mT).max((1, 2)) > 1e-5
        faults["positive definite"] = np.linalg.eigvalsh(correlations)[:, 0] <= np.finfo(float_type()).eps
    for quality, rows in faults.items():
        if rows.any():
            k = int(rows.argmax())
            raise ValueError(
                f"`R` must be {quality} wherever there is a measurement, but row {k} is {R[k].tolist()}. Correct "
                "it, or mark that measurement as missing with NaN."
            )
