"""The stages of one call of `tune`: train, face a fresh attack, and validate."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import PRNGKeyArray

from .._engine.filter import Estimator
from .._engine.integrator import SolverOptions, make_integrator
from .._model.arguments import float_type, with_array_leaves
from .._results import RESULT_NAMES, RESULTS, EstimationError
from .._study.scenario import Scenario
from .adversary import Adversary, admissible_sets
from .ascent import Found
from .attack_descent import AttackDescent
from .attacks import OneFilter, Target
from .audit import audit, knobs_that_help
from .batches import Evaluator, Scores
from .descent import SCOUTING_DRAWS, Standing, Trainer
from .feasibility import InfeasibleError, Search
from .holdout import Split, objective_of
from .knobs import Knobs, Theta
from .objective import AbstractObjective
from .risk import Risk
from .settings import every_knob, spare_knobs, with_values
from .stages import Stages
from .tuned import Comparison, Performance, Tuned, UnderAttack

_TRAINING_RTOL = 1e-5
_STARTS_TO_CHECK = 64, 64
"""On the start and on the result."""
_STARTS_TO_JUDGE = 128, 256
"""After training against an adversary, which has had the chance to teach the filter its own blind spots."""
_N_DIAGNOSED = 2
"""The draws from which the cause is read when nothing runs."""


class TuningRun:
    """`theta` is the result so far, and `warnings` what the user should be told of it."""

    def __init__(
        self,
        filter: Estimator,
        knobs: Knobs,
        data: Split,
        key: PRNGKeyArray,
        risk: Risk,
        n_draws: int,
        options: SolverOptions,
        bar: Stages,
    ) -> None:
        self.filter = filter
        self.knobs = knobs
        self.data = data
        self.options = options
        self.bar = bar
        self.training_key, validation_key, self.attack_key, search_key = jax.random.split(key, 4)
        self.training = objective_of(filter, data.seen, self.training_key, "P0" in knobs.names)
        self.held_back = objective_of(filter, data.unseen, validation_key, "P0" in knobs.names)
        random = np.random.default_rng(np.asarray(jax.random.key_data(search_key)))
        evaluator = Evaluator(knobs, self.training, make_integrator({"rtol": _TRAINING_RTOL, **options}))
        evaluator = evaluator.suited_to(knobs.starting_theta(), self.training.cases(0, 2))
        self.rough = evaluator.integrator
        self.exact = dataclasses.replace(make_integrator(options), switches=self.rough.switches)
        self.trainer = Trainer(knobs, evaluator, risk, n_draws, random)

        self.theta = np.zeros(knobs.size)
        self.cases = self.training.cases(0, n_draws)
        self.visited: list[Theta] = []
        self.losses: list[float] = []
        self.chosen_step: int | None = None
        self.is_start_kept = False
        self.attack: UnderAttack | None = None
        self.warnings: list[str] = []
        self.descent: AttackDescent | None = None
        self.validation_scores: Scores | None = None

    def _note(self, theta: Theta, loss: float, text: str) -> None:
        self.visited.append(theta)
        self.losses.append(loss)
        self.bar.step(text)

    def _find_start(self) -> Theta:
        def on_round(count: int, reached: Standing) -> None:
            self.bar.begin(f"Scouting, round {count}")
            failures = f", {reached.failures} failed" if reached.failures else ""
            self.bar.report(f"best {self.trainer.risk} {reached.risk:.4g}{failures}")

        start, reached = self.trainer.find_start(on_round)
        if np.isinf(reached.risk):
            raise self._why_nothing_runs()
        return start

    def train_on_draws(self, optimiser: optax.GradientTransformation, steps: int) -> None:
        start = self._find_start()
        self.bar.begin("Tuning")
        note = lambda theta, loss: self._note(theta, loss, f"{self.trainer.risk} {loss:.4g}")
        self.trainer.descend(start, optimiser, steps, note)
        self.bar.begin("Choosing")
        self.cases = np.union1d(self.trainer.next_cases(), self.cases)
        self.theta, self.chosen_step = self.trainer.choose(start, self.visited, self.cases)

    def train_against_adversary(
        self, optimiser: optax.GradientTransformation, steps: int, may_stop_early: bool
    ) -> None:
        assert isinstance(self.data.seen, Scenario)
        adversary = Adversary(self.data.seen, self.training_key)
        scores = self.trainer.evaluator.search(self.theta, self.cases[:SCOUTING_DRAWS])
        start = self._find_start() if scores.blamed.any() or scores.code.all() else self.theta
        descent = AttackDescent(self.knobs, Target(adversary, self.knobs, self.rough, start), self.bar.report)
        self.descent = descent
        descent.scout()
        self.bar.begin("Tuning")
        note = lambda theta, loss: self._note(theta, loss, descent.standing)
        self.chosen_step = descent.descend(optimiser, steps, may_stop_early, note)
        self.theta = self.visited[self.chosen_step]

    def face_fresh_attack(self, was_trained_against_one: bool) -> None:
        scenario = self.data.seen
        if not isinstance(scenario, Scenario) or not admissible_sets(scenario):
            return
        self.bar.begin("Attacking")
        target = Target(Adversary(scenario, self.attack_key), self.knobs, self.rough).unlimited()
        if was_trained_against_one:
            self._judge(target)
        else:
            self._check(target)

    def _check(self, target: Target) -> None:
        def alone(theta: Theta) -> Target:
            """This takes no gradient in θ."""
            family = OneFilter(*self.knobs.member(jnp.asarray(theta, float_type())))
            return dataclasses.replace(target, family=with_array_leaves(family))

        before = alone(self.knobs.starting_theta())
        after = before if np.array_equal(self.theta, self.knobs.starting_theta()) else alone(self.theta)
        try:
            self.attack = attack = audit(before, after, _STARTS_TO_CHECK, self.bar.report)[0]
        except (ValueError, NotImplementedError) as error:
            # A model may have forward derivatives alone, which are enough for tuning.
            self.warnings.append(
                "The tuned filter could not be attacked, which takes reverse-mode derivatives of the model. "
                f"`check_attack=False` skips this. The cause: {error}"
            )
            return
        if attack.loses_track or attack.after > attack.before:
            verdict = "loses track" if attack.loses_track else "is worse than the start"
            self.warnings.append(
                f"Under attack the tuned filter {verdict}: its worst error energy is {attack.after:.4g}, and the "
                f"start's {attack.before:.4g}. Random draws do not show this. Tune with `attack=True`."
            )

    def _judge(self, target: Target) -> None:
        before = target.at(self.knobs.starting_theta())
        attack, on_start, on_result = audit(before, target.at(self.theta), _STARTS_TO_JUDGE, self.bar.report)
        if attack.after > attack.before:
            verdict = "loses track" if attack.loses_track else "is worse than the start"
            self.warnings.append(
                f"Under a fresh attack the tuned filter {verdict}, with a worst error energy of {attack.after:.4g} "
                f"against {attack.before:.4g}, so the start is returned unchanged."
            )
            self.theta = self.knobs.starting_theta()
            self.chosen_step = None
            self.is_start_kept = True
            attack = UnderAttack(
                attack.before, attack.before, attack.lost_track_before, attack.lost_track_before
            )
        self.attack = attack
        if attack.loses_track:
            self.bar.begin("Looking for a remedy")
            self.warnings.append(
                f"Tuning {list(self._values())} found no filter that keeps track under attack: the worst error "
                f"energy is {attack.after:.4g}. {self._remedy(target, on_start if self.is_start_kept else on_result)}"
            )

    def _remedy(self, target: Target, found: Found) -> str:
        usual = every_knob(self.filter) + spare_knobs(self.filter)
        others = [name for name in usual if name not in self.knobs.names]
        if not others:
            return "Try more `steps` or another filter. `margin` says how much of the uncertainty this one can bear."
        P0, filter = with_values(self.knobs.P0, self.filter, self._values())
        if helpful := knobs_that_help(filter, P0, others, target, found):
            return f"Add {helpful} to `over`, each of which helps, or leave `over` out."
        return f"None of {others} helps alone. Leave `over` out to move them together, or reduce the uncertainty."

    def _values(self) -> dict[str, jax.Array]:
        """Without the spare knobs that were not needed."""
        knobs = self.knobs
        values = (
            knobs.starting_values() if self.is_start_kept else knobs.values(self.theta.astype(float_type()))
        )
        needs_spare = self.theta[knobs.is_spare].any()
        return {name: value for name, value in values.items() if needs_spare or name not in knobs.spare}

    def validated(self, n_validation: int) -> Tuned:
        self.bar.begin("Validating")
        values = self._values()
        P0, filter = with_values(self.knobs.P0, self.filter, {} if self.is_start_kept else values)
        history = jax.device_get(
            jax.vmap(self.knobs.values)(np.array(self.visited or [self.theta], float_type()))
        )
        before, self.validation_scores = self._scores(self.held_back, self.held_back.cases(0, n_validation))
        result = Tuned(
            filter,
            P0,
            values,
            Comparison(*map(_performance, self._scores(self.training, self.cases))),
            Comparison(_performance(before), _performance(self.validation_scores)),
            np.array(self.losses),
            {name: history[name] for name in values},
            self.attack,
            self.chosen_step,
        )
        if not result.validated:
            after = result.validation.after
            self.warnings.append(
                f"The tuned filter fails on {after.failed} of {after.n_draws} validation draws. `monte_carlo` gives "
                "the causes; raise gamma, or tune with more draws."
            )
        self.bar.begin("Tuned")
        return result

    def _scores(self, objective: AbstractObjective, cases: np.ndarray) -> list[Scores]:
        """Before and after."""
        evaluator = Evaluator(self.knobs, objective, self.exact).unlimited()
        return [evaluator.scores(theta, cases) for theta in (self.knobs.starting_theta(), self.theta)]

    def _why_nothing_runs(self) -> EstimationError:
        scores = self.trainer.evaluator.search(
            np.zeros(self.knobs.size), self.training.cases(0, _N_DIAGNOSED)
        )
        result = getattr(RESULTS, RESULT_NAMES[scores.code.max()])
        if hasattr(self.filter, "gamma") and scores.blamed.any():
            error = Search(
                self.filter, self.data.first, self.training_key, _N_DIAGNOSED, self.options
            ).explain()
            return InfeasibleError(
                f"Tuning {list(self._values())} found no filter that runs. {error}",
                error.uncertainty_factor,
                error.result,
            )
        return EstimationError(f"No run succeeds, whatever the values tried. {RESULTS[result]}", result)


def _performance(scores: Scores) -> Performance:
    return Performance(
        len(scores.code),
        int(np.count_nonzero(scores.code)),
        float(scores.energy.mean()),
        float(scores.energy.max()),
    )
