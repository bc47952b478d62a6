"""The backward filter: the auxiliary plant in the time `−t`, run by the engine on the reversed record."""

import jax
import jax.numpy as jnp
from jax.scipy.linalg import block_diag
from jaxtyping import Array, Bool

from .._engine.driver import AbstractIntervals, run
from .._engine.filtering import Filtering
from .._engine.integrator import Integrator
from .._engine.recorded import RecordedInterval
from .._engine.riccati import AbstractRiccatiFilter, RiccatiTerms
from .._engine.solution import Estimate
from .._engine.state import Belief, Progress, start
from .._engine.symmetric import inverse, pack, unpack
from .._model.abstract_plant import Input, Square, State, Time
from .._model.linear_plant import LinearPlant
from .._model.records import Hold
from .._results import RESULTS
from .auxiliary import penalty
from .robust_filter import RobustHInfFilter
from .steady import has_escaped

_MIRRORED: dict[Hold, Hold] = {"forward": "backward", "backward": "forward", "linear": "linear"}


class _Reversed(AbstractRiccatiFilter):
    plant: LinearPlant
    forward: RobustHInfFilter

    @property
    def belief_plants(self) -> tuple[None]:
        return (None,)

    def terms(self, t: Time, x: State, u: Input, spacing: Time | None) -> RiccatiTerms:
        terms = self.forward.terms(-t, x, u, None)
        assert terms.S is not None
        return terms._replace(f=-terms.f, A=-terms.A, S=-terms.S)


class _ReversedOnSamples(_Reversed):
    """In reverse, a sample comes before the stretch of process noise that it is correlated with.

    So the sample's noise `v` joins the state, and its share `B̄ D̄' V v` of the process noise is held over the
    next interval.
    """

    present: Bool[Array, " m"]
    """The channels that the sample had."""

    def terms(self, t: Time, x: State, u: Input, spacing: Time | None) -> RiccatiTerms:
        plant, present = self.plant, self.present
        A, B, C, D = self.forward.auxiliary_at(-t)
        m = len(C)
        D = jnp.where(present[:, None], D, 0)
        explained = B @ D.T @ inverse(D @ D.T + jnp.diag(~present))
        A, B = (
            jnp.pad(jnp.hstack([A, explained]), ((0, m), (0, 0))),
            jnp.pad(B - explained @ D, ((0, m), (0, 0))),
        )
        C, M = jnp.hstack([C, jnp.eye(m)]), jnp.pad(penalty(plant, self.forward.gamma), (0, m))
        f, h = -A @ x - jnp.pad(plant.Bu @ u, (0, m)), C @ x + plant.Du @ u
        return RiccatiTerms(f, h, -A, C, W=B @ B.T, R=jnp.zeros((m, m)), M=M)


class _Backward(Filtering):
    """Its jump tells of the estimate before the sample, which is the one that the smoother needs."""

    filter: _Reversed

    def jump(self, progress: Progress) -> tuple[Progress, tuple[State, Square]]:
        n = self.filter.plant.n_states
        x, P = progress.y.own.x[:n], unpack(progress.y.own.P)[:n, :n]
        sample = self.interval.at_end(progress.y)[1]
        if sample is None or sample.spacing is None:
            return progress, (x, P)
        D = self.filter.forward.scaled.noise_at(-self.t1)[1]
        with_new_noise = Belief(jnp.pad(x, (0, len(D))), pack(block_diag(P, D @ D.T / sample.spacing)))
        return super().jump(progress._replace(y=progress.y._replace(own=with_new_noise)))[0], (x, P)


class _ReversedRecord(AbstractIntervals):
    rows: RecordedInterval
    forward: RobustHInfFilter

    def system(self, row: RecordedInterval) -> _Backward:
        models = self.forward.plant, self.forward
        if row.spacing is None:
            return _Backward(row, _Reversed(*models))
        return _Backward(row, _ReversedOnSamples(*models, present=~jnp.isnan(row.y0)))

    def report(self, system: _Backward, progress: Progress, jumped: tuple[State, Square]) -> list[Array]:
        return [jnp.where(progress.is_healthy, value, jnp.nan) for value in jumped]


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
    if rows.spacing is not None:
        m = rows.y1.shape[1]
        x, P = jnp.pad(x, (0, m)), jnp.pad(P, (0, m))
    ends = -later(rows.t1), -rows.t1, later(rows.u1), rows.u1, later(rows.y1), rows.y1
    mirrored = RecordedInterval(*ends, rows.spacing, hold=_MIRRORED[rows.hold])
    record = _ReversedRecord(jax.tree.map(lambda column: column[::-1], mirrored), forward)
    outcome = run(record, start(Belief(x, pack(P))).failing(jnp.array(True), result), integrator)
    xs, Ps = (column[::-1] for column in outcome.reports)
    escaped = (result == RESULTS.successful) & has_escaped(outcome.result)
    result = RESULTS.where(escaped, RESULTS.backward_riccati_failed, outcome.result)
    return Estimate(rows.t1, xs, Ps, xs @ forward.plant.L.T, result, -outcome.t_fail)
