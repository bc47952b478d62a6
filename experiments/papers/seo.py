"""FM demodulation, from Seo, Yu, Park and Lee."""

from pathlib import Path

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt

import jrobust

from .comparison import Entry, compare


def entries() -> dict[str, Entry]:
    problem = jrobust.problems.fm()
    kalman = problem.filters["kalman"]
    robust = jrobust.ExtendedRobustFilter(problem.plant, 0.02, 0.01, 1, 0.8)
    return {
        "Kalman": Entry(kalman, {}),
        "Kalman, Q tuned": Entry(kalman, {"Q": 2.55}),
        "robust, γ ε tuned": Entry(robust, {"gamma": 2.87, "epsilon": 1.32}),
        "robust, γ ε Q tuned": Entry(robust, {"gamma": 5.48, "epsilon": 0.641, "Q": 0.307}),
    }


def run(out: Path, retune: bool) -> None:
    problem = jrobust.problems.fm()
    filters = entries()
    study, table = compare(filters, problem.scenario, retune)

    waves = {"w": lambda t: 0.04 * jnp.sin(0.3 * t), "v": lambda t: 0.03 * jnp.sin(7 * t)}
    smooth = problem.scenario.replace(delta=8 / 9, **waves)
    report = jrobust.guarantee(filters["robust, γ ε tuned"].start, smooth, key=jax.random.key(3))
    (out / "seo.md").write_text(f"{table}\n```text\n{report}\n```\n", encoding="utf-8")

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
