"""The second-order plant and the induction motor, from Beikzadeh and Taghirad."""

from pathlib import Path
from typing import Any

import jax
import matplotlib.pyplot as plt
import numpy as np

import jrobust
from experiments.common import markdown

from .comparison import compare

KEY = jax.random.key(3)


def example(problem: Any, fixed: jrobust.Scenario, gamma: float, mu: float, axes: Any) -> str:
    """The printed design and its baselines on the paper's own run, then all of them tuned over draws."""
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
    start = jrobust.RobustSDREFilter(plant, Q, R, gamma, mu)
    entries = {
        "robust SDRE, γ μ tuned": (start, ("gamma", "mu")),
        "robust SDRE, γ μ Q tuned": (start, ("gamma", "mu", "Q")),
        "SDRE": (problem.filters["sdre"], ()),
        "SDRE, Q tuned": (problem.filters["sdre"], ("Q",)),
        "Kalman, Q tuned": (problem.filters["kalman"], ("Q",)),
    }
    single, tuned = (
        markdown(["Filter", "Energy", "Final error"], rows),
        compare(entries, problem.scenario.replace(dt=0.1))[2],
    )
    return f"{single}\nWith N = x and E1 = I: {verdict}\n\n{tuned}\n```text\n{report}\n```\n"


def run(out: Path) -> None:
    figure, axes = plt.subplots(2, 2, figsize=(11, 7), layout="constrained")
    second, motor = jrobust.problems.second_order(), jrobust.problems.motor()
    quiet = second.scenario.replace(delta=[[0, 1], [-1, 0]], w=None, v=None)
    text = "## Second-order plant\n\n" + example(second, quiet, 0.5, 0.004, axes[0])
    text += "\n## Induction motor\n\n" + example(
        motor, motor.scenario.replace(delta=None), 0.7**0.5, 0.008**0.5, axes[1]
    )
    axes[0, 0].set_title("Second-order plant")
    axes[1, 0].set_title("Induction motor")
    (out / "beikzadeh.md").write_text(text, encoding="utf-8")
    figure.savefig(out / "beikzadeh.png", dpi=100)
