"""Cuts a polytope in two. A cell is a matrix whose rows mix the original vertices into its own."""

import numpy as np
import scipy.optimize

from .systems import Matrix, StrictlyProper, Weights, covariance, observability

# Entries that differ by less than this, relative to their size, differ by rounding.
_ROUNDING = 1e-12


def essential(cell: Weights, entries: Matrix) -> Weights:
    """Drop the rows that are mixtures of the others. `entries` has a row for each original vertex."""
    points = _relative(cell, entries)
    points = np.hstack([points, np.ones((len(points), 1))])
    kept = np.ones(len(cell), dtype=bool)
    for i, point in enumerate(points):
        kept[i] = False
        kept[i] = not kept.any() or _distance_to_cone(points[kept], point) > _ROUNDING
    return cell[kept]


def bisect(cell: Weights, entries: Matrix, systems: StrictlyProper) -> tuple[Weights, Weights]:
    """Two cells that cover this one, cut across the edge that costs the bound most.

    The cut is the edge's perpendicular bisector in coordinates that whiten the vertices. There a box is a
    cube and a simplex is regular, so boxes split into boxes and simplices into simplices.
    """
    points = _relative(cell, entries)
    whitened, sizes, _ = np.linalg.svd(points - points.mean(axis=0), full_matrices=False)
    whitened = whitened[:, sizes > min(_ROUNDING, sizes[0] / 2)]
    i, j = _costliest(_edges(whitened), systems.at(cell))
    side = (whitened - (whitened[i] + whitened[j]) / 2) @ (whitened[i] - whitened[j])
    side[np.abs(side) < 1e-9 * side[i]] = 0

    crossings = [
        (side[a] * cell[b] - side[b] * cell[a]) / (side[a] - side[b])
        for a in np.flatnonzero(side > 0)
        for b in np.flatnonzero(side < 0)
    ]
    if len(crossings) <= 256:
        face = essential(np.array(crossings), entries)
        first, second = (essential(np.vstack([cell[sign * side >= 0], face]), entries) for sign in (1, -1))
        if max(len(first), len(second)) <= len(entries) + 2:
            return first, second
    # Moving either end of an edge to its middle also covers the cell, with overlap but no more vertices.
    first, second = cell.copy(), cell.copy()
    first[i] = second[j] = (cell[i] + cell[j]) / 2
    return essential(first, entries), essential(second, entries)


def _relative(cell: Weights, entries: Matrix) -> Matrix:
    varying = entries[:, np.ptp(entries, axis=0) > 0]
    return cell @ (varying / np.abs(varying).max(axis=0))


def _distance_to_cone(points: Matrix, point: Matrix) -> float:
    try:
        mix, _ = scipy.optimize.nnls(points.T, point)
    except RuntimeError:
        return np.inf
    return float(np.abs(mix @ points - point).max())


def _edges(points: Matrix) -> list[tuple[int, int]]:
    """The pairs with no other point on or in the ball that has them as a diameter."""
    squares = ((points[:, None] - points) ** 2).sum(axis=-1)
    return [
        (i, j)
        for i in range(len(points))
        for j in range(i)
        if np.count_nonzero(squares[i] + squares[j] <= (1 + 1e-6) * squares[i, j]) == 2
    ] or [(0, 1)]


def _costliest(edges: list[tuple[int, int]], corners: StrictlyProper) -> tuple[int, int]:
    """Ranks edges by the terms that an affine Lyapunov matrix cannot follow: `ΔA ΔX`, `ΔB ΔB'`, `ΔC ΔC'`."""
    Q = np.mean([observability(corner) for corner in corners.each()], axis=0)
    X = np.array([covariance(corner) for corner in corners.each()])
    mean_X = X.mean(axis=0)
    precision = np.linalg.pinv(mean_X, rcond=1e-8, hermitian=True)

    def cost(edge: tuple[int, int]) -> float:
        dA, dB, dC, dX = (M[edge[0]] - M[edge[1]] for M in (*corners, X))
        product = np.trace(Q @ dA @ mean_X @ dA.T) * np.trace(Q @ dX @ precision @ dX)
        return np.sqrt(abs(product)) + np.trace(dB.T @ Q @ dB) + np.trace(dC @ mean_X @ dC.T)

    return max(edges, key=cost)
