"""The bound that a filter's paper promises, checked on one run."""

import dataclasses
from collections.abc import Mapping
from typing import Any, NamedTuple, Unpack

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from .._engine.escalation import run_as_needed
from .._engine.filter import scale_name
from .._engine.integrator import Integrator, SolverOptions, make_integrator
from .._engine.symmetric import quadratic_form
from .._filters.extended_hinf import ExtendedHInfFilter
from .._filters.extended_robust import ExtendedRobustFilter
from .._filters.robust_sdre import RobustSDREFilter
from .._model.abstract_plant import State, Time
from .._model.arguments import weight_matrix, with_array_leaves
from .._model.discrete_time import check_continuous
from .._model.ranges import radii
from .._results import RESULT_NAMES, RESULTS, code_of
from .._study.grid import Grid
from .._study.one_draw import Simulation, as_simulation, run_draw
from .._study.randomness import as_key
from .._study.scenario import Scenario
from .._study.simulate import check_pairing
from .constants import estimate_constants
from .premises import compare_with_model, derives_uncertainty, premises
from .theorems import Condition, beikzadeh, seo

Guaranteed = ExtendedRobustFilter | RobustSDREFilter | ExtendedHInfFilter


class Constant(NamedTuple):
    value: float
    source: str
    """`"given"`, `"estimated"` by autodiff, or `"measured"` on the rows of the run."""


@dataclasses.dataclass(frozen=True)
class Guarantee:
    """Print it for a report.

    Attributes:
        theorem: Which result was checked.
        index: The measured `∫|L e|² / (e(0)' P(0)⁻¹ e(0) + ∫ w'Q⁻¹w + v'R⁻¹v + s⁻²|N(x̂)|²)`. When `N` is a
            function, and so may be nonlinear, the integral also has `s⁻²|Δ N(x)|²`, as in the papers. From
            `ranges`, `|N|²` is the number of uncertain entries.
        indices: The same up to each of `ts`.
        bound: What the index is promised to stay below, or None if there is no guarantee.
        conditions: Each condition, with whether it holds and the numbers behind that.
        kappa: The weight of the nonlinear remainder: Beikzadeh's κ, or Seo's k.
        lyapunov: `e' P⁻¹ e` at each of `ts`.
        constants: Each constant with its source. A guarantee is only as good as those that are estimated.
    """

    theorem: str
    index: float
    bound: float | None
    conditions: tuple[Condition, ...]
    kappa: float
    constants: dict[str, Constant]
    ts: Float[np.ndarray, " T"]
    indices: Float[np.ndarray, " T"]
    lyapunov: Float[np.ndarray, " T"]
    simulation: Simulation

    @property
    def holds(self) -> bool:
        return self.bound is not None

    def __str__(self) -> str:
        reasons = "; ".join(condition.evidence for condition in self.conditions if not condition.holds)
        verdict = (
            f"no guarantee, because {reasons}" if self.bound is None else f"guaranteed below {self.bound:.4g}"
        )
        lines = [f"{self.theorem}: measured index {self.index:.4g}, {verdict}.", f"kappa = {self.kappa:.4g}"]
        lines += [f"{name} = {value:.4g} ({source})" for name, (value, source) in self.constants.items()]
        return "\n".join(
            lines + [f"[{'holds' if c.holds else 'FAILS'}] {c.statement}" for c in self.conditions]
        )


def guarantee(
    filter: Guaranteed,
    scenario: Scenario,
    *,
    key: PRNGKeyArray,
    lipschitz: Mapping[str, float] | None = None,
    **options: Unpack[SolverOptions],
) -> Guarantee:
    """Run one draw, and set its performance index beside the bound that the filter's paper promises.

    The papers have no `clip`, no `ranges`, and no `G`, `E1` or `E2` that reads the state. A `clip` ends the
    guarantee. The others keep it as long as `G`, `E1` and `E2` depend on `t` and `u` alone, and the model is
    affine in its ranged parameters. The report names whichever fails.

    Args:
        filter: An extended robust or H∞ filter, for Seo's (32), or a robust SDRE filter, for Beikzadeh's
            Theorem 1 and Corollary 1. With linear `f` and `h` the bound is γ².
        scenario: With continuous measurements.
        key: Picks the draw.
        lipschitz: Constants you know, by name: `k_phi` and `k_chi` for Seo; `k_A`, `k_B` and `k_C` for
            Beikzadeh, and `k_D` for an input in `h`. The others are estimated.
        **options: See `SolverOptions`.
    """
    if not isinstance(filter, Guaranteed):
        raise TypeError(
            f"The papers' nonlinear bounds do not cover a {type(filter).__name__}. Use an `ExtendedRobustFilter`, "
            "`ExtendedHInfFilter` or `RobustSDREFilter`; for a linear filter see `error_response`."
        )
    check_pairing({"filter": filter}, scenario)
    check_continuous(filter.plant, "The papers' bound", "Use `worst_case`.")
    if filter.plant.space is not None or callable(filter.Q) or callable(filter.R):
        raise TypeError(
            "The papers' bounds cover neither quaternions nor a `Q` or `R` that varies. Use `worst_case`."
        )
    if (
        filter.plant.n_states != scenario.plant.n_states
        or filter.plant.n_disturbances != scenario.plant.n_disturbances
    ):
        raise ValueError(
            "A guarantee needs the filter's plant to have the same states and `w` as the scenario's."
        )
    is_sdre, given = isinstance(filter, RobustSDREFilter), dict(lipschitz or {})
    names = ("k_A", "k_B", "k_C", "k_D") if is_sdre else ("k_phi", "k_chi")
    if not given.keys() <= set(names) or not all(value >= 0 for value in given.values()):
        raise ValueError(f"`lipschitz` takes non-negative values for {names}, but it is {given}.")

    filter, scenario = with_array_leaves((filter, scenario))
    attempt = lambda integrator: _run(filter, scenario, as_key(key), scenario.grid(), integrator)
    run, rows = run_as_needed(attempt, make_integrator(options))
    rows, ts = jax.device_get(rows), np.asarray(run.ts)
    with np.errstate(invalid="ignore", divide="ignore"):
        indices = np.where(rows["energy"] == 0, 0, rows["energy"] / (rows["lyapunov"][0] + rows["supplied"]))
    code = int(code_of(run.result))
    ending = f"the run fails at t = {float(run.t_fail):.5g} ({RESULT_NAMES[code]})"
    conditions, constants, kappa, bound = (
        [Condition("P exists over the whole run", not code, ending)],
        {},
        np.nan,
        None,
    )
    theorem = "Beikzadeh and Taghirad, Theorem 1 and Corollary 1" if is_sdre else "Seo et al., (32)"
    if not code:
        estimated, measured = estimate_constants(filter.plant, run, is_sdre), _measure(filter, run, rows)
        if estimated["k_phi"] == estimated["k_chi"] == 0 and filter.plant.sdc is None:
            estimated |= dict.fromkeys(names, 0.0)  # The automatic form of a linear plant varies by rounding.
        constants = {name: Constant(estimated[name], "estimated") for name in (*names, "c")}
        constants |= {name: Constant(float(value), "given") for name, value in given.items()}
        constants |= {name: Constant(value, "measured") for name, value in measured.items()}
        values = {name: constant.value for name, constant in constants.items()}
        kappa, bound, local = (beikzadeh if is_sdre else seo)(float(filter.gamma), values)
        h_is_linear = not any(values.get(name) for name in ("k_chi", "k_C", "k_D"))
        conditions += [*premises(filter, scenario, rows, h_is_linear), *local]
    bound = bound if all(condition.holds for condition in conditions) else None
    index = np.inf if code else float(indices[-1])
    return Guarantee(
        theorem, index, bound, tuple(conditions), kappa, constants, ts, indices, rows["lyapunov"], run
    )


def _scale(filter: Any) -> Any:
    return getattr(filter, scale_name(filter) or "", None)


def _supply(filter: Any, t: Time, x: State, x_hat: State, signals: dict[str, Array]) -> Float[Array, " 1"]:
    plant, (u, w, v) = filter.plant, (signals[name] for name in "uwv")
    Q, R = weight_matrix(filter.Q, len(w)), weight_matrix(filter.R, len(v))
    # The ridge prices a disturbance that a singular Q rules out so highly that the index is vacuous.
    Q = Q + jnp.eye(len(w)) * 1e-30 + jnp.diag(jnp.diag(Q)) * 4 * jnp.finfo(Q.dtype).eps
    total = quadratic_form(Q, w)[0] + quadratic_form(R, v)[0]
    if (s := _scale(filter)) is not None and plant.uncertainty is not None:
        total += jnp.sum(plant.N_at(t, x_hat, u) ** 2) / s**2
        if callable(plant.uncertainty.N) and signals["delta"].shape == plant.delta_shape:
            total += jnp.sum((signals["delta"] @ plant.N_at(t, x, u)) ** 2) / s**2
    if s is not None and derives_uncertainty(filter):
        # N = √k, with k the number of entries that may move.
        total += sum(jnp.count_nonzero(r) for r in radii(plant.ranges, plant.params).values()) / s**2
    return total[None]


class _Run(NamedTuple):
    simulation: Simulation
    rows: dict[str, Array]

    @property
    def result(self) -> RESULTS:
        return self.simulation.result


@eqx.filter_jit
def _run(filter: Any, scenario: Scenario, key: Array, grid: Grid, integrator: Integrator) -> _Run:
    draw = scenario.draw(key)
    outcome = run_draw(
        filter, scenario, draw, grid, integrator, save=True, integrands=_supply, n_integrands=1
    )
    run, truth = as_simulation(outcome, draw, grid), outcome.reports[0]

    def at(t: Time, x: State, x_hat: State, P: Array, signals: dict[str, Array]) -> dict[str, Array]:
        true, (u, w, delta) = draw.plant_at(signals), (signals[name] for name in ("u", "w", "delta"))
        e, terms = true.state_error(x, x_hat), filter.terms(t, x_hat, u, None)
        return compare_with_model(filter, true, t, x, x_hat, u, w, delta) | {
            "lyapunov": jnp.where(e.any(), quadratic_form(P, e)[0], 0),
            "L": filter.plant.L_at(t),
            "R": terms.R,
            "correlated": jnp.array(False) if terms.S is None else terms.S.any(),
            "e": e,
        }

    signals = {name: truth[name][grid.saved] for name in draw.paths}
    rows = jax.vmap(at)(run.ts, run.x, run.estimate.x, run.estimate.P, signals)
    energy, supplied = truth["integrals"][grid.saved].T
    return _Run(run, rows | {"energy": energy, "supplied": supplied})


def _measure(filter: Guaranteed, run: Simulation, rows: dict[str, np.ndarray]) -> dict[str, float]:
    largest = lambda vectors: float(np.linalg.norm(vectors, axis=1).max())
    l = np.linalg.eigvalsh(rows["L"].mT @ rows["L"])
    return {
        "p": float(np.linalg.eigvalsh(run.estimate.P).min()),
        "r": float(np.linalg.eigvalsh(rows["R"]).min()),
        "l_min": float(l.min()) if l.min() > 1e-12 * l.max() else 0.0,
        "l_max": float(l.max()),
        "sigma": largest(run.x),
        "rho": largest(run.u),
        "e_max": largest(rows["e"]),
    }
