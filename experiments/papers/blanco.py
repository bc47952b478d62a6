"""The robust H∞ smoother against the H2 smoother, under wrong noise and under a wrong pole.

The example and both studies are from Blanco, Neveux and Thomas, "H∞ smoothing for continuous uncertain
systems", which gives neither γ nor ε.
"""

from pathlib import Path

import numpy as np
from jaxtyping import Complex, Float
from matplotlib.figure import Figure

import jrobust
from experiments.common import markdown

NOISE_RATIOS = np.geomspace(1 / 5, 5, 21)
POLE_SHIFT, DELTAS = 0.2, np.linspace(-1, 1, 21)
# The error's spectrum falls as 1 / ω², so this band holds practically all of its variance.
OMEGAS = np.concatenate([[0], np.geomspace(1e-3, 1e8, 6000)])
Curves = dict[str, Float[np.ndarray, " points"]]


def paper_plant() -> jrobust.LinearPlant:
    """The second entry of `w` is the measurement noise `v`."""
    uncertainty = jrobust.NormBounded(N=[[0, POLE_SHIFT, 0]], E1=[[0], [1], [0]])
    A, B = np.diag([-1, -2, -3]), [[25, 0], [25, 0], [-25, 0]]
    return jrobust.LinearPlant(A, B, C=[[-1, 2, 1]], D=[[1, 1]], L=[[1, 1, 1]], uncertainty=uncertainty)


def smoothers() -> dict[str, jrobust.RobustHInfSmoother]:
    plant = paper_plant()
    epsilon, gamma, _ = jrobust.best_epsilon(plant, deltas=DELTAS)
    return {
        "H2": jrobust.RobustHInfSmoother(plant, np.inf),
        "H∞, γ = 20": jrobust.RobustHInfSmoother(plant, 20),
        "Robust, γ = 30, ε = 0.35": jrobust.RobustHInfSmoother(plant, 30, 0.35),
        f"Robust, tuned: γ = {gamma:.4g}, ε = {epsilon:.4g}": jrobust.RobustHInfSmoother(
            plant, gamma, epsilon
        ),
    }


def noise_study(nominal: Complex[np.ndarray, "omegas 2"]) -> Float[np.ndarray, " ratios"]:
    """The RMS error at δ = 0, when the intensity of `v` is each ratio times the nominal one."""
    spectra = np.abs(nominal) ** 2
    from_w, from_v = np.trapezoid(spectra, OMEGAS, axis=0) / np.pi
    return np.sqrt(from_w + NOISE_RATIOS * from_v)


def table(errors: Curves, gains: Curves) -> str:
    header = [
        "Smoother",
        "RMS error, noise × 1/5",
        "× 1",
        "× 5",
        "Peak gain, δ = −0.2",
        "0",
        "0.2",
        "Worst gain",
    ]
    ends = [0, 10, 20]
    return markdown(
        header, [[name, *errors[name][ends], *gains[name][ends], gains[name].max()] for name in errors]
    )


def draw(errors: Curves, gains: Curves) -> Figure:
    figure = Figure(figsize=(9, 4.2), layout="constrained")
    noise, pole = figure.subplots(1, 2)
    for name, style in zip(errors, ("-", "--", "-.", "-")):
        noise.semilogx(NOISE_RATIOS, errors[name], style, label=name)
        pole.plot(POLE_SHIFT * DELTAS, gains[name], style)
    noise.set_xticks([0.2, 0.5, 1, 2, 5], ["1/5", "1/2", "1", "2", "5"])
    noise.minorticks_off()
    pole.set_xticks(np.linspace(-POLE_SHIFT, POLE_SHIFT, 5))
    noise.set(xlabel="intensity of v / nominal", ylabel="RMS of z − ẑ", title="Wrong measurement noise")
    pole.set(xlabel="δ", ylabel="peak gain from w to z − ẑ", title="Wrong pole, at −2 + δ")
    figure.legend(loc="outside lower center", ncols=2)
    return figure


def run(out: Path) -> None:
    """Write `blanco.md` and `blanco.png` into `out`."""
    errors, gains = {}, {}
    for name, smoother in smoothers().items():
        response = jrobust.error_response(smoother, OMEGAS, deltas=DELTAS)
        errors[name] = noise_study(np.asarray(response.response)[len(DELTAS) // 2, :, 0])
        gains[name] = np.asarray(response.peak)
    draw(errors, gains).savefig(out / "blanco.png", dpi=150)
    (out / "blanco.md").write_text(table(errors, gains), encoding="utf-8")
