"""`tune`: check the request, train, choose, and validate."""

import dataclasses
import warnings
from collections.abc import Sequence
from typing import Any, Unpack, get_args

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, PRNGKeyArray

from .._engine.filter import Estimator, check_estimator
from .._engine.integrator import SolverOptions, make_integrator
from .._model.arguments import Weight, as_count, float_type, with_array_leaves
from .._results import RESULT_NAMES, RESULTS, EstimationError
from .._study.progress import progress_bar
from .._study.randomness import as_key
from .._study.scenario import Scenario
from .ascent import Attacked
from .batches import Evaluator, Scores
from .descent import Theta, Trainer
from .feasibility import InfeasibleError, Search
from .knobs import Choice, Knobs
from .objective import make_objective
from .recorded import Recording
from .risk import Risk
from .tuned import Comparison, Performance, Tuned

_TRAINING_SHARE, _TRAINING_RTOL = 0.7, 1e-5


def tune(
    filter: Estimator,
    scenario: Scenario | Recording,
    *,
    over: Choice | Sequence[Choice] | None = None,
    key: PRNGKeyArray,
    risk: Risk = "max",
    optimiser: optax.GradientTransformation | None = None,
    steps: int = 50,
    n_draws: int = 512,
    n_validation: int = 2048,
    validation: Recording | None = None,
    attack: bool = False,
    progress: bool | None = None,
    **options: Unpack[SolverOptions],
) -> Tuned:
    """Lower a filter's worst error energy by gradient descent. The start may be infeasible.

    Args:
        filter: Any filter or smoother.
        scenario: A `Scenario`, or a `Recording` of measured data.
        over: What to tune: `"gamma"`, `"epsilon"`, `"mu"`, `"Q"`, `"R"`, `"P0"`, `"blend"`, or any other leaf
            by its path, as `"plant.params.mass"`, or by a function, as `lambda f: f.plant.G`. A weight keeps its
            form, so a scalar `Q` stays a scalar. By default γ and ε or μ, or `Q` if the filter has none.
        key: A JAX random key.
        risk: `"max"` is a smooth maximum over the 64 hardest draws seen so far. `"cvar"` is the mean of the
            worst 5% of fresh draws, and `"mean"` that of them all.
        optimiser: Any Optax optimiser; by default Adam with a decaying step. It sees the logarithms of the
            risk and of positive parameters.
        steps: The number of steps.
        n_draws: The draws at each step.
        n_validation: The further draws on which the result is judged.
        validation: A recording to judge on. By default the last 30% of the given one is held back.
        attack: Whether to train against `worst_case`'s adversary as well.
        progress: Whether to show a progress bar. By default it shows on a terminal.
        **options: See `SolverOptions`. Training uses `rtol=1e-5` unless one is given.

    Raises:
        InfeasibleError: If no values make the filter run. If it runs on only some draws, this warns.
    """
    check_estimator(filter)
    if risk not in get_args(Risk):
        raise ValueError(f"`risk` must be one of {get_args(Risk)}, but it is {risk!r}.")
    steps, n_draws, n_validation = map(
        as_count, (steps, n_draws, n_validation), ("steps", "n_draws", "n_validation")
    )
    training_key, validation_key, attack_key, search_key = jax.random.split(as_key(key), 4)
    seen, unseen = _split(filter, scenario, validation, attack)
    training, held_back = (
        make_objective(filter, seen, training_key),
        make_objective(filter, unseen, validation_key),
    )
    knobs = Knobs(*with_array_leaves((filter, scenario.P0)), over)
    exact, rough = make_integrator(options), make_integrator({"rtol": _TRAINING_RTOL, **options})
    attacked = Attacked(seen, attack_key, True) if attack and isinstance(seen, Scenario) else None
    random = np.random.default_rng(np.asarray(jax.random.key_data(search_key)))
    trainer = Trainer(knobs, Evaluator(knobs, training, rough), risk, n_draws, random, attacked)

    thetas, losses = [], []
    with progress_bar(progress, total=steps, desc="Tuning", unit="step") as bar:

        def note(theta: Theta, loss: float) -> None:
            thetas.append(theta)
            losses.append(loss)
            bar.set_postfix_str(f"{risk} {loss:.4g}", refresh=False)
            bar.update()

        start, reached = trainer.find_start()
        if np.isinf(reached.risk):
            raise _why_nothing_runs(trainer, seen, training_key, options)
        trainer.descend(
            start,
            optimiser or optax.adam(optax.cosine_decay_schedule(0.2, steps, 0.05), 0.7, 0.9),
            steps,
            note,
        )

    cases = np.union1d(trainer.next_cases(), training.cases(0, n_draws))
    theta = trainer.choose([start, *thetas], cases)
    tuned, P0 = knobs.member(jnp.asarray(theta, float_type()))

    def compare(objective: Any, cases: np.ndarray, own_P0: Weight) -> Comparison:
        after = Evaluator(knobs, objective, exact).unlimited()
        if "P0" not in knobs.values(theta):
            after = dataclasses.replace(after, family=eqx.tree_at(lambda knobs: knobs.P0, knobs, own_P0))
        before = _performance(after.scores(knobs.starting_theta(), cases))
        return Comparison(before, _performance(after.scores(theta, cases)))

    history = jax.device_get(jax.vmap(knobs.values)(np.array(thetas or [start], float_type())))
    evidence = (
        compare(training, cases, seen.P0),
        compare(held_back, held_back.cases(0, n_validation), unseen.P0),
    )
    result = Tuned(tuned, P0, knobs.values(theta), *evidence, np.array(losses), history)
    if not result.validated:
        after = result.validation.after
        warnings.warn(
            f"The tuned filter fails on {after.failed} of {after.n_draws} validation draws. `monte_carlo` gives "
            "the causes; raise gamma, or tune with more draws.",
            stacklevel=2,
        )
    return result


def _split(filter: Estimator, scenario: Any, validation: Any, attack: bool) -> tuple[Any, Any]:
    if not isinstance(scenario, Recording):
        if validation is not None:
            raise ValueError("`validation` goes with a `Recording`. A scenario is validated on fresh draws.")
        return scenario, scenario
    if attack:
        raise ValueError("`attack` needs a `Scenario`: a recording cannot be changed.")
    if validation is not None and not isinstance(validation, Recording):
        raise TypeError(f"`validation` must be a `Recording`, but it is a {type(validation).__name__}.")
    parts = scenario.split(_TRAINING_SHARE) if validation is None else (scenario, validation)
    for part in parts:
        part.check_can_score(filter)
    return parts


def _why_nothing_runs(trainer: Trainer, scenario: Any, key: Array, options: SolverOptions) -> EstimationError:
    filter = trainer.knobs.filter
    scores = trainer.evaluator.search(np.zeros(trainer.knobs.size), trainer.evaluator.objective.cases(0, 2))
    result = getattr(RESULTS, RESULT_NAMES[scores.code.max()])
    if hasattr(filter, "gamma") and scores.blamed.any():
        error = Search(filter, scenario, key, 2, options).explain()
        names = [knob.name for knob in trainer.knobs.knobs]
        return InfeasibleError(
            f"Tuning {names} found no filter that runs. {error}", error.uncertainty_factor, error.result
        )
    return EstimationError(f"No run succeeds, whatever the values tried. {RESULTS[result]}", result)


def _performance(scores: Scores) -> Performance:
    return Performance(
        len(scores.code),
        int(np.count_nonzero(scores.code)),
        float(scores.energy.mean()),
        float(scores.energy.max()),
    )
