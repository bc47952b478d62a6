"""The README's picture: three FM filters on random draws and under attack. The argument is the file to write."""

from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float
from matplotlib.figure import Figure

import jrobust

from ...papers.comparison import ATTACK, FRESH_DRAWS, with_values
from ...papers.seo import entries

_COLOURS = "C0", "C3", "C2"


class Outcome(NamedTuple):
    worst_of_draws: float
    under_attack: float
    ts: Float[np.ndarray, " times"]
    phase_error: Float[np.ndarray, " times"]


def measure() -> dict[str, Outcome]:
    problem = jrobust.problems.fm()
    filters: dict[str, Any] = {
        "Kalman,\nnominal": problem.filters["kalman"],
        "Robust, tuned\non random draws": with_values(*entries()["robust, γ ε Q tuned"]),
        "Robust, tuned\nagainst attack": problem.filters["survivor"],
    }
    study = jrobust.monte_carlo(filters, problem.scenario, n_draws=FRESH_DRAWS, key=jax.random.key(2))
    outcomes = {}
    for name, filter in filters.items():
        attack = jrobust.worst_case(filter, problem.scenario, key=jax.random.key(3), **ATTACK)
        run = attack.simulation
        worst = float(study[name].summary().worst)
        outcomes[name] = Outcome(worst, attack.lower_bound, np.asarray(run.ts), np.asarray(run.error[:, 1]))
    return outcomes


def draw(outcomes: dict[str, Outcome]) -> Figure:
    figure = Figure(figsize=(11, 3.9), layout="constrained")
    energies, errors = figure.subplots(1, 2)
    label = lambda value: f"{value:.2g}" if value < 10 else f"{float(f'{value:.2g}'):,.0f}"
    # A run that fails has infinite energy, so its bar rises above the others and says so.
    top = 8 * max(o.under_attack for o in outcomes.values() if np.isfinite(o.under_attack))
    for place, ((name, outcome), colour) in enumerate(zip(outcomes.items(), _COLOURS)):
        for shift, energy, opacity in ((-0.2, outcome.worst_of_draws, 0.35), (0.2, outcome.under_attack, 1)):
            fails = np.isinf(energy)
            bar = energies.bar(
                place + shift, min(energy, top), 0.38, color=colour, alpha=opacity, hatch="//" * int(fails)
            )
            energies.bar_label(bar, ["the run fails" if fails else label(energy)])
        errors.plot(
            outcome.ts, np.abs(outcome.phase_error), colour, linewidth=1, label=name.replace("\n", " ")
        )
    energies.set_xticks(range(len(outcomes)), list(outcomes))
    energies.set(
        yscale="log", ylabel="error energy", title=f"Worst of {FRESH_DRAWS:,} draws (pale), and under attack"
    )
    energies.margins(y=0.1)
    errors.axhline(np.pi, color="0.5", linestyle="--", linewidth=0.8, label="half a cycle")
    errors.set_yscale("symlog", linthresh=1)
    errors.set(xlabel="time", ylabel="|phase error|, rad", title="Each under its own worst attack")
    errors.set_ylim(bottom=0)
    errors.legend(fontsize=9)
    return figure


def main(arguments: list[str]) -> None:
    draw(measure()).savefig(arguments[0] if arguments else "fm.png", dpi=110)
