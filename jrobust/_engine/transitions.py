"""What each interval of a record does to a filter's error, whatever that error was at its start.

With `δ` the state less the filter's estimate, an interval takes `δ` to `Φ δ + c` plus a noise of covariance `Π`,
and tells of the first `δ` by the likelihood `exp(η'δ − δ'J δ / 2)`. These are the equations of a filter that
starts from `P = 0`, linearised along the estimate, so a huge or singular `P` costs them no digits.
"""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float

from .._lanes.primitive import call
from .._model.abstract_plant import AbstractPlant, Input, Square, State, Time
from .._results import RESULTS
from .filter import AbstractFilter, Measurement, Rates
from .integrator import Integrator
from .recorded import RecordedInterval, run_intervals
from .riccati import AbstractRiccatiFilter, RiccatiTerms, clipped, observed, riccati_rates
from .roots import least_variance
from .solution import FilterState
from .symmetric import Packed, inverse, pack, unpack
from .system import Joint

_BLOCK = 256


class Transition(NamedTuple):
    """`c`, `J` and `eta` are None, for zero, when nothing is learnt inside an interval."""

    Phi: Square
    Pi: Packed
    c: State | None
    J: Packed | None
    eta: State | None


class Crossing(NamedTuple):
    """An interval's transition, and the filter at its end, before the sample there."""

    transition: Transition
    x: State
    P: Square
    noise_units: Float[Array, " n"]
    result: RESULTS
    t_fail: Time


class _Unsampled(RecordedInterval):
    def at_end(self, y: Joint) -> tuple[Input, None]:
        return self.u1, None


class _WithTransition(AbstractFilter):
    """A filter whose state is followed by the entries of a `Transition`, each as one plus itself in `units`.

    So the step control judges an entry that starts from zero against the size at which it would matter.
    """

    filter: AbstractRiccatiFilter
    units: Transition

    def __init__(self, filter: AbstractRiccatiFilter, units: Transition) -> None:
        self.filter = filter
        self.units = units

    @property
    def plant(self) -> AbstractPlant:
        return self.filter.plant

    @property
    def follows_plant(self) -> bool:
        return True

    def output(self, t: Time, x: State) -> Array:
        return jnp.zeros(0)

    def joined(self, x: State, transition: Transition, offset: int = 1) -> Array:
        scaled = jax.tree.map(lambda entries, units: entries * (1 / units), transition, self.units)
        return jnp.concatenate([x, ravel_pytree(scaled)[0] + offset])

    def parts(self, joined: Array) -> tuple[State, Transition]:
        n, (units, unravel) = self.filter.order, ravel_pytree(self.units)
        return joined[:n], unravel((joined[n:] - 1) * units)

    def rates(self, t: Time, x: Array, P: Square, u: Input, measurement: Measurement | None) -> Rates:
        x, transition = self.parts(x)
        terms, innovation = self.filter.terms(t, x, u, None), None
        if measurement is not None:
            terms, innovation = observed(self.plant, terms, measurement)
            innovation = clipped(innovation, innovation, self.filter.innovation_bound)
        rates = riccati_rates(terms, P, innovation)
        return rates._replace(x=self.joined(rates.x, _transition_rates(transition, terms, P, innovation), 0))

    def update(self, t: Time, x: Array, P: Square, u: Input, measurement: Measurement) -> Any:
        raise TypeError("A transition ends before its sample.")


def _transition_rates(
    now: Transition, terms: RiccatiTerms, P: Square, innovation: Array | None
) -> Transition:
    Pi = unpack(now.Pi)
    dPi = pack(riccati_rates(terms, Pi, innovation).P)
    if now.c is None:
        return Transition(terms.A @ now.Phi, dPi, None, None, None)
    # The robust terms act as measurements would, with the information −M and the information vector b.
    F, information = terms.A, jnp.zeros_like(P) if terms.M is None else -terms.M
    evidence = jnp.zeros_like(now.c) if terms.b is None else terms.b
    if innovation is not None:
        weighted = inverse(terms.R) @ terms.C
        information, evidence = information + terms.C.T @ weighted, evidence + innovation @ weighted
        F = F if terms.S is None else F - terms.S @ weighted
    F = F - Pi @ information
    return Transition(
        Phi=F @ now.Phi,
        Pi=dPi,
        c=F @ now.c + (Pi - P) @ evidence,
        J=pack(now.Phi.T @ (information @ now.Phi)),
        eta=(evidence - information @ now.c) @ now.Phi,
    )


def deviations(P: Float[Array, "... n n"]) -> Float[Array, "... n"]:
    """The standard deviations, as units: without derivatives, and zero where they are too small to divide by."""
    variances = lax.stop_gradient(jnp.diagonal(P, axis1=-2, axis2=-1))
    return jnp.sqrt(jnp.where(variances > least_variance(P), variances, 0))


def _either(first: Array, second: Array) -> Array:
    return jnp.where(first > 0, first, second)


def crossings(
    filter: AbstractRiccatiFilter,
    rows: RecordedInterval,
    template: FilterState,
    xs: Float[Array, "T+1 n"],
    Ps: Float[Array, "T+1 n n"],
    integrator: Integrator,
) -> Crossing:
    """Cross each of `rows` again. `xs` and `Ps` are the filter's, before the first and after each."""
    n, sigmas = filter.order, deviations(Ps)
    terms = jax.eval_shape(lambda: filter.terms(template.t, template.x, template.u, None))
    learns = rows.spacing is None or terms.M is not None or terms.b is not None

    def cross(row: RecordedInterval, x: State, P: Square, before: Array, after: Array) -> Crossing:
        # A vague P is no measure of the noise, which still matters once P has settled.
        noise = jnp.minimum(_either(after, sigmas[-1]), _either(sigmas[-1], after))
        known = _either(jnp.abs(lax.stop_gradient(x)) * (x * x > least_variance(x)), jnp.ones(n))
        before, after = _either(before, _either(after, known)), _either(after, _either(before, known))
        square = lambda units: pack(jnp.outer(units, units))
        learnt = (after, square(1 / before), 1 / before) if learns else (None, None, None)
        units = Transition(jnp.outer(after, 1 / before), square(_either(noise, after)), *learnt)
        extended = _WithTransition(filter, units)
        first = extended.joined(x, jax.tree.map(jnp.zeros_like, units)._replace(Phi=jnp.eye(n)))
        state = dataclasses.replace(template, x=first, P=P, step=jnp.full_like(row.t0, jnp.inf))
        end = run_intervals(extended, jax.tree.map(lambda a: a[None], row), state, None, integrator)
        x, transition = extended.parts(jnp.where(end.result == RESULTS.successful, end.x[0], first))
        P = jnp.where(end.result == RESULTS.successful, end.P[0], P)
        return Crossing(transition, x, P, noise, end.result, end.t_fail)

    # The intervals are independent, so they run side by side. Padding keeps to one compiled block size.
    count, block = len(rows.t0), min(_BLOCK, len(rows.t0))
    index = jnp.minimum(jnp.arange(-(-count // block) * block), count - 1).reshape(-1, block)
    unsampled = _Unsampled(rows.t0, rows.t1, rows.u0, rows.u1, rows.y0, rows.y1, rows.spacing)
    items = unsampled, xs[:-1], Ps[:-1], sigmas[:-1], sigmas[1:]
    # As one native function, the scaling around each run leaves XLA nothing to compile.
    native = lambda *item: call(lambda _, *item: cross(*item), *item, layout="native if possible")
    one = native if integrator.layout == "native" else cross
    blocks = lax.map(lambda i: jax.vmap(one)(*jax.tree.map(lambda a: a[i], items)), index)
    return jax.tree.map(lambda a: a.reshape(index.size, *a.shape[2:])[:count], blocks)
