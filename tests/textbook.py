"""Plain NumPy and SciPy versions of the filters, to compare against."""

import numpy as np
from scipy.integrate import solve_ivp
from scipy.linalg import expm

import jrobust


def _f(t, x, u, p):
    return p["A"] @ x + p["B"] @ u


def _h(t, x, u, p):
    return p["C"] @ x


def linear_plant(A, C, B=None, **arguments):
    """A `Plant` that shares its compiled programs with all others of its size."""
    A, C = np.array(A, float), np.array(C, float)
    B = np.zeros((len(A), 0)) if B is None else np.array(B, float)
    return jrobust.Plant(_f, _h, len(A), n_inputs=B.shape[1], params={"A": A, "B": B, "C": C}, **arguments)


def discretise(A, B, W, dt):
    """Van Loan's method."""
    n, k = B.shape
    held = expm(np.block([[A, B], [np.zeros((k, n + k))]]) * dt)
    noise = expm(np.block([[-A, W], [np.zeros((n, n)), A.T]]) * dt)
    return held[:n, :n], held[:n, n:], held[:n, :n] @ noise[:n, n:]


def kalman(A, B, C, W, R, ts, ys, us, x, P):
    """The filtered rows, the Rauch-Tung-Striebel rows and the log-likelihood."""
    filtered, links, log_likelihood = [], [], 0.0
    for k, y in enumerate(ys):
        if k:
            F, H, noise = discretise(A, B, W, ts[k] - ts[k - 1])
            x, P = F @ x + H @ us[k - 1], F @ P @ F.T + noise
            links.append((F, x, P))
        seen = ~np.isnan(y)
        if seen.any():
            H, noise, e = C[seen], R[np.ix_(seen, seen)], y[seen] - C[seen] @ x
            S = H @ P @ H.T + noise
            K = P @ H.T @ np.linalg.inv(S)
            keep = np.eye(len(x)) - K @ H
            x, P = x + K @ e, keep @ P @ keep.T + K @ noise @ K.T
            log_likelihood -= (e @ np.linalg.solve(S, e) + np.linalg.slogdet(2 * np.pi * S)[1]) / 2
        filtered.append((x, P))
    smoothed = [filtered[-1]]
    for (x, P), (F, x_next, P_next) in zip(filtered[-2::-1], links[::-1]):
        J = P @ F.T @ np.linalg.inv(P_next)
        smoothed.append((x + J @ (smoothed[-1][0] - x_next), P + J @ (smoothed[-1][1] - P_next) @ J.T))
    return tuple(map(np.array, zip(*filtered))), tuple(map(np.array, zip(*smoothed[::-1]))), log_likelihood


def integrate(rates, ts, start, method="DOP853"):
    """From each time to the next, so that kinks at those times do no harm."""
    rows = [np.asarray(start, float)]
    for t0, t1 in zip(ts[:-1], ts[1:]):
        rows.append(solve_ivp(rates, (t0, t1), rows[-1], method, rtol=1e-11, atol=1e-13).y[:, -1])
    return np.array(rows)


def discrete_filter(A, B, C, W, R, ys, us, x, P, M=None):
    """A row for every step. With `M = L'L / γ²` it is the a posteriori H∞ filter of Hassibi, Sayed and Kailath."""
    rows = []
    for k, y in enumerate(ys):
        if k:
            P = P if M is None else np.linalg.inv(np.linalg.inv(P) - M)
            x, P = A @ x + B @ us[k - 1], A @ P @ A.T + W
        seen = ~np.isnan(y)
        H, noise = C[seen], (R if np.ndim(R) == 2 else R[k])[np.ix_(seen, seen)]
        K = P @ H.T @ np.linalg.inv(H @ P @ H.T + noise)
        x, P = x + K @ (y[seen] - H @ x), P - K @ H @ P
        rows.append((x, P))
    return tuple(map(np.array, zip(*rows)))


def discrete_smoother(A, B, W, us, xs, Ps):
    """Rauch, Tung and Striebel's, from the Kalman filter's rows."""
    rows = [(xs[-1], Ps[-1])]
    for x, P, u in zip(xs[-2::-1], Ps[-2::-1], us[-2::-1]):
        ahead = A @ P @ A.T + W
        J = P @ A.T @ np.linalg.inv(ahead)
        rows.append((x + J @ (rows[-1][0] - A @ x - B @ u), P + J @ (rows[-1][1] - ahead) @ J.T))
    return tuple(map(np.array, zip(*rows[::-1])))


def random_system(seed, n=3, m=2):
    """A stable `A`, with `B` for one input, `C`, and full `Q` and `R`."""
    random = np.random.default_rng(seed)
    A, B, C, Q, R = (random.normal(size=shape) for shape in ((n, n), (n, 1), (m, n), (n, n), (m, m)))
    return 0.9 * A / np.abs(np.linalg.eigvals(A)).max(), B, C, Q @ Q.T / 10, R @ R.T + np.eye(m) / 10


def random_log(seed, T=30, m=2):
    """Times in steps of 0.1, with some values and whole rows missing, and the rows that have any."""
    random = np.random.default_rng(seed)
    ys, us = random.normal(size=(T, m)), np.repeat(random.normal(size=(T // 10, 1)), 10, 0)
    ys[[4, 5, 6, 13]], ys[8, 0] = np.nan, np.nan
    return 2 + 0.1 * np.arange(T), ys, us, ~np.isnan(ys).all(1)
