"""`X(t)` for uncertainty that varies in time, as polynomials on panels whose lengths adapt to it."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from .._engine.driver import AbstractIntervals, run
from .._engine.integrator import make_integrator
from .._engine.state import Belief, Joint, Progress, start
from .._engine.symmetric import pack, unpack
from .._engine.system import AbstractSystem
from .._engine.trees import frozen
from .._model.abstract_plant import Square, Time
from .._model.arguments import float_type
from .._results import RESULTS, first_failure, first_of
from .auxiliary import ScaledPlant
from .steady import has_escaped

_DEGREE, _FEWEST_PANELS = 12, 32
_POINTS = -np.cos(np.pi * np.arange(_DEGREE + 1) / _DEGREE)
_FRACTIONS = (_POINTS + 1) / 2
_TO_CHEBYSHEV = np.linalg.inv(np.polynomial.chebyshev.chebvander(_POINTS, _DEGREE))


class Panels(eqx.Module):
    """`X(t)` with `X(end) = 0`. The `edges` count the time to go."""

    end: Time
    edges: Float[Array, " panels+1"]
    coefficients: Float[Array, "panels degree+1 n n"]

    def __call__(self, t: Time) -> Square:
        to_go = self.end - t
        k = jnp.searchsorted(self.edges[1:-1], lax.stop_gradient(jnp.minimum(to_go, self.edges[-1])))
        left, right = lax.dynamic_slice_in_dim(self.edges, k, 2)
        s = 2 * (to_go - left) / jnp.where(right > left, right - left, jnp.inf) - 1
        polynomials = [jnp.ones_like(s), s]
        for _ in range(_DEGREE - 1):
            polynomials.append(2 * s * polynomials[-1] - polynomials[-2])
        return jnp.tensordot(jnp.stack(polynomials), self.coefficients[k], 1)


class _Equation(eqx.Module):
    """The equation for `X` in the time to go, written for `P = X + floor I`.

    An error far below `floor` has no effect, and need not be resolved.
    """

    scaled: ScaledPlant
    end: Time
    floor: Float[Array, ""]

    def rate(self, to_go: Time, P: Square) -> Square:
        X = P - self.floor * jnp.eye(len(P))
        G, W = self.scaled.weights_at(self.end - to_go)
        XA = X @ self.scaled.plant.A
        return XA + XA.T + X @ G @ X + W

    def across(self, edges: Float[Array, " k+1"], P: Square) -> tuple[Float[Array, "k points n n"], RESULTS]:
        """`P` at the Chebyshev points of each panel."""
        times = edges[:-1, None] + jnp.diff(edges)[:, None] * _FRACTIONS[None, :]
        t0, t1 = jnp.hstack([times[:, :1], times[:, :-1]]).ravel(), times.ravel()
        integrator = make_integrator({"rtol": _tolerance() / 10, "max_steps": 2**22})
        outcome = run(_Stretches((t0, t1), self), start(Belief(jnp.zeros(0), pack(P))), integrator)
        return outcome.reports.reshape(*times.shape, *P.shape), outcome.result


class _Stretch(AbstractSystem):
    equation: _Equation
    ends: tuple[Time, Time]

    @property
    def t0(self) -> Time:
        return self.ends[0]

    @property
    def t1(self) -> Time:
        return self.ends[1]

    def flow(self, elapsed: Time, y: Joint) -> Joint:
        rates = y.map_P(lambda P: pack(self.equation.rate(self.t0 + elapsed, unpack(P))))
        return rates._replace(gain=jnp.zeros(()))


class _Stretches(AbstractIntervals):
    rows: tuple[Float[Array, " k"], Float[Array, " k"]]
    equation: _Equation

    def system(self, row: tuple[Time, Time]) -> _Stretch:
        return _Stretch(self.equation, row)

    def report(self, system: _Stretch, progress: Progress, jumped: None) -> Square:
        return jnp.where(progress.is_healthy, unpack(progress.y.own.P), jnp.nan)


class _Survey(NamedTuple):
    edges: Float[Array, " panels+1"]
    count: Array
    length: Time
    P: Square
    result: RESULTS


def panels(scaled: ScaledPlant, t0: Time, t1: Time, max_panels: int) -> tuple[Panels, RESULTS]:
    """Choose the panels without derivatives, then integrate across them with derivatives."""
    horizon, I = lax.stop_gradient(t1 - t0), jnp.eye(scaled.plant.n_states)
    strength = jax.vmap(lambda t: jnp.trace(scaled.weights_at(t)[0]))(jnp.linspace(t0, t1, 97)).max()
    effect = lax.stop_gradient(horizon * strength)
    equation = _Equation(scaled, t1, 1 / jnp.where(effect > 0, effect, 1))
    survey = _survey(frozen(equation), horizon, max_panels)

    result = first_of(
        survey.result, first_failure((survey.edges[survey.count] >= horizon, RESULTS.max_steps_reached))
    )
    edges = jnp.where(result == RESULTS.successful, lax.cummax(survey.edges), 0)
    values, replayed = equation.across(edges, equation.floor * I)
    result = first_of(result, replayed)
    X = jnp.where(result == RESULTS.successful, values - equation.floor * I[None, None], 0)
    result = RESULTS.where(has_escaped(result), RESULTS.uncertainty_riccati_failed, result)
    return Panels(t1, edges, jnp.einsum("cp,kpij->kcij", _TO_CHEBYSHEV, X)), result


def _tolerance() -> float:
    return 1e-8 if float_type() == np.float64 else 3e-5


def _survey(equation: _Equation, horizon: Time, max_panels: int) -> _Survey:
    longest, shortest = horizon / _FEWEST_PANELS, 64 * jnp.finfo(horizon.dtype).eps * horizon

    def attempt(last: _Survey) -> _Survey:
        left = last.edges[last.count]
        right = jnp.minimum(left + last.length, horizon)
        (values,), result = equation.across(jnp.stack([left, right]), last.P)
        root = jnp.sqrt(jnp.diag(jnp.abs(values).max(axis=0)))
        tail = jnp.abs(jnp.tensordot(_TO_CHEBYSHEV[-2:], values, 1)).max(axis=0) / jnp.outer(root, root)
        error = tail.max() / (4 * _tolerance())
        accepted = (error <= 1) | (last.length <= shortest)
        length = last.length * jnp.clip(0.9 * error ** (-1 / _DEGREE), 0.25, jnp.where(accepted, 4, 0.6))
        return _Survey(
            last.edges.at[last.count + 1].set(jnp.where(accepted, right, 0)),
            last.count + accepted,
            jnp.clip(length, shortest, longest),
            jnp.where(accepted, values[-1], last.P),
            result,
        )

    def goes_on(survey: _Survey) -> Array:
        has_room = survey.count < max_panels
        return (survey.result == RESULTS.successful) & has_room & (survey.edges[survey.count] < horizon)

    P = equation.floor * jnp.eye(equation.scaled.plant.n_states)
    first = _Survey(jnp.zeros(max_panels + 1), jnp.int32(0), longest, P, RESULTS.successful)
    return lax.while_loop(goes_on, attempt, first)
