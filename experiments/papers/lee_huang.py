"""Error variances of robust H2 filters on the usual two-state example of the field.

The method is from Lee and Huang, "Robust H2 optimal filtering for continuous-time stochastic systems with
polytopic parameter uncertainty".
"""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

import jrobust
from experiments.common import markdown

METHODS = ("quadratic", "lee-huang", "scaled", "refined")
Designs = dict[str, jrobust.RobustH2Design]


def plant(a: float, b: float) -> jrobust.LinearPlant:
    A, B = [[0, -1 + 0.3 * a], [1, -0.5]], [[-2, 0], [1, 0]]
    return jrobust.LinearPlant(A, B, C=[[-100 + 10 * b, 100]], D=[[0, 1]], L=[[1, 0]])


def polytopes() -> dict[str, list[jrobust.LinearPlant]]:
    sets = {}
    for r in (1, 3):
        sets[f"a, b in [−{r}, {r}]"] = jrobust.interval_vertices(plant, [(-r, r), (-r, r)])
        sets[f"a = b in [−{r}, {r}]"] = jrobust.interval_vertices(lambda a: plant(a, a), [(-r, r)])
    return sets


def feasible_designs(vertices: list[jrobust.LinearPlant]) -> Designs:
    designs = {}
    for method in METHODS:
        try:
            designs[method] = jrobust.robust_h2_filter(vertices, method=method)
        except jrobust.InfeasibleConditionError:
            continue
    return designs


def variance(true: jrobust.LinearPlant, filter: jrobust.StateSpaceFilter) -> float:
    return jrobust.certify_h2([true], filter).worst_variance


def table_row(name: str, nominal_worst: float, designs: Designs) -> list[str]:
    bounds = [f"{designs[m].upper_bound:.5g}" if m in designs else "infeasible" for m in METHODS]
    best = designs["refined"]
    return [name, f"{nominal_worst:.5g}", *bounds, f"{best.lower_bound:.5g}", f"{best.gap:.2%}"]


def draw(nominal: jrobust.StateSpaceFilter, designs: Designs) -> Figure:
    figure = Figure(figsize=(9, 3.8), layout="constrained")
    wide, close = figure.subplots(1, 2)
    grid = np.linspace(-3, 3, 41)
    for method, design in designs.items():
        curve = [variance(plant(a, a), design.filter) for a in grid]
        (line,) = wide.semilogy(grid, curve, label=method)
        close.plot(grid, curve, color=line.get_color())
        close.axhline(design.upper_bound, color=line.get_color(), linestyle="--")
    wide.semilogy(grid, [variance(plant(a, a), nominal) for a in grid], color="grey", label="nominal Kalman")
    close.axhline(designs["refined"].lower_bound, color="black", linestyle=":", label="lower bound")
    wide.set(xlabel="a = b", ylabel="error variance", title="Filters designed for a = b in [−3, 3]")
    close.set(xlabel="a = b", title="The robust filters; proven bounds are dashed")
    wide.legend()
    close.legend(loc="lower left")
    return figure


def run(out: Path) -> None:
    """Write `lee_huang.md` and `lee_huang.png` into `out`."""
    header = [
        "Set",
        "Nominal Kalman (found)",
        "Quadratic",
        "Lee–Huang",
        "Scaled",
        "Refined",
        "Lower bound",
        "Gap",
    ]
    nominal = jrobust.robust_h2_filter([plant(0, 0)]).filter
    designs, rows = {}, []
    for name, vertices in polytopes().items():
        designs[name] = feasible_designs(vertices)
        nominal_worst = jrobust.certify_h2(vertices, nominal, tolerance=0.1).worst_variance
        rows.append(table_row(name, nominal_worst, designs[name]))
    draw(nominal, designs["a = b in [−3, 3]"]).savefig(out / "lee_huang.png", dpi=150)
    (out / "lee_huang.md").write_text(markdown(header, rows), encoding="utf-8")
