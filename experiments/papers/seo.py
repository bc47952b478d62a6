"""FM demodulation, from Seo, Yu, Park and Lee."""

from pathlib import Path

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt

import jrobust
from experiments.common import markdown

from .comparison import compare


def run(out: Path) -> None:
    problem, key = jrobust.problems.fm(), jax.random.key(3)
    robust, kalman = (
        jrobust.ExtendedRobustFilter(problem.plant, 0.02, 0.01, 1, 0.8),
        problem.filters["kalman"],
    )
    entries = {
        "Kalman": (kalman, ()),
        "Kalman, Q tuned": (kalman, ("Q",)),
        "robust, γ ε tuned": (robust, ("gamma", "epsilon")),
        "robust, γ ε Q tuned": (robust, ("gamma", "epsilon", "Q")),
    }
    filters, study, table = compare(entries, problem.scenario)
    attacks = [
        [name, jrobust.worst_case(filter, problem.scenario, key=key, steps=8).lower_bound]
        for name, filter in filters.items()
    ]

    waves = {"w": lambda t: 0.04 * jnp.sin(0.3 * t), "v": lambda t: 0.03 * jnp.sin(7 * t)}
    report = jrobust.guarantee(robust, problem.scenario.replace(delta=8 / 9, **waves), key=key)
    attacked = markdown(["Filter", "Energy under attack (a lower bound on the worst)"], attacks)
    (out / "seo.md").write_text(f"{table}\n{attacked}\n```text\n{report}\n```\n", encoding="utf-8")

    figure, (left, right) = plt.subplots(
        1, 2, figsize=(12, 4.2), layout="constrained", width_ratios=[1, 1.25]
    )
    worst = study["Kalman"].summary().worst_draw
    for name, colour in (("Kalman", "C0"), ("robust, γ ε Q tuned", "C3")):
        replay = study.replay(name, worst)
        left.plot(replay.ts, replay.estimate.x[:, 0], colour, linewidth=0.9, label=name)
    left.plot(replay.ts, replay.x[:, 0], "k--", linewidth=1, label="truth")
    left.set(xlabel="time", ylabel="message", title="The Kalman filter's worst draw", xlim=(0, 50))
    left.legend(loc="lower left", ncols=3, fontsize=9)
    jrobust.plot.study(study, ax=right).set_title("4,096 fresh draws of the uncertainty")
    figure.savefig(out / "seo.png", dpi=110)
