"""The H2 smoother: the two-filter formula with the backward information, from zero, in adjoint form.

A reference Kalman filter `(x̂r, Pr)` runs forward. Bryson and Frazier's recursion then sums up its later
innovations in `λ` and `Z`, and the information in the later measurements is `Qb⁻¹ = Z (I − Pr Z)⁻¹`. Neither
`Qf` nor `Qb` is inverted, so either may be singular. The reference starts from a moderate `Pr`, which keeps a
vague `P0` from amplifying the error of integration.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from .._algebra.dense import inverse, product, symmetric
from .._engine.driver import Used, run
from .._engine.filter import AbstractFilter, Innovation, Measurement, Rates
from .._engine.integrator import Integrator
from .._engine.recorded import RecordedCourse, RecordedInterval
from .._engine.solution import Estimate
from .._engine.symmetric import pack, unpack_raveled
from .._engine.system import Joint, Progress, System, start
from .._model.abstract_plant import Input, Square, State, Time
from .._model.linear_plant import LinearPlant
from .._results import RESULTS, first_failure, first_of
from .elementary import solve
from .robust_filter import FixedTerms, RobustHInfFilter


def _joined(x: State, Phi: Square, lam: State, Z: Square) -> Array:
    return jnp.concatenate([x, Phi.ravel(), lam, pack(Z).ravel()])


def _parts(joined: Array, n: int) -> tuple[State, Square, State, Square]:
    x, Phi, lam, Z = jnp.split(joined, [n, n + n * n, 2 * n + n * n])
    return x, Phi.reshape(n, n), lam, unpack_raveled(Z, n)


def _afresh(x: State) -> Array:
    return _joined(x, jnp.eye(len(x)), jnp.zeros_like(x), jnp.zeros((len(x), len(x))))


class _Reference(AbstractFilter):
    """The Kalman filter, with its error's transition `Φ` over the interval and what that adds to `λ` and `Z`."""

    plant: LinearPlant
    filter: RobustHInfFilter

    def rates(self, t: Time, x: Array, P: Square, u: Input, measurement: Measurement | None) -> Rates:
        x, Phi, lam, Z = _parts(x, len(P))
        terms = self.filter.terms(t, x, u, None)._replace(M=None)
        rates = FixedTerms(self.plant, terms).rates(t, x, P, u, measurement)
        corrected, lam, Z = 0, jnp.zeros_like(lam), jnp.zeros_like(Z)
        if measurement is not None:
            seen = terms.restricted_to(measurement.present)
            corrected, lam, Z = _learnt(Phi, seen.cross(P), seen.C, seen.R, measurement.y - terms.h)
        return rates._replace(x=_joined(rates.x, terms.A @ Phi - corrected, lam, Z))

    def update(self, t: Time, x: Array, P: Square, u: Input, measurement: Measurement) -> Any:
        """Use the sample if there is one, hand back the interval in place of an innovation, and start anew."""
        x, Phi, lam, Z = _parts(x, len(P))
        if measurement.spacing is not None:
            present = ~jnp.isnan(measurement.y)
            sample = Measurement(jnp.where(present, measurement.y, 0), present, measurement.spacing)
            seen = self.filter.terms(t, x, u, sample.spacing).restricted_to(present)
            cross = seen.cross(P)
            x, P, innovation = FixedTerms(self.plant, seen).update(t, x, P, u, sample)
            corrected, lam, Z = _learnt(Phi, cross, seen.C, innovation.covariance, innovation.value)
            Phi = Phi - corrected
        return _afresh(x), P, Innovation(_joined(x, Phi, lam, Z), P, jnp.zeros(()))


def _learnt(Phi: Square, cross: Array, C: Array, covariance: Array, innovation: Array) -> tuple[Array, ...]:
    """`K C Φ`, and what an innovation adds to `λ` and `Z`."""
    weighted = solve(covariance, C @ Phi)
    return cross @ weighted, innovation @ weighted, (C @ Phi).T @ weighted


class _Interval(RecordedInterval):
    def at_end(self, y: Joint) -> tuple[Input, Measurement]:
        """Always a sample, so that every interval ends in `update`."""
        return self.u1, Measurement(self.y1, jnp.ones(len(self.y1), bool), self.spacing)


class _Course(RecordedCourse):
    def report(self, system: System, progress: Progress, used: Used | None) -> tuple[Array, ...]:
        assert used is not None
        return used.innovation.value, used.innovation.covariance


def h2_pass(
    filter: RobustHInfFilter, rows: RecordedInterval, forward: Estimate, Pr: Square, integrator: Integrator
) -> tuple[Array, Array, RESULTS, Time]:
    """`x`, `P`, `result` and `t_fail`, from the estimate that the prepared `filter` gave on `rows`."""
    healthy, n = forward.result == RESULTS.successful, len(Pr)
    xf, Qf = jnp.where(healthy, forward.x, 0), jnp.where(healthy, forward.P, 0)
    course = _Course(_Interval(rows.t0, rows.t1, rows.u0, rows.u1, rows.y0, rows.y1, rows.spacing), None)
    first = start(_afresh(lax.stop_gradient(xf[0])), lax.stop_gradient(Pr)).failing(~healthy, forward.result)
    outcome = run(_Reference(filter.plant, filter), course, first, integrator)

    def back(later: tuple[State, Square], row: tuple[Array, ...]) -> tuple[Any, Any]:
        (lam, Z), (xf, Qf, joined, Pr), I = later, row, jnp.eye(n)
        xr, Phi, more_lam, more_Z = _parts(joined, n)
        G = product(inverse(I + product(Qf - Pr, Z)), Qf)
        x, P = xf + (lam - Z @ (xf - xr)) @ G, symmetric(G - product(Pr, Z, G))
        return (more_lam + lam @ Phi, more_Z + symmetric(product(Phi.T, Z, Phi))), (x, P)

    reports = (jnp.where(outcome.result == RESULTS.successful, column, 0) for column in outcome.reports)
    with jax.default_matmul_precision("highest"):
        x, P = lax.scan(back, (jnp.zeros(n), jnp.zeros((n, n))), (xf, Qf, *reports), reverse=True)[1]
    finite = first_failure((jnp.isfinite(x).all() & jnp.isfinite(P).all(), RESULTS.not_finite))
    return x, P, first_of(outcome.result, finite), outcome.t_fail
