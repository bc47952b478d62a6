"""Plants for the linear tests, and plain NumPy versions of the estimators to compare with."""

import numpy as np
from scipy.integrate import solve_ivp
from scipy.linalg import expm

from jrobust import LinearPlant, NormBounded

# Matrices compile sooner than the default layout, which a few tests keep.
QUICK = {"layout": "matrix"}
EXACT = {"method": "DOP853", "rtol": 1e-11, "atol": 1e-13}


def paper_plant(A=((-1, 0, 0), (0, -2, 0), (0, 0, -3)), C=((-1, 2, 1),), size=0.2):
    uncertainty = NormBounded([[0, size, 0]], [[0], [1], [0]])
    return LinearPlant(A, [[25, 0], [25, 0], [-25, 0]], C, [[1, 1]], [[1, 1, 1]], uncertainty=uncertainty)


def rich_plant(A=((-0.6, 2.0), (-1.5, -0.9)), N=((0.5, -0.2),), E1=((0.3,), (0.6,)), E2=((0.2,), (-0.1,))):
    """Correlated noise, two outputs, a known input, and uncertainty in both A and C."""
    return LinearPlant(
        *(
            A,
            [[1.0, 0.3, 0], [-0.4, 0.8, 0.1]],
            [[1, 0.2], [-0.5, 1]],
            [[0.3, 0, 0.4], [0.1, 0.5, -0.2]],
            [[1, -1]],
        ),
        uncertainty=NormBounded(N, E1, E2),
        Bu=[[0.5], [1.0]],
        Du=[[0.2], [0.0]],
    )


def rich_record(spacing=0.2, gaps=False):
    """`ts`, `ys` and `us`, with uneven times."""
    rng = np.random.default_rng(0)
    ts = 1 + np.cumsum(spacing * rng.uniform(0.3, 1.7, 16))
    ys, us = rng.normal(size=(16, 2)), rng.normal(size=(16, 1))
    if gaps:
        ys[3, 0] = ys[7:9] = ys[-1, 1] = np.nan
    return ts, ys, us


def matrices(plant):
    return [np.array(plant.params[name]) for name in ("A", "B", "C", "D", "L", "Bu", "Du")]


def auxiliary_by_ode(plant, epsilon, t0, t1, uncertainty=None):
    """`t ↦ (Ā, B̄, C̄, D̄, X)` for a shared Δ. `uncertainty(t)` gives `(N, E1, E2)` if they vary."""
    A, B, C, D, *_ = matrices(plant)
    bounds = plant.uncertainty
    if uncertainty is None:
        fixed = [np.array(matrix) for matrix in (bounds.N, bounds.E1, bounds.E2)]
        uncertainty = lambda t: fixed

    def scaled(t):
        N, E1, E2 = uncertainty(t)
        return epsilon * N, np.hstack([B, E1 / epsilon]), np.hstack([D, E2 / epsilon])

    def rate(t, X):
        X, (N, Bb, _) = X.reshape(A.shape), scaled(t)
        return -(A.T @ X + X @ A + X @ Bb @ Bb.T @ X + N.T @ N).ravel()

    path = solve_ivp(rate, (t1, t0), np.zeros(A.size), dense_output=True, **EXACT).sol

    def at(t):
        X, (_, Bb, Db) = path(t).reshape(A.shape), scaled(t)
        return A + Bb @ Bb.T @ X, Bb, C + Db @ Bb.T @ X, Db, X

    return at


def filter_by_ode(plant, auxiliary, gamma, record, x, Q, sign=1):
    """The forward filter on a signal, or for `sign = −1` the backward one."""
    (ts, ys, us), (*_, L, Bu, Du), n = record, matrices(plant), len(x)

    def rate(t, state, u):
        x, Q, (A, B, C, D, _) = state[:n], state[n:].reshape(n, n), auxiliary(t)
        V, y = np.linalg.inv(D @ D.T), [np.interp(t, ts, channel) for channel in ys.T]
        tilde, W = A - B @ D.T @ V @ C, B @ B.T - B @ D.T @ V @ D @ B.T
        dx = sign * (A @ x + Bu @ u) + (Q @ C.T + sign * B @ D.T) @ V @ (y - C @ x - Du @ u)
        dQ = sign * (tilde @ Q + Q @ tilde.T) - Q @ (C.T @ V @ C - L.T @ L / gamma**2) @ Q + W
        return sign * np.append(dx, dQ)

    rows = [np.append(x, Q)]
    for k in range(len(ts) - 1)[::sign]:
        rows.append(solve_ivp(rate, ts[k : k + 2][::sign], rows[-1], args=(us[k],), **EXACT).y[:, -1])
    rows = np.array(rows[::sign])
    return rows[:, :n], rows[:, n:].reshape(-1, n, n)


def kalman_and_rts(plant, record, x0, P0):
    """The discrete filter and smoother of the state joined with the mean of `D w` over each interval."""
    (ts, ys, us), (A, B, C, D, _, Bu, Du), (m, n) = record, matrices(plant), plant.C.shape
    H, k = np.hstack([C, np.eye(m)]), n + m
    x, P = np.append(x0, np.zeros(m)), np.zeros((k, k))
    P[:n, :n], P[n:, n:] = P0, D @ D.T / (ts[1] - ts[0])
    filtered, links = [], []
    for i, y in enumerate(ys):
        if i:
            dt = ts[i] - ts[i - 1]
            joined, noise = np.pad(A, (0, m)), np.vstack([B, D / dt])
            E = expm(dt * np.block([[-joined, noise @ noise.T], [np.zeros((k, k)), joined.T]]))
            F = np.pad(expm(A * dt), (0, m))
            pushed = expm(dt * np.block([[A, Bu], [np.zeros((Bu.shape[1], n + Bu.shape[1]))]]))[:n, n:]
            x, before = F @ x + np.append(pushed @ us[i - 1], np.zeros(m)), P
            P = F @ P @ F.T + E[k:, k:].T @ E[:k, k:]
            links.append((x, P, before @ F.T @ np.linalg.inv(P)))
        seen = ~np.isnan(y)
        K = P @ H[seen].T @ np.linalg.inv(H[seen] @ P @ H[seen].T)
        x, P = x + K @ (y - H @ x - Du @ us[i])[seen], P - K @ H[seen] @ P
        filtered.append((x, P))
    smoothed = [filtered[-1]]
    for (x, P), (x_ahead, P_ahead, J) in zip(filtered[-2::-1], links[::-1]):
        smoothed.insert(0, (x + J @ (smoothed[0][0] - x_ahead), P + J @ (smoothed[0][1] - P_ahead) @ J.T))
    states = lambda rows: (np.array([x[:n] for x, _ in rows]), np.array([P[:n, :n] for _, P in rows]))
    return states(filtered), states(smoothed)
