"""The papers' conditions on the nonlinear remainder, and the bounds that follow."""

import math
from typing import NamedTuple


class Condition(NamedTuple):
    statement: str
    holds: bool
    evidence: str
    """What was found, worded as the reason if the condition fails."""


Verdict = tuple[float, float | None, list[Condition]]
"""κ, the bound on the index, and the conditions that it needs."""


def _over(numerator: float, denominator: float) -> float:
    return 0.0 if numerator == 0 else numerator / denominator if denominator > 0 else math.inf


def _full_rank(c: dict[str, float]) -> Condition:
    return Condition("L'L is positive definite", c["l_min"] > 0, "L does not see every state")


def seo(gamma: float, c: dict[str, float]) -> Verdict:
    """Lemma 1 and (31)–(32) of Seo et al."""
    k = _over(c["k_phi"], c["p"]) + c["c"] * c["k_chi"] / c["r"]
    if k == 0:
        return k, gamma**2, []
    radius = gamma**-2 * c["l_min"] / (4 * k)
    local = Condition(
        "The error stays within γ⁻² l_min / 4k",
        c["e_max"] <= radius,
        f"the error reaches {c['e_max']:.4g} and the result is local to {radius:.4g}",
    )
    return k, _over(2 * gamma**2 * c["l_max"], c["l_min"]), [_full_rank(c), local]


def beikzadeh(gamma: float, c: dict[str, float]) -> Verdict:
    """(25)–(27) and Corollary 1 of Beikzadeh and Taghirad, with `p` the least eigenvalue over the whole run."""
    drift, reading = c["k_A"] * c["sigma"] + c["k_B"] * c["rho"], c["k_C"] * c["sigma"] + c["k_D"] * c["rho"]
    kappa = _over(drift, c["p"]) + c["c"] * reading / c["r"]
    if kappa == 0:
        return kappa, gamma**2, []
    available = gamma**-2 * c["l_min"]
    dominates = Condition(
        "γ⁻² l_min > 2κ", available > 2 * kappa, f"γ⁻² l_min is {available:.4g} and 2κ is {2 * kappa:.4g}"
    )
    return kappa, _over(c["l_max"], available - 2 * kappa), [_full_rank(c), dominates]
