"""`tune`: check the request, train, choose, and validate."""

import warnings
from collections.abc import Sequence
from typing import Unpack, get_args

import optax
from jaxtyping import PRNGKeyArray

from .._engine.filter import Estimator, check_estimator
from .._engine.integrator import SolverOptions
from .._model.arguments import as_count, with_array_leaves
from .._study.randomness import as_key
from .._study.scenario import Scenario
from .holdout import split
from .knobs import Choice, Knobs
from .optimiser import check_optimiser, default_optimiser
from .recorded import Recording
from .risk import Risk
from .settings import every_knob, spare_knobs
from .stages import stages
from .tuned import Tuned
from .tuning_run import TuningRun

_STEPS_ON_DRAWS = 50
_STEPS_UNDER_ATTACK = 200


def tune(
    filter: Estimator,
    scenario: Scenario | Recording | Sequence[Recording],
    *,
    over: Choice | Sequence[Choice] | None = None,
    key: PRNGKeyArray,
    risk: Risk = "max",
    optimiser: optax.GradientTransformation | None = None,
    steps: int | None = None,
    n_draws: int = 512,
    n_validation: int = 2048,
    validation: Recording | Sequence[Recording] | None = None,
    attack: bool = False,
    check_attack: bool = True,
    progress: bool | None = None,
    **options: Unpack[SolverOptions],
) -> Tuned:
    """Lower a filter's worst error energy by gradient descent. The start may be infeasible.

    On a scenario with anything bounded, a fresh attack then judges the filter before and after. This warns if the
    result loses track under it, or is worse than the start.

    Args:
        filter: Any filter or smoother.
        scenario: A `Scenario`, or measured data as a `Recording` or a list of them.
        over: What to tune: `"gamma"`, `"epsilon"`, `"mu"`, `"Q"`, `"R"`, `"clip"`, `"P0"`, `"blend"`, `"N_scale"`
            (a factor on the `N` that a robust filter allows for), `"delta"` (the Δ of the plant's `uncertainty` that
            a nonlinear filter's model assumes, in place of zero), or any other leaf by its path, as
            `"plant.params.mass"`, or by a function, as `lambda f: f.plant.G`. A weight keeps its form, so a scalar
            `Q` stays a scalar. By default γ and ε or μ, or `Q` if the filter has none. With `attack`, all of these
            and `R` and `clip`, and for a robust filter `"N_scale"` and `"delta"` too if a cliff is in the way.
        key: A JAX random key.
        risk: What to lower on random draws. `"max"` is a smooth maximum over the 64 hardest draws seen so far.
            `"cvar"` is the mean of the worst 5% of fresh draws, and `"mean"` that of them all.
        optimiser: An Optax optimiser; by default Adam with a decaying step. It sees the logarithms of positive
            parameters, and that of the risk over 10⁻⁹ of its first value. Those that need more than a gradient,
            a value and `value_fn` are refused: Sophia, opaque SAM, and those that take each example's gradient.
        steps: The number of steps: 50, or with `attack` up to 200, until the worst energy settles. `attack` adds
            some if the result is too near a cliff.
        n_draws: The draws at each step.
        n_validation: The further draws on which the result is judged.
        validation: One or more recordings to judge on. By default the last 30% of each given one is held back.
        attack: Whether to lower the worst energy that `worst_case`'s adversary can cause, in place of `risk`. The
            start is returned if the fresh attack hurts it less than the result.
        check_attack: Whether to make the fresh attack. Without it, `Tuned.attack` is None.
        progress: Whether to show a progress bar. By default it shows on a terminal.
        **options: See `SolverOptions`. Training uses `rtol=1e-5` unless one is given.

    Raises:
        InfeasibleError: If no values make the filter run. If it runs on only some draws, this warns.
    """
    check_estimator(filter)
    if risk not in get_args(Risk):
        raise ValueError(f"`risk` must be one of {get_args(Risk)}, but it is {risk!r}.")
    may_stop_early = steps is None
    if steps is None:
        steps = _STEPS_UNDER_ATTACK if attack else _STEPS_ON_DRAWS
    steps = as_count(steps, "steps")
    n_draws = as_count(n_draws, "n_draws")
    n_validation = as_count(n_validation, "n_validation")
    key = as_key(key)
    data = split(filter, scenario, validation, attack)
    filter, P0 = with_array_leaves((filter, data.first.P0))
    if attack and over is None:
        knobs = Knobs(filter, P0, every_knob(filter) or None, spare=spare_knobs(filter))
    else:
        knobs = Knobs(filter, P0, over)
    if "R" in knobs.names and over is not None and _all_bring_R(data.seen):
        raise ValueError(
            "Every sample brings its own `R`, so the filter's has no effect. Leave it out of `over`."
        )
    optimiser = optimiser or default_optimiser(steps, attack)
    check_optimiser(optimiser, knobs.size)

    with stages(progress, "Compiling, then scouting", steps) as bar:
        run = TuningRun(filter, knobs, data, key, risk, n_draws, options, bar)
        if attack:
            run.train_against_adversary(optimiser, steps, may_stop_early)
        else:
            run.train_on_draws(optimiser, steps)
        if check_attack:
            run.face_fresh_attack(was_trained_against_one=attack)
        result = run.validated(n_validation)
    for message in run.warnings:
        warnings.warn(message, stacklevel=2)
    return result


def _all_bring_R(seen: Scenario | list[Recording]) -> bool:
    return isinstance(seen, list) and all(getattr(each.record, "R", None) is not None for each in seen)
