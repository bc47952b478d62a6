"""The second-order plant and the induction motor, from Beikzadeh and Taghirad."""

from pathlib import Path
from typing import Any, NamedTuple

import jax
import matplotlib.pyplot as plt
import numpy as np

import jrobust
from experiments.common import markdown

from .comparison import Entry, compare

KEY = jax.random.key(3)
DT = 0.1


class Example(NamedTuple):
    """The printed γ and μ, and the manual's values for each of the four tunings that `entries` lists."""

    problem: Any
    gamma: float
    mu: float
    published: list[dict[str, float]]


def second_order() -> Example:
    robust = [{"gamma": 20.3, "mu": 189}, {"gamma": 70.3, "mu": 649, "Q": 0.398}]
    return Example(jrobust.problems.second_order(), 0.5, 0.004, [*robust, {"Q": 22.1}, {"Q": 0.7}])


def motor() -> Example:
    robust = [{"gamma": 868, "mu": 0.443}, {"gamma": 440, "mu": 0.505, "Q": 0.00283}]
    return Example(jrobust.problems.motor(), 0.7**0.5, 0.008**0.5, [*robust, {"Q": 0.00686}, {"Q": 325}])


def entries(example: Example) -> dict[str, Entry]:
    problem, gamma, mu, (scales, scales_and_Q, sdre, kalman) = example
    robust = problem.filters["robust"]
    start = jrobust.RobustSDREFilter(problem.plant, robust.Q, robust.R, gamma, mu)
    return {
        "robust SDRE, γ μ tuned": Entry(start, scales),
        "robust SDRE, γ μ Q tuned": Entry(start, scales_and_Q),
        "SDRE": Entry(problem.filters["sdre"], {}),
        "SDRE, Q tuned": Entry(problem.filters["sdre"], sdre),
        "Kalman, Q tuned": Entry(problem.filters["kalman"], kalman),
    }


def describe(example: Example, fixed: jrobust.Scenario, axes: Any, retune: bool) -> str:
    """The printed design and its baselines on the paper's own run, then all of them tuned over draws."""
    problem, gamma, mu, _ = example
    plant, robust = problem.plant, problem.filters["robust"]
    Q, R, identity = robust.Q, robust.R, np.eye(problem.plant.n_states)
    printed = jrobust.RobustSDREFilter(
        plant.replace(uncertainty=jrobust.NormBounded(identity, identity)), Q, R, gamma, mu
    )
    designs = {
        "robust SDRE as printed": printed,
        "robust SDRE": robust,
        "differential SDRE": problem.filters["sdre"],
        "algebraic SDRE": jrobust.SDREFilter(plant, Q, R, algebraic=True),
        "extended Kalman": problem.filters["kalman"],
    }
    rows = []
    for name, filter in designs.items():
        one = jrobust.simulate(filter, fixed, key=KEY, throw=False, max_steps=2000)
        if one.result == jrobust.RESULTS.successful:
            rows.append([name, float(one.error_energy), float(np.linalg.norm(one.error[-1]))])
            axes[0].semilogy(one.ts, np.linalg.norm(one.error, axis=1), label=name)
        else:
            cause = "escapes" if one.result == jrobust.RESULTS.riccati_escape else "stops"
            rows.append([name, f"{cause} at t = {float(one.t_fail):.5g}", ""])
    report = jrobust.guarantee(robust, fixed, key=KEY)
    axes[0].set(xlabel="time", ylabel="|x − x̂|")
    axes[0].legend(fontsize=8)
    axes[1].semilogy(report.ts, report.lyapunov, "C0")
    axes[1].set(xlabel="time", ylabel="Lyapunov function of the robust filter")

    try:
        verdict = f"least gamma {jrobust.least_gamma(printed, fixed, n_draws=1):.4g}"
    except jrobust.InfeasibleError as error:
        verdict = str(error)
    single = markdown(["Filter", "Energy", "Final error"], rows)
    _, tuned = compare(entries(example), problem.scenario.replace(dt=DT), retune)
    return f"{single}\nWith N = x and E1 = I: {verdict}\n\n{tuned}\n```text\n{report}\n```\n"


def run(out: Path, retune: bool) -> None:
    figure, axes = plt.subplots(2, 2, figsize=(11, 7), layout="constrained")
    first = second_order()
    quiet = first.problem.scenario.replace(delta=[[0, 1], [-1, 0]], w=None, v=None)
    text = "## Second-order plant\n\n" + describe(first, quiet, axes[0], retune)
    second = motor()
    nominal = second.problem.scenario.replace(delta=None)
    text += "\n## Induction motor\n\n" + describe(second, nominal, axes[1], retune)
    axes[0, 0].set_title("Second-order plant")
    axes[1, 0].set_title("Induction motor")
    (out / "beikzadeh.md").write_text(text, encoding="utf-8")
    figure.savefig(out / "beikzadeh.png", dpi=100)
