"""What a run over a record returns."""

import math

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PyTree

from .._model.abstract_plant import Input, Output, Square, State, Time
from .._results import RESULTS
from .symmetric import quadratic_form


class FilterState(eqx.Module):
    """A filter at the time `t`, with all that it needs to go on.

    Attributes:
        x: The estimate.
        P: The Riccati solution.
        result: Whether the filter has failed. A failure is final.
        t_fail: When it failed, or NaN.
        weights: For a `FilterBank`, the share of each member. A bank's `x` and `P` only sum up its members, so
            to change them, start anew.
    """

    t: Time
    x: State
    P: Square
    result: RESULTS
    t_fail: Time
    u: Input
    y: Output
    spacing: Time
    step: Time
    own: PyTree = None
    """The filter's own state, if `x` and `P` do not tell it all."""
    weights: Float[Array, " members"] | None = None
    origin: Time | None = None
    """In discrete time, the time from which the steps count."""


class Stop(eqx.Module):
    """The last good point of a run that failed, and how it was moving. It serves the message, and goes no further."""

    t: Time
    span: Time
    u: Input
    states: list[State]
    """As `Joint.states`."""
    rates: list[State]


class Estimate(eqx.Module):
    """Row k holds at `ts[k]`, after the sample there is used. Rows from a failure on are NaN.

    Attributes:
        ts: The times, `(T,)`.
        x: The estimate, `(T, n)`.
        P: The Riccati solution, `(T, n, n)`, with a row less for each quaternion. It is
            a covariance only for a Kalman filter: a robust
            filter's `P` is a weight in a bound on the error's energy.
        z: The estimate of `L x`.
        result: One of `RESULTS`.
        t_fail: When the run failed, or NaN.
        innovations: `y − ŷ` before each update, NaN in missing channels. None for a `Signal`.
        innovation_covariances: `C P C' + R`, `(T, m, m)`, with the identity in missing channels.
        rejected: Which samples the `gate` turned away, `(T,)`. None without a gate.
        state: The final state. Pass it as `state=` to continue on a later record.
        forward: For a smoother, the estimate of its forward filter.
        backward: For a two-filter smoother, that of its backward filter.
        weights: For a `FilterBank`, the probability of each member, `(T, members)`.
    """

    ts: Float[Array, " T"]
    x: Float[Array, "T n"]
    P: Float[Array, "T n n"]
    z: Float[Array, "T z"]
    result: RESULTS
    t_fail: Time
    innovations: Float[Array, "T m"] | None = None
    innovation_covariances: Float[Array, "T m m"] | None = None
    rejected: Bool[Array, " T"] | None = None
    state: FilterState | None = None
    forward: "Estimate | None" = None
    backward: "Estimate | None" = None
    weights: Float[Array, "T members"] | None = eqx.field(default=None, kw_only=True)
    _stop: Stop | None = eqx.field(default=None, repr=False)

    def innovation_scores(self) -> tuple[Float[Array, " T"], Float[Array, " T"], Int[Array, " T"]]:
        """For each sample used: `e' S⁻¹ e`, its log-likelihood, and its number of channels. Zero elsewhere."""
        if self.innovations is None or self.innovation_covariances is None:
            raise ValueError("Innovations exist only for a Riccati filter on `Samples`, not on a `Signal`.")
        used = ~jnp.isnan(self.innovations)
        if self.rejected is not None:
            used &= ~self.rejected[:, None]
        e, identity = jnp.where(used, self.innovations, 0), jnp.eye(used.shape[1])[None]
        S = jnp.where(used[:, :, None] & used[:, None, :], self.innovation_covariances, identity)
        squares, log_determinants = jax.vmap(quadratic_form)(S, e)
        channels = used.sum(1)
        return squares, -(squares + log_determinants + channels * math.log(2 * math.pi)) / 2, channels

    @property
    def log_likelihood(self) -> Float[Array, ""]:
        """Of the samples used, if the innovations were Gaussian. It is differentiable, and NaN after a failure."""
        return jnp.where(self.result == RESULTS.successful, self.innovation_scores()[1].sum(), jnp.nan)
