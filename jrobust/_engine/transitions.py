"""What each interval of a record does to a filter's error, whatever that error was at its start.

With `δ` the state less the filter's estimate, an interval takes `δ` to `Φ δ + c` plus a noise of covariance `Π`,
and tells of the first `δ` by the likelihood `exp(η'δ − δ'J δ / 2)`. These are the equations of a filter that
starts from `P = 0`, linearised along the estimate, so a huge or singular `P` costs them no digits.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from .._lanes.primitive import call
from .._model.abstract_plant import Square, State, Time
from .._results import RESULTS, code_of
from .driver import AbstractIntervals, run
from .filtering import AbstractFilteredSystem
from .integrator import Integrator
from .recorded import RecordedInterval
from .riccati import AbstractRiccatiFilter, RiccatiTerms, clipped, observed, riccati_rates
from .robust_step import inflated
from .roots import least_variance
from .solution import FilterState
from .state import Belief, Joint, Progress, start
from .symmetric import Packed, inverse, pack, unpack
from .trees import where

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


class _Transit(AbstractFilteredSystem):
    """A filter across one interval, up to its sample. The state is its `Belief`, and the transition in `units`.

    So the step control judges an entry that starts from zero against the size at which it would matter.
    """

    interval: RecordedInterval
    filter: AbstractRiccatiFilter
    units: Transition

    def flow(self, elapsed: Time, y: Joint) -> Joint:
        belief, scaled = y.own
        P = unpack(belief.P)
        u, measurement, *_ = self.interval.during(self.filter, elapsed, y)
        terms = self.filter.terms_given_P(self.t0 + elapsed, belief.x, P, u, None)
        innovation = None
        if measurement is not None:
            terms, innovation = observed(self.filter.plant, terms, measurement)
            innovation = clipped(innovation, innovation, self.filter.innovation_bound)
        rates = self.filter.rates(self.t0 + elapsed, belief.x, P, u, measurement)
        changes = _transition_rates(_times(scaled, self.units), terms, P, innovation)
        return y._replace(own=(Belief(rates.x, pack(rates.P)), _over(changes, self.units)), gain=rates.gain)

    def advance(self, elapsed: Time, y: Joint) -> tuple[Joint, Bool[Array, ""]]:
        belief, scaled = y.own
        t, u, P = self.t0 + elapsed, self.interval.input_at(elapsed), unpack(belief.P)
        terms = self.filter.terms_given_P(t, belief.x, P, u, None)
        transition = _next_transition(_times(scaled, self.units), terms, P)
        belief, exists = self.filter.predict_state(t, belief, u)
        return self.confined(y._replace(own=(belief, _over(transition, self.units)))), exists


class _OneInterval(AbstractIntervals):
    rows: Float[Array, "1 0"]
    transit: _Transit

    def system(self, row: Any) -> _Transit:
        return self.transit

    def report(self, system: _Transit, progress: Progress, jumped: None) -> None:
        return None


def _times(scaled: Transition, units: Transition) -> Transition:
    return jax.tree.map(jnp.multiply, scaled, units)


def _over(transition: Transition, units: Transition) -> Transition:
    return jax.tree.map(lambda entries, units: entries * (1 / units), transition, units)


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


def _next_transition(now: Transition, terms: RiccatiTerms, P: Square) -> Transition:
    """In discrete time. The robust terms act first, as a measurement would, and then the plant steps."""
    A, Pi = terms.A, inflated(unpack(now.Pi), terms.M)
    next_Pi = pack(A @ Pi @ A.T + terms.W)
    if now.c is None or now.J is None or now.eta is None:
        return Transition(A @ now.Phi, next_Pi, None, None, None)
    M = jnp.zeros_like(P) if terms.M is None else terms.M
    b = jnp.zeros(len(P)) if terms.b is None else terms.b
    kept = jnp.eye(len(P)) + Pi @ M
    Phi = kept @ now.Phi
    return Transition(
        Phi=A @ Phi,
        Pi=next_Pi,
        c=A @ (kept @ now.c + (Pi - inflated(P, terms.M)) @ b),
        J=now.J - pack(now.Phi.T @ M @ Phi),
        eta=now.eta + (b + M @ now.c) @ Phi,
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
    n = filter.n_errors
    sigmas = deviations(Ps)
    space = filter.plant.space
    terms = jax.eval_shape(lambda: filter.terms_given_P(template.t, xs[0], Ps[0], template.u, None))
    learns = rows.spacing is None or terms.M is not None or terms.b is not None

    def cross(row: RecordedInterval, x: State, P: Square, before: Array, after: Array) -> Crossing:
        # A vague P is no measure of the noise, which still matters once P has settled.
        noise = jnp.minimum(_either(after, sigmas[-1]), _either(sigmas[-1], after))
        size = jnp.abs(lax.stop_gradient(x if space is None else space.for_errors(x, 1.0)))
        known = _either(size * (size * size > least_variance(x)), jnp.ones(n))
        before, after = _either(before, _either(after, known)), _either(after, _either(before, known))
        square = lambda units: pack(jnp.outer(units, units))
        learnt = (after, square(1 / before), 1 / before) if learns else (None, None, None)
        units = Transition(jnp.outer(after, 1 / before), square(_either(noise, after)), *learnt)
        identity = jax.tree.map(jnp.zeros_like, units)._replace(Phi=jnp.eye(n))
        first = start((Belief(x, pack(P)), _over(identity, units)))._replace(code=code_of(template.result))
        end = run(_OneInterval(jnp.zeros((1, 0)), _Transit(row, filter, units)), first, integrator)
        belief, scaled = where(end.progress.is_healthy, end.progress.y.own, first.y.own)
        t_fail = jnp.where(jnp.isnan(template.t_fail), end.t_fail, template.t_fail)
        return Crossing(_times(scaled, units), belief.x, unpack(belief.P), noise, end.result, t_fail)

    # The intervals are independent, so they run side by side. Padding keeps to one compiled block size.
    count, block = len(rows.t0), min(_BLOCK, len(rows.t0))
    index = jnp.minimum(jnp.arange(-(-count // block) * block), count - 1).reshape(-1, block)
    items = rows, xs[:-1], Ps[:-1], sigmas[:-1], sigmas[1:]
    # As one native function, the scaling around each run leaves XLA nothing to compile.
    native = lambda *item: call(lambda _, *item: cross(*item), *item, layout="native if possible")
    one = native if integrator.layout == "native" else cross
    blocks = lax.map(lambda i: jax.vmap(one)(*jax.tree.map(lambda a: a[i], items)), index)
    return jax.tree.map(lambda a: a.reshape(index.size, *a.shape[2:])[:count], blocks)
