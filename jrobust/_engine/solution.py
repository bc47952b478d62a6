"""What a run over a record returns."""

import equinox as eqx
from jaxtyping import Array, Bool, Float

from .._model.abstract_plant import Input, Output, Square, State, Time
from .._results import RESULTS


class FilterState(eqx.Module):
    """A filter at the time `t`, with all that it needs to go on.

    Attributes:
        x: The estimate.
        P: The Riccati solution.
        result: Whether the filter has failed. A failure is final.
        t_fail: When it failed, or NaN.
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


class Estimate(eqx.Module):
    """Row k holds at `ts[k]`, after the sample there is used. Rows from a failure on are NaN.

    Attributes:
        ts: The times, `(T,)`.
        x: The estimate, `(T, n)`.
        P: The Riccati solution, `(T, n, n)`. It is a covariance only for a Kalman filter: a robust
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
