"""The backward filter: the auxiliary plant in the time `−t`, run by the engine on the reversed record."""

import jax
import jax.numpy as jnp
from jax.scipy.linalg import block_diag
from jaxtyping import Array

from .._engine.driver import Used, run
from .._engine.filter import Innovation, Measurement
from .._engine.integrator import Integrator
from .._engine.recorded import RecordedCourse, RecordedInterval
from .._engine.riccati import AbstractRiccatiFilter, RiccatiTerms
from .._engine.solution import Estimate
from .._engine.symmetric import unpack
from .._engine.system import Progress, System, start
from .._model.abstract_plant import Input, Square, State, Time
from .._model.linear_plant import LinearPlant
from .._results import RESULTS
from .auxiliary import penalty
from .elementary import solve
from .robust_filter import RobustHInfFilter
from .steady import has_escaped


class _Reversed(AbstractRiccatiFilter):
    plant: LinearPlant
    forward: RobustHInfFilter

    def terms(self, t: Time, x: State, u: Input, spacing: Time | None) -> RiccatiTerms:
        terms = self.forward.terms(-t, x, u, None)
        assert terms.S is not None
        return terms._replace(f=-terms.f, A=-terms.A, S=-terms.S)


class _ReversedOnSamples(_Reversed):
    """In reverse, a sample comes before the stretch of process noise that it is correlated with.

    So the sample's noise `v` joins the state, and its share `B̄ D̄' V v` of the process noise is held over the
    next interval. The input ends with flags for the channels that the sample had.
    """

    def terms(self, t: Time, x: State, u: Input, spacing: Time | None) -> RiccatiTerms:
        plant, (A, B, C, D) = self.plant, self.forward.auxiliary_at(-t)
        m, u, present = len(C), u[: plant.n_inputs], u[plant.n_inputs :] > 0
        D = jnp.where(present[:, None], D, 0)
        explained = solve(D @ D.T + jnp.diag(~present), D @ B.T).T
        A, B = (
            jnp.pad(jnp.hstack([A, explained]), ((0, m), (0, 0))),
            jnp.pad(B - explained @ D, ((0, m), (0, 0))),
        )
        C, M = jnp.hstack([C, jnp.eye(m)]), jnp.pad(penalty(plant, self.forward.gamma), (0, m))
        f, h = -A @ x - jnp.pad(plant.Bu @ u, (0, m)), C @ x + plant.Du @ u
        return RiccatiTerms(f, h, -A, C, W=B @ B.T, R=jnp.zeros((m, m)), M=M)

    def update(
        self, t: Time, x: State, P: Square, u: Input, measurement: Measurement
    ) -> tuple[State, Square, Innovation]:
        """In place of the innovation it returns the estimate before the sample, for the smoother."""
        assert measurement.spacing is not None
        n, D = self.plant.n_states, self.forward.scaled.noise_at(-t)[1]
        fresh = jnp.pad(x[:n], (0, len(D))), block_diag(P[:n, :n], D @ D.T / measurement.spacing)
        return *super().update(t, *fresh, u, measurement)[:2], Innovation(x[:n], P[:n, :n], jnp.zeros(()))


class _Course(RecordedCourse):
    def report(self, system: System, progress: Progress, used: Used | None) -> tuple[Array, ...]:
        row = (progress.y.x, unpack(progress.y.P)) if used is None else used.innovation[:2]
        return tuple(jnp.where(progress.is_healthy, value, jnp.nan) for value in row)


def run_backward(
    forward: RobustHInfFilter,
    rows: RecordedInterval,
    x: State,
    P: Square,
    result: RESULTS,
    integrator: Integrator,
) -> Estimate:
    """Run from `x` and `P` at the end of the forward filter's `rows`. Row k uses what comes after `ts[k]`."""
    later = lambda column: jnp.concatenate([column[1:], column[-1:]])
    filter, u = _Reversed(forward.plant, forward), rows.u1
    if rows.spacing is not None:
        m = rows.y1.shape[1]
        filter, u = _ReversedOnSamples(forward.plant, forward), jnp.hstack([u, ~jnp.isnan(later(rows.y1))])
        x, P = jnp.pad(x, (0, m)), jnp.pad(P, (0, m))
    mirrored = RecordedInterval(-later(rows.t1), -rows.t1, u, u, later(rows.y1), rows.y1, rows.spacing)
    course = _Course(jax.tree.map(lambda column: column[::-1], mirrored), None)
    outcome = run(filter, course, start(x, P).failing(jnp.array(True), result), integrator)
    xs, Ps = (column[::-1] for column in outcome.reports)
    escaped = (result == RESULTS.successful) & has_escaped(outcome.result)
    result = RESULTS.where(escaped, RESULTS.backward_riccati_failed, outcome.result)
    return Estimate(rows.t1, xs, Ps, xs @ forward.plant.L.T, result, -outcome.t_fail)
