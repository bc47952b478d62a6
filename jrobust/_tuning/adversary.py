"""A scenario's bounded fields as coordinates that an adversary may move."""

import math
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray

from .._engine.filter import Estimator
from .._engine.integrator import Integrator
from .._model.arguments import Weight, with_array_leaves
from .._study.distributions import AbstractBounded, AbstractDistribution, Uniform
from .._study.disturbances import AbstractDisturbance, EnergyBudget, Held
from .._study.draw import PARAMS_PREFIX, SIGNALS
from .._study.grid import Grid, n_slots
from .._study.one_draw import Score, score_draw
from .._study.randomness import Randomness, Shape, randomness_from
from .._study.scenario import Scenario
from .admissible import AbstractAdmissibleSet, BudgetedSignals, Constants, Schedules

Coordinates = dict[str, Any]
"""A point of each admissible set, by the name of its field."""

_SLOTS_FOR_DELTA = 100


class Adversary(eqx.Module):
    """Chooses what is bounded. The other fields are drawn, from `key` and the index of a draw."""

    scenario: Scenario
    sets: dict[str, AbstractAdmissibleSet]
    key: PRNGKeyArray
    grid: Grid

    def __init__(self, scenario: Scenario, key: PRNGKeyArray, vary_delta: bool = True) -> None:
        self.scenario = with_array_leaves(scenario)
        self.sets = admissible_sets(self.scenario, vary_delta)
        self.key = key
        if not self.sets:
            raise ValueError(
                "`scenario` has nothing bounded to search over. Give the plant `ranges`, give a field a "
                "`Uniform` or `Ball` distribution, or put a disturbance in an `EnergyBudget`."
            )
        example = eqx.filter_eval_shape(lambda: self.scenario_at(self.centre(self.points(0))))
        self.grid = example.grid()

    def key_of(self, draw: Any) -> PRNGKeyArray:
        return jax.random.fold_in(self.key, draw)

    def points(self, draw: Any) -> dict[str, Array]:
        random = randomness_from(self.key_of(draw))
        return {name: each.point(random.stream(name)) for name, each in self.sets.items()}

    def project(self, coordinates: Coordinates) -> Coordinates:
        return {name: each.project(coordinates[name]) for name, each in self.sets.items()}

    def centre(self, points: dict[str, Array]) -> Coordinates:
        return {name: each.centre(points[name]) for name, each in self.sets.items()}

    def scenario_at(self, coordinates: Coordinates) -> Scenario:
        fields = {name: each.field(coordinates[name]) for name, each in self.sets.items()}
        params = {
            name.removeprefix(PARAMS_PREFIX): fields.pop(name)
            for name in list(fields)
            if name.startswith(PARAMS_PREFIX)
        }
        made = self.scenario._as_made()
        if params:
            others = fields.get("params", made.drawn_params)
            fields["params"] = others | params if isinstance(others, dict) else _Extended(others, params)
        return made.replace(**fields)

    def score(
        self, filter: Estimator, P0: Weight, draw: Array, coordinates: Coordinates, integrator: Integrator
    ) -> Score:
        drawn = self.scenario_at(coordinates).draw(self.key_of(draw))
        scenario = eqx.tree_at(lambda scenario: scenario.P0, self.scenario, P0)
        return score_draw(filter, scenario, drawn, self.grid, integrator)


class _Extended(AbstractDistribution):
    """A joint distribution of some parameters, with given values for others."""

    joint: AbstractDistribution
    given: dict[str, Array]

    def sample(self, random: Randomness, name: str, shape: Shape) -> dict[str, Any]:
        return (self.joint.sample(random, name, shape) or {}) | self.given


def admissible_sets(scenario: Scenario, vary_delta: bool = True) -> dict[str, AbstractAdmissibleSet]:
    """Those of the fields that are bounded."""
    plant = scenario.plant
    params = scenario.drawn_params
    constants: dict[str, tuple[Any, Any]] = {
        "x0": (scenario.x0, (plant.n_states,)),
        "x0_hat": (scenario.x0_hat, (scenario.n_estimated,)),
    }
    signals = {name: getattr(scenario, name) for name in SIGNALS}
    if isinstance(params, AbstractDistribution):
        constants["params"] = params, ()
        params = _ranges_left_out(scenario)
    for name, field in (params or {}).items():
        if isinstance(field, AbstractDisturbance):
            signals[PARAMS_PREFIX + name] = field
        elif isinstance(field, AbstractBounded):
            constants[PARAMS_PREFIX + name] = field, jnp.shape(plant.params[name])
    sets: dict[str, AbstractAdmissibleSet | None] = {
        name: Constants(field, name, shape)
        for name, (field, shape) in constants.items()
        if isinstance(field, AbstractBounded)
    }
    sets |= {name: _set_of_signal(scenario, name, field, vary_delta) for name, field in signals.items()}
    return {name: each for name, each in sets.items() if each is not None}


def _ranges_left_out(scenario: Scenario) -> dict[str, Uniform]:
    """Of the plant's ranges, those to which the scenario's joint distribution gives no value."""
    ranges = scenario._uniform_ranges()
    if not ranges:
        return {}
    joint = scenario._as_made().params
    covered = jax.eval_shape(lambda: joint.sample(randomness_from(jax.random.key(0)), "params", ())) or {}
    return {name: each for name, each in ranges.items() if name not in covered}


def _set_of_signal(
    scenario: Scenario, name: str, field: Any, vary_delta: bool
) -> AbstractAdmissibleSet | None:
    slot = scenario.slot(name)
    if isinstance(field, EnergyBudget):
        return BudgetedSignals(field, slot._replace(period=field.hold_period(slot.period) or slot.period))
    period = None
    if isinstance(field, Held):
        period = field.hold_period(slot.period)
        field = field.distribution
    elif name == "delta" and vary_delta:
        period = scenario.dt * math.ceil(n_slots(slot.t1, scenario.dt) / _SLOTS_FOR_DELTA)
    if not isinstance(field, AbstractBounded):
        return None
    each = Constants(field, name, slot.shape)
    return each if period is None else Schedules(each, n_slots(slot.t1, period), period)
