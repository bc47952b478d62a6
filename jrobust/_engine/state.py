"""What the driver moves: any pytree, in which the estimates with their `P` are marked."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PyTree

from .._model.abstract_plant import State
from .._results import RESULTS, code_of
from .stiffness import Regime, first_regime
from .symmetric import Packed


class Belief(NamedTuple):
    """An estimate and its `P`. The engine judges their errors in their own units, and keeps `P` positive."""

    x: State
    P: Packed


class Joint(NamedTuple):
    """All that is integrated. `truth` and `integrals` are empty when the measurements are recorded."""

    own: PyTree
    """The estimator's state. A leaf outside any `Belief` must have no units."""
    truth: Float[Array, " n_true"]
    integrals: Float[Array, " k"]
    gain: Float[Array, ""]

    @property
    def beliefs(self) -> list[Belief]:
        return [node for node in jax.tree.leaves(self.own, is_leaf=_is_belief) if _is_belief(node)]

    @property
    def others(self) -> list[Array]:
        return [node for node in jax.tree.leaves(self.own, is_leaf=_is_belief) if not _is_belief(node)]

    @property
    def states(self) -> list[State]:
        """The true state, and then each estimate."""
        return [self.truth, *(belief.x for belief in self.beliefs)]

    @property
    def is_finite(self) -> Array:
        return jnp.isfinite(sum(leaf.sum() for leaf in jax.tree.leaves((self.own, self.truth))))

    def with_beliefs(self, beliefs: Sequence[Belief]) -> "Joint":
        following = iter(beliefs)
        replace = lambda node: next(following) if _is_belief(node) else node
        return self._replace(own=jax.tree.map(replace, self.own, is_leaf=_is_belief))

    def with_states(self, states: Sequence[State]) -> "Joint":
        beliefs = [belief._replace(x=x) for belief, x in zip(self.beliefs, states[1:], strict=True)]
        return self.with_beliefs(beliefs)._replace(truth=states[0])

    def map_P(self, function: Callable[..., Packed], *others: "Joint") -> "Joint":
        """Replace each `P` by `function` of it and of its counterparts in `others`."""
        groups = zip(*(y.beliefs for y in (self, *others)))
        return self.with_beliefs([Belief(group[0].x, function(*(b.P for b in group))) for group in groups])


def _is_belief(node: Any) -> bool:
    return isinstance(node, Belief)


class Progress(NamedTuple):
    """A run so far. After a failure it keeps the last good state, and the place in its interval."""

    y: Joint
    step: Float[Array, ""]
    code: Int[Array, ""]
    elapsed: Float[Array, ""]
    spent: Float[Array, ""]
    """The steps tried since the start."""
    regime: Regime

    @property
    def is_healthy(self) -> Array:
        return self.code == code_of(RESULTS.successful)

    def failing(self, condition: Array, result: RESULTS) -> "Progress":
        """Keep the first failure."""
        return self._replace(code=jnp.where(self.is_healthy & condition, code_of(result), self.code))


def start(own: PyTree, truth: Array | None = None, n_integrals: int = 0) -> Progress:
    zero = jnp.zeros(())
    y = Joint(own, jnp.zeros(0) if truth is None else truth, jnp.zeros(n_integrals), gain=zero)
    healthy = jnp.asarray(code_of(RESULTS.successful))
    return Progress(y, jnp.full_like(zero, jnp.inf), healthy, elapsed=zero, spent=zero, regime=first_regime())
