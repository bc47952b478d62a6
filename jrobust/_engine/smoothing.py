"""The extended Rauch–Tung–Striebel smoother, for any Riccati filter.

Each interval is filtered again with a frozen copy of its first state attached. That gives the covariance
between the two ends, which is all the backward pass needs, and it works for a `Signal` as for `Samples`.
"""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array

from .._model.abstract_plant import AbstractPlant, Input, Square, State, Time
from .._model.records import AbstractRecord
from .._results import RESULTS
from .integrator import Integrator
from .recorded import RecordedInterval, intervals, run_intervals
from .riccati import AbstractRiccatiFilter, RiccatiTerms
from .ridge import ridge_inverse
from .solution import Estimate

_BLOCK, _MOST_DOUBT = 256, 3e-3


class _WithFrozenCopy(AbstractRiccatiFilter):
    filter: AbstractRiccatiFilter

    def __init__(self, filter: AbstractRiccatiFilter) -> None:
        self.filter = filter

    @property
    def plant(self) -> AbstractPlant:
        return self.filter.plant

    @property
    def innovation_bound(self) -> Array | None:
        return self.filter.innovation_bound

    def output(self, t: Time, x: State) -> Array:
        return jnp.zeros(0)

    def terms(self, t: Time, x: State, u: Input, spacing: Time | None) -> RiccatiTerms:
        return self._padded(self.filter.terms(t, x[: self.filter.order], u, spacing))

    def sample_terms(self, t: Time, x: State, P: Square, u: Input, spacing: Time | None) -> RiccatiTerms:
        n = self.filter.order
        return self._padded(self.filter.sample_terms(t, x[:n], P[:n, :n], u, spacing))

    def _padded(self, terms: RiccatiTerms) -> RiccatiTerms:
        n = self.filter.order
        rows = lambda a: None if a is None else jnp.concatenate([a, jnp.zeros_like(a)])
        corner = lambda a: None if a is None else jnp.pad(a, (0, n))
        return terms._replace(
            **{name: rows(getattr(terms, name)) for name in ("f", "b", "S")},
            **{name: corner(getattr(terms, name)) for name in ("A", "W", "M")},
            C=jnp.pad(terms.C, ((0, 0), (0, n))),
        )


def smooth_estimate(
    filter: AbstractRiccatiFilter, record: AbstractRecord, forward: Estimate, integrator: Integrator
) -> Estimate:
    """Smooth the estimate that `filter`, already prepared, gave on `record`."""
    assert forward.state is not None
    if len(record.ts) == 1:
        return dataclasses.replace(forward, forward=forward)
    n, template = filter.order, forward.state
    rows = jax.tree.map(lambda column: column[1:], intervals(record, template))
    if forward.rejected is not None:
        rows = dataclasses.replace(rows, y1=jnp.where(forward.rejected[1:, None], jnp.nan, rows.y1))

    def link(item: tuple[RecordedInterval, State, Square]) -> tuple[Any, ...]:
        row, x, P = item
        state = dataclasses.replace(
            template, x=jnp.pad(x, (0, n)), P=jnp.tile(P, (2, 2)), step=jnp.full_like(row.t0, jnp.inf)
        )
        pair = run_intervals(
            _WithFrozenCopy(filter), jax.tree.map(lambda a: a[None], row), state, None, integrator
        )
        P_end, cross, P_start = pair.P[0, :n, :n], pair.P[0, n:, :n], pair.P[0, n:, n:]
        gains = jnp.stack([cross @ ridge_inverse(P_end, ridge) for ridge in (1, 4)])
        return pair.x[0, n:], P_start - P, gains, pair.result, pair.t_fail

    # The intervals are independent, so they run side by side. Padding keeps to one compiled block size.
    count, block = len(rows.t0), min(_BLOCK, len(rows.t0))
    index = jnp.minimum(jnp.arange(-(-count // block) * block), count - 1).reshape(-1, block)
    items = rows, forward.x[:-1], forward.P[:-1]
    blocks = jax.lax.map(lambda i: jax.vmap(link)(jax.tree.map(lambda a: a[i], items)), index)
    *links, results, t_fails = jax.tree.map(lambda a: a.reshape(-1, *a.shape[2:])[:count], blocks)

    def back(later: tuple[State, Square], link: list[Array]) -> tuple[Any, Any]:
        # Summing changes, and not estimates, keeps the error of integration out of the recursion.
        dx, dP, J = link
        changes = dx[None] + jnp.sum(J * later[0][:, None, :], 2), dP + J[0] @ later[1] @ J[0].T
        return changes, later

    unchanged = jnp.zeros((2, n)), jnp.zeros((n, n))
    earliest, later = jax.lax.scan(back, unchanged, links, reverse=True)
    dx, dP = (jnp.concatenate([first[None], rest]) for first, rest in zip(earliest, later))
    x, P = forward.x + dx[:, 0], forward.P + (dP + dP.mT) / 2
    first = jnp.argmax(results != RESULTS.successful)
    result, z = jax.tree.map(lambda codes: codes[first], results), jax.vmap(filter.output)(record.ts, x)
    # The regularisation is of the size of P's rounding. If four times as much moves the answer, so does rounding.
    doubt, size = jnp.abs(dx[:, 1] - dx[:, 0]).max(0), jnp.abs(dx[:, 0]).max(0) + 1e-3 * jnp.abs(x).max(0)
    is_sound = jnp.all(doubt <= _MOST_DOUBT * size) | (result != RESULTS.successful)
    result = RESULTS.where(is_sound, result, RESULTS.inaccurate_solution)
    x, P, z = (jnp.where(is_sound, rows, jnp.nan) for rows in (x, P, z))
    return dataclasses.replace(forward, x=x, P=P, z=z, result=result, t_fail=t_fails[first], forward=forward)
