"""The extended Rauch–Tung–Striebel smoother in square-root form, for any Riccati filter.

A forward sweep writes the filter's error at each row as `L ξ`, with `L L' = P` and `ξ` of unit covariance.
Orthogonalising also gives each `ξ` in terms of the next, as `shift + T ξ⁺ + E r`, where `r` is independent of all
that comes later. The backward sweep follows these links. `T` is a contraction, and no covariance is inverted or
subtracted, so `P` may be huge or singular.
"""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from .._lanes.primitive import call
from .._model.abstract_plant import Square, State
from .._model.records import AbstractRecord
from .._results import RESULTS, first_failure, first_of
from .filter import Measurement
from .integrator import Integrator
from .recorded import RecordedInterval, intervals
from .riccati import AbstractRiccatiFilter, clipped, observed
from .ridge import ridge_inverse
from .roots import floored_root, inverse_root, orthogonalise
from .solution import Estimate, FilterState
from .symmetric import unpack
from .transitions import Crossing, crossings, deviations

# The filter's variances have been spoilt if they differ from those of the square root by more than this share.
_AGREEMENT = 1e-3
# The most that a mode's growth within one interval may make of the tolerance, in standard deviations.
_MOST_AMPLIFIED = 1e-2


class _Filtered(NamedTuple):
    """The state is the filter's estimate plus `offset + L ξ`. `offset` is zero unless the filter is `spoilt`."""

    offset: State
    L: Square
    spoilt: Bool[Array, ""]


class _Link(NamedTuple):
    shift: State
    T: Square
    E: Float[Array, "n noises"]
    weights: Float[Array, " noises"]
    condition: Float[Array, ""]
    """That of the information inside the interval."""


def smooth_estimate(
    filter: AbstractRiccatiFilter,
    record: AbstractRecord,
    first: FilterState,
    forward: Estimate,
    integrator: Integrator,
    *,
    repairs: bool | None = None,
) -> Estimate:
    """Smooth the estimate that `filter`, already prepared, gave on `record` from `first`.

    If it `repairs`, the sweep's own estimate replaces the filter's once rounding has spoilt that. By default it
    does so for a filter that its `terms` describe in full.
    """
    assert forward.state is not None
    if len(record.ts) == 1:
        return dataclasses.replace(forward, forward=forward)
    repairs = _is_plain(filter) if repairs is None else repairs
    rows, healthy = intervals(record, first), forward.result == RESULTS.successful
    if forward.rejected is not None:
        rows = dataclasses.replace(rows, y1=jnp.where(forward.rejected[:, None], jnp.nan, rows.y1))
    xs = jnp.concatenate([first.x[None], jnp.where(healthy, forward.x, first.x[None])])
    Ps = jnp.concatenate([first.P[None], jnp.where(healthy, forward.P, first.P[None])])
    template = dataclasses.replace(first, result=forward.result, t_fail=forward.t_fail)
    crossed = crossings(filter, rows, template, xs, Ps, integrator)
    sweeps = lambda _, *arguments: _sweeps(*arguments, repairs=repairs)
    x, P, doubtful = call(sweeps, filter, rows, crossed, xs, Ps, layout=integrator.layout)

    failed = jnp.argmax(crossed.result != RESULTS.successful)
    result, t_fail = jax.tree.map(lambda column: column[failed], (crossed.result, crossed.t_fail))
    inaccurate = ~(jnp.isfinite(x).all() & jnp.isfinite(P).all())
    if rows.spacing is None:
        inaccurate |= jnp.any(doubtful & _outgrows(crossed, integrator))
    result = first_of(result, first_failure((~inaccurate, RESULTS.inaccurate_solution)))
    z = jax.vmap(filter.output)(record.ts, x)
    x, P, z = (jnp.where(result == RESULTS.successful, column, jnp.nan) for column in (x, P, z))
    return dataclasses.replace(forward, x=x, P=P, z=z, result=result, t_fail=t_fail, forward=forward)


def _is_plain(filter: AbstractRiccatiFilter) -> bool:
    flows_by_terms = type(filter).rates is AbstractRiccatiFilter.rates
    return flows_by_terms and filter.updates_by_terms and filter.plant.bounds is None


def _outgrows(crossed: Crossing, integrator: Integrator) -> Bool[Array, " T"]:
    """An unstable mode that no noise drives grows in `Φ`, although a `Signal` holds it down in `P`."""
    growth = jnp.abs(jnp.diagonal(crossed.transition.Phi, axis1=1, axis2=2)).max(1)
    return jnp.maximum(integrator.rtol * growth, jnp.finfo(growth.dtype).eps * growth**2) > _MOST_AMPLIFIED


def _sweeps(
    filter: AbstractRiccatiFilter,
    rows: RecordedInterval,
    crossed: Crossing,
    xs: Array,
    Ps: Array,
    repairs: bool,
) -> tuple[Array, Array, Array]:
    """The smoothed `x` and `P`, and the rows at which there are signs of lost digits."""
    plant = filter.plant
    n = filter.n_errors
    eps = float(jnp.finfo(xs.dtype).eps)

    def ahead(before: _Filtered, item: Any) -> tuple[_Filtered, tuple[_Filtered, _Link]]:
        row, crossing, x, P = item
        jump = plant.state_error(x, crossing.x) if plant.space else x - crossing.x
        change, L, link = _advance(filter, row, crossing, before)
        if row.spacing is not None and not filter.updates_by_terms:
            change, L, link = _follow_update(change, L, link, jump, P)
        variances, negligible = jnp.sum(L * L, 1), eps * crossing.noise_units**2
        agrees = jnp.abs(variances - jnp.diag(P)) <= _AGREEMENT * variances + negligible
        spoilt = before.spoilt | ~agrees.all()
        after = _Filtered(jnp.where(spoilt & repairs, change - jump, 0), L, spoilt)
        return after, (after, link)

    def back(later: tuple[State, Square], item: Any) -> tuple[tuple[State, Square], tuple[State, Square]]:
        (mean, root), (filtered, link, x, P) = later, item
        change, spread = filtered.offset + filtered.L @ mean, filtered.L @ root
        # A state that is known exactly stays so, in spite of the floor under the roots.
        known = (jnp.diag(P) == 0) & ~filtered.spoilt
        change = change - lax.stop_gradient(jnp.where(known, change, 0))
        P = spread @ spread.T
        P = P - lax.stop_gradient(jnp.where(known[:, None] | known[None, :], P, 0))
        weights = jnp.concatenate([jnp.ones(n), link.weights])
        root = orthogonalise(jnp.hstack([link.T @ root, link.E]), weights, n)[0]
        return (link.shift + link.T @ mean, root), (plant.moved(x, change), (P + P.T) / 2)

    with jax.default_matmul_precision("highest"):
        units = jnp.where(deviations(Ps[0]) > 0, deviations(Ps[0]), crossed.noise_units[1])
        start = _Filtered(jnp.zeros(n), floored_root(Ps[0], units), jnp.array(False))
        last, (filtered, links) = lax.scan(ahead, start, (rows, crossed, xs[1:], Ps[1:]))
        items = filtered, links, xs[1:], Ps[1:]
        x, P = lax.scan(back, (jnp.zeros(n), jnp.eye(n)), items, reverse=True)[1]
    P = P.at[-1].set(jnp.where(last.spoilt & repairs, P[-1], Ps[-1]))
    return x, P, filtered.spoilt | (eps * links.condition > _MOST_AMPLIFIED)


def _advance(
    filter: AbstractRiccatiFilter, row: RecordedInterval, crossing: Crossing, before: _Filtered
) -> tuple[State, Square, _Link]:
    """Cross an interval and use its sample. The mean that it returns is counted from `crossing.x`."""
    Phi, Pi, c, J, eta = crossing.transition
    offset, L, _ = before
    n = len(L)
    shift = jnp.zeros(n)
    U = jnp.eye(n)
    condition = jnp.ones(())
    if c is not None and J is not None and eta is not None:
        information = jnp.eye(n) + L.T @ unpack(J) @ L
        U = inverse_root(information)
        condition = lax.stop_gradient(jnp.diag(information) @ jnp.sum(U * U, 1))
        shift = U @ ((eta - unpack(J) @ offset) @ L @ U)
    change = Phi @ (offset + L @ shift) + (0 if c is None else c)

    # The rows are the new error and the old ξ. The columns are independent noises.
    noise = floored_root(unpack(Pi), crossing.noise_units)
    table = jnp.block([[Phi @ (L @ U), noise], [U, jnp.zeros((n, n))]])
    means, weights = jnp.concatenate([change, shift]), np.ones(2 * n)
    if row.spacing is not None and filter.updates_by_terms:
        means, table, weights = _use_sample(filter, row, crossing, means, table)
    weights = jnp.asarray(weights, table.dtype)
    columns, E = orthogonalise(table, weights, n)
    return means[:n], columns[:n], _Link(means[n:], columns[n:], E, weights, condition)


def _follow_update(
    mean: State, L: Square, link: _Link, jump: State, P: Square
) -> tuple[State, Square, _Link]:
    """Take the word of a filter with an update of its own, which moved the estimate by `jump` and left `P`."""
    to_noise = link.T @ L.T @ ridge_inverse(L @ L.T)[0]
    root = floored_root(P, deviations(P))
    return jump, root, link._replace(shift=link.shift + to_noise @ (jump - mean), T=to_noise @ root)


def _use_sample(
    filter: AbstractRiccatiFilter, row: RecordedInterval, crossing: Crossing, means: Array, table: Array
) -> tuple[Array, Array, np.ndarray]:
    present = ~jnp.isnan(row.y1)
    n, m = filter.n_errors, len(row.y1)
    filter = filter if row.R is None else filter.with_R(row.R)
    terms = filter.terms_given_P(row.t1, crossing.x, crossing.P, row.u1, row.spacing)
    terms, innovation = observed(filter.plant, terms, Measurement(jnp.where(present, row.y1, 0), present))
    whitening = inverse_root(terms.R)
    table, weights = jnp.pad(table, ((0, 0), (0, m))), np.ones(2 * n + m)
    if terms.S is not None:
        # The sample's noise explains a part of the error. That part enters again with a negative variance.
        explained = jnp.pad(terms.S @ whitening, ((0, n), (0, 0)))
        table, weights = jnp.hstack([table[:, : 2 * n], explained, explained]), np.r_[weights, -np.ones(m)]
    measured = terms.C @ table[:n] + jnp.pad(terms.R @ whitening, ((0, 0), (2 * n, len(weights) - 2 * n - m)))

    # Columns without weight are only carried along, so the identity comes out as minus the gain.
    both = jnp.block([[measured, jnp.eye(m)], [table, jnp.zeros((2 * n, m))]])
    rest = orthogonalise(both, jnp.asarray(np.r_[weights, np.zeros(m)], table.dtype), m)[1]
    table, best = rest[:, :-m], -rest[:, -m:]
    K = clipped(best, innovation, filter.innovation_bound)
    if filter.innovation_bound is not None:
        table = table + (best - K) @ measured
    return means + K @ (innovation - terms.C @ means[:n]), table, weights
