"""Smoothing as one batch of least squares, in exact rational arithmetic."""

from fractions import Fraction

import numpy as np

exact = np.vectorize(Fraction, otypes=[object])


def inverse(M):
    table = np.hstack([M, exact(np.eye(len(M)))])
    for k in range(len(M)):
        table[k] /= table[k, k]
        for i in set(range(len(M))) - {k}:
            table[i] -= table[i, k] * table[k]
    return table[:, len(M) :]


def fit(flows, information, evidence, root):
    """Each row's mean and covariance for `x(t) = flow x(0)`, from what is known of `x(0)` and its prior's root."""
    root = exact(root)
    P = root @ inverse(exact(np.eye(root.shape[1])) + root.T @ information @ root) @ root.T
    flows, x, P = np.array(flows, float), (P @ evidence).astype(float), P.astype(float)
    return flows @ x, flows @ P @ flows.mT


def fit_samples(flows, C, R, ys, root):
    rows = exact(np.array([C @ flow for flow in flows]).reshape(ys.size, -1))
    return fit(flows, rows.T @ rows / Fraction(R), rows.T @ exact(ys.ravel()) / Fraction(R), root)


def fit_signal(flow, C, R, ts, ys, root):
    """Gauss's rule on each piece of the signal, which is linear between its rows."""
    nodes, weights = np.polynomial.legendre.leggauss(8)
    times = (ts[:-1, None] + np.diff(ts)[:, None] * (nodes + 1) / 2).ravel()
    roots = np.sqrt(np.diff(ts)[:, None] * weights / 2 / R).ravel()
    rows = roots[:, None] * np.array([(C @ flow(t))[0] for t in times])
    evidence = rows.T @ (roots * np.interp(times, ts, ys[:, 0]))
    return fit([flow(t) for t in ts], exact(rows.T @ rows), exact(evidence), root)
