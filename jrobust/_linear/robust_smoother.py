"""The two-filter smoother of Blanco, Neveux and Thomas, "H∞ smoothing for continuous uncertain systems"."""

import math
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool

from .._algebra.dense import epsilon as rounding
from .._algebra.dense import product, symmetric
from .._engine.filter import AbstractSmoother
from .._engine.integrator import Integrator
from .._engine.recorded import after_preparing, intervals, run_intervals, state_before
from .._engine.ridge import ridge_inverse
from .._engine.smoothing import smooth_estimate
from .._engine.solution import Estimate
from .._engine.trees import where
from .._model.abstract_plant import Square, State, Time
from .._model.linear_plant import LinearPlant
from .._model.records import AbstractRecord
from .._results import RESULTS, first_failure, first_of, is_traced
from .backward import run_backward
from .base import AbstractRobustHInf
from .robust_filter import Constant, Preparation, RobustHInfFilter
from .steady import steady_state, steady_weights


class _Ends(NamedTuple):
    """The prepared forward filter, and the weights from which the passes start."""

    filter: RobustHInfFilter
    result: RESULTS
    Qf: Square
    Qb: Square
    has_Qb: Bool[Array, ""]


class RobustHInfSmoother(AbstractRobustHInf, AbstractSmoother):
    """The robust H∞ smoother of Blanco et al.: `x̂ = x̂f + Qf (Qf + Qb)⁻¹ (x̂b − x̂f)`.

    The estimate has the two filters in `.forward` and `.backward`. The backward one starts from the forward
    one's last estimate, so the smoother ends on that. Its row k uses only what comes after `ts[k]`.

    With `gamma=inf` this is the H2 smoother. It then smooths the forward filter as `smooth` would, which is
    exact up to the end of the record and also serves plants and gaps that `.backward` cannot.

    The arguments are those of `RobustHInfFilter`. With `steady=True` both filters start in steady state.
    """

    # A smoother that is built with a finite gamma is spared compiling the H2 pass.
    may_be_h2: bool = eqx.field(static=True)
    smooths: ClassVar[bool] = True

    def __init__(
        self,
        plant: LinearPlant,
        gamma: Any,
        epsilon: Any = None,
        *,
        steady: bool = False,
        shared: bool | None = None,
        max_panels: int = 512,
    ) -> None:
        super().__init__(plant, gamma, epsilon, steady, shared, max_panels)
        self.may_be_h2 = is_traced(gamma) or math.isinf(gamma)

    def smooth(self, record: AbstractRecord, x0: State, P0: Square, integrator: Integrator) -> Estimate:
        filter, prepared, Qf, Qb, has_Qb = self._ends(record.ts[0], record.ts[-1], P0)
        state = after_preparing(state_before(record, filter, x0, Qf), prepared)
        rows = intervals(record, state)
        forward = run_intervals(filter, rows, state, None, integrator)
        ready = first_of(forward.result, first_failure((has_Qb, RESULTS.backward_riccati_failed)))
        backward = run_backward(filter, rows, jnp.nan_to_num(forward.x[-1]), Qb, ready, integrator)

        outcome = _combined(forward, backward)
        if self.may_be_h2:
            h2 = smooth_estimate(filter, record, state, forward, integrator, repairs=True)
            outcome = where(jnp.isinf(self.gamma), (h2.x, h2.P, h2.result, h2.t_fail), outcome)
        x, P, result, t_fail = outcome
        t_fail = jnp.where(forward.result == RESULTS.successful, t_fail, forward.t_fail)
        result = first_of(forward.result, result)
        z = jnp.where(result == RESULTS.successful, x, 0) @ self.plant.L.T
        x, P, z = (jnp.where(result == RESULTS.successful, rows, jnp.nan) for rows in (x, P, z))
        return Estimate(record.ts, x, P, z, result, t_fail, forward=forward, backward=backward)

    def _ends(self, t0: Time, t1: Time, P0: Square) -> _Ends:
        filter = RobustHInfFilter(
            self.plant, self.gamma, self.epsilon, shared=self.shared, max_panels=self.max_panels
        )
        if self.steady:
            state = steady_state(self.scaled, self.gamma)
            filter = filter.prepared_with(Preparation(t0, Constant(state.X)))
            return _Ends(filter, state.forward, state.Qf, state.Qb, state.both == RESULTS.successful)
        filter, result = filter.prepare(t0, t1)
        result = RESULTS.where(filter.is_valid(), result, RESULTS.invalid_input)
        # The steady Qb for γ = ∞ is below that for any other γ, so it never brings an escape forward.
        zeros = jnp.zeros_like(P0)
        (_, Qb), exist = steady_weights(self.scaled.auxiliary_at(t1, zeros), zeros)
        return _Ends(filter, result, P0, Qb, exist[1])


def _combined(forward: Estimate, backward: Estimate) -> tuple[Array, Array, RESULTS, Time]:
    healthy = backward.result == RESULTS.successful
    rows = (jnp.where(healthy, rows, 0) for rows in (forward.x, forward.P, backward.x, backward.P))
    x, P, condition = jax.vmap(_combine)(*rows)
    # Across a long gap Qb grows exponentially, until rounding swamps the directions that stay small.
    eps, size = rounding(P), jax.vmap(jnp.trace)(backward.P)
    swamped = (condition > eps**-0.75) & (size > eps**-0.25 * size[-1]) & (size[-1] > 0)
    # A variance below zero by more than rounding shows that one of the filters has lost its digits.
    variances = lax.stop_gradient(jnp.diagonal(P, axis1=1, axis2=2))
    swamped |= jnp.any(variances < -(eps**0.5) * variances.max(0, keepdims=True), axis=1)
    P = P - jax.vmap(jnp.diag)(jnp.minimum(variances, 0))
    result = first_of(backward.result, first_failure((~swamped.any(), RESULTS.inaccurate_solution)))
    t_swamped = jnp.where(swamped.any(), forward.ts[jnp.argmax(swamped)], jnp.nan)
    return x, P, result, jnp.where(healthy, t_swamped, backward.t_fail)


def _combine(xf: State, Qf: Square, xb: State, Qb: Square) -> tuple[State, Square, Array]:
    weights, condition = inverse_of_sum(Qf, Qb)
    share = product(Qf, weights)
    return xf + product(share, (xb - xf)[:, None])[:, 0], symmetric(product(share, Qb)), condition


def inverse_of_sum(Qf: Square, Qb: Square) -> tuple[Square, Array]:
    """`(Qf + Qb)⁻¹` and its condition. It is finite where both filters know a state exactly."""
    return ridge_inverse(Qf + Qb, ridge=2)
