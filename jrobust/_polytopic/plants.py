"""The vertices of a polytope as float64 arrays, and their connection to a filter."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from .._model.discrete_time import check_continuous
from .._model.linear_plant import LinearPlant
from .._results import is_traced
from .systems import Matrices, Matrix, StrictlyProper, Weights, covariance, inverse_root

MAX_VERTICES = 256


class Plants(NamedTuple):
    """`dx = A x + B w`, `y = C x + D w`, `z = L x`, or a stack of such plants along a leading axis."""

    A: Matrices
    B: Matrices
    C: Matrices
    D: Matrices
    L: Matrices

    def at(self, weights: Weights) -> "Plants":
        """The convex combinations of a stack."""
        return Plants(*(np.tensordot(weights, M, 1) for M in self))

    def centre(self) -> "Plants":
        return Plants(*(M.mean(axis=0) for M in self))

    def entries(self) -> Float[np.ndarray, "vertices entries"]:
        return np.concatenate([M.reshape(len(M), -1) for M in self], axis=1)

    def linear_plant(self, named_like: LinearPlant) -> LinearPlant:
        return LinearPlant(*self, state_names=named_like.state_names, output_names=named_like.output_names)

    def error_systems(self, filter: StrictlyProper) -> StrictlyProper:
        """From `w` to `z − ẑ` for each plant of a stack, with the state `(x, x̂)`."""
        count, n, _ = self.A.shape
        Af, Cf = (np.broadcast_to(M, (count, *M.shape)) for M in (filter.A, filter.C))
        return StrictlyProper(
            np.block([[self.A, np.zeros((count, n, len(filter.A)))], [filter.B @ self.C, Af]]),
            np.block([[self.B], [filter.B @ self.D]]),
            np.block([self.L, -Cf]),
        )


def check_vertex_count(count: int) -> None:
    if count > MAX_VERTICES:
        raise ValueError(
            f"{count} vertices are too many: the limit is {MAX_VERTICES}, which is eight intervals. Fix the "
            "parameters that matter least, or enclose the plants in a polytope with fewer vertices."
        )


def stack_vertices(vertices: Sequence[LinearPlant]) -> Plants:
    """Check that the vertices belong together, and stack them."""
    if not isinstance(vertices, Sequence):
        raise TypeError(
            f"vertices is a {type(vertices).__name__}. Pass a list of LinearPlant, even if it holds only one."
        )
    if not vertices:
        raise ValueError("vertices is empty. Pass at least one LinearPlant.")
    check_vertex_count(len(vertices))
    for i, vertex in enumerate(vertices):
        _check_vertex(i, vertex, vertices[0])
    return Plants(*(np.array([getattr(v, name) for v in vertices], np.float64) for name in Plants._fields))


def _check_vertex(i: int, vertex: LinearPlant, first: LinearPlant) -> None:
    if not isinstance(vertex, LinearPlant):
        raise TypeError(f"Vertex {i} is a {type(vertex).__name__}. Every vertex must be a LinearPlant.")
    check_continuous(
        vertex, "The polytopic design", "Use `ExtendedRobustFilter` with `ranges`, or a `FilterBank`."
    )
    if is_traced(vertex):
        raise TypeError("The semidefinite solver runs outside JAX. Call this outside jit, vmap and grad.")
    if vertex.uncertainty is not None:
        raise ValueError(
            f"Vertex {i} has a norm-bounded uncertainty, which the bounds would ignore. Express it through "
            "the vertices, or use RobustHInfFilter."
        )
    if vertex.ranges is not None:
        raise ValueError(
            f"Vertex {i} has `ranges`, which the bounds would ignore. List their corners as vertices."
        )
    if vertex.n_inputs:
        raise ValueError(
            f"Vertex {i} has known inputs. Their effect on an uncertain plant cannot be cancelled, so the "
            "bounds would not hold. Remove Bu and Du, or model the inputs as further columns of B and D."
        )
    for name in Plants._fields:
        M, expected = getattr(vertex, name), getattr(first, name).shape
        if M.shape != expected:
            raise ValueError(
                f"{name} has shape {M.shape} at vertex {i} but {expected} at vertex 0. Give every vertex the "
                "same states, noises, measurements and estimated outputs."
            )
        if not np.isfinite(np.asarray(M)).all():
            raise ValueError(f"{name} holds NaN or infinity at vertex {i}. Every entry must be finite.")


def state_alignment(plants: Plants, filter: StrictlyProper) -> Matrix:
    """The coordinates `T x̂` in which a stable filter's state is the least-squares estimate of `x`.

    They leave `ẑ` alone, and give the filter's state and its initial value the meaning users expect.
    """
    n = len(filter.A)
    X = np.mean([covariance(system) for system in plants.error_systems(filter).each()], axis=0)
    own = X[n:, n:] + (1e-9 * np.trace(X[n:, n:]) + 1e-12) * np.eye(n)
    whiten = inverse_root(own)
    left, correlations, right = np.linalg.svd(X[:n, n:] @ whiten.T)
    # A state that says nothing about x must keep some size, or T would be singular.
    return left * np.maximum(correlations, 1e-3) @ right @ whiten
