"""A scenario's bounded fields as coordinates that an adversary may move."""

import abc
import math
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from .._engine.symmetric import inverse, square_root
from .._model.arguments import weight_matrix
from .._study.distributions import AbstractBounded
from .._study.disturbances import EnergyBudget, Held, Piecewise, Slot
from .._study.grid import n_slots
from .._study.randomness import Randomness, Shape, randomness_from
from .._study.scenario import SIGNALS, Scenario

Coordinates = dict[str, Array]
_SLOTS_FOR_DELTA = 100


class _AbstractLever(eqx.Module):
    @abc.abstractmethod
    def start(self, random: Randomness) -> Array: ...

    @abc.abstractmethod
    def project(self, coordinates: Array) -> Array: ...

    @abc.abstractmethod
    def field(self, coordinates: Array) -> Any: ...


class _Constant(_AbstractLever):
    bounds: AbstractBounded
    name: str = eqx.field(static=True)
    shape: Shape = eqx.field(static=True)

    def start(self, random: Randomness) -> Array:
        return self.bounds.coordinates(random, self.shape)

    def project(self, coordinates: Array) -> Array:
        return self.bounds.project(coordinates)

    def field(self, coordinates: Array) -> Any:
        return self.bounds.value(coordinates, self.name, self.shape)


class _Varying(_AbstractLever):
    """Anywhere in a set at each time. It starts from a constant, since fast changes average out."""

    each: _Constant
    count: int = eqx.field(static=True)
    period: float = eqx.field(static=True)

    def start(self, random: Randomness) -> Array:
        first = self.each.start(random)
        return jnp.broadcast_to(first, (self.count, *first.shape))

    def project(self, coordinates: Array) -> Array:
        return jax.vmap(self.each.project)(coordinates)

    def field(self, coordinates: Array) -> Piecewise:
        return Piecewise(jax.vmap(self.each.field)(coordinates), self.period)


class _Budgeted(_AbstractLever):
    """Coordinates with a mean square of 1 spend the whole budget."""

    budget: EnergyBudget
    slot: Slot = eqx.field(static=True)

    def start(self, random: Randomness) -> Array:
        count, size = n_slots(self.slot.t1, self.slot.period), math.prod(self.slot.shape)
        noise = random.normal((count, size))
        # Starts range from white to nearly constant, so that some are near whichever frequency hurts most.
        memory = 1 - float(count) ** -random.stream("colour").uniform(())
        coloured = jax.lax.scan(lambda last, new: (memory * last + new, last), noise[-1], noise)[1]
        return coloured / jnp.sqrt(jnp.mean(coloured**2))

    def project(self, coordinates: Array) -> Array:
        return coordinates / jnp.maximum(jnp.sqrt(jnp.mean(coordinates**2)), 1)

    def field(self, coordinates: Array) -> Piecewise:
        (count, size), (_, shape, t1, period) = coordinates.shape, self.slot
        durations = np.diff(np.append(period * np.arange(count), t1))
        root = square_root(inverse(weight_matrix(self.budget.weight, size)))
        scale = jnp.sqrt(self.budget.energy / (coordinates.size * jnp.asarray(durations, coordinates.dtype)))
        return Piecewise((scale[:, None] * (coordinates @ root.T)).reshape(count, *shape), period)


class Adversary(eqx.Module):
    scenario: Scenario
    levers: dict[str, _AbstractLever]

    def __init__(self, scenario: Scenario, vary_delta: bool) -> None:
        plant, params = scenario.plant, scenario.params
        constants: dict[str, tuple[Any, Shape]] = {
            "x0": (scenario.x0, (plant.n_states,)),
            "x0_hat": (scenario.x0_hat, (scenario.n_estimated,)),
        }
        if isinstance(params, dict):
            constants |= {
                f"params.{name}": (field, jnp.shape(plant.params[name])) for name, field in params.items()
            }
        else:
            constants["params"] = params, ()
        levers: dict[str, Any] = {
            name: _Constant(field, name, shape)
            for name, (field, shape) in constants.items()
            if isinstance(field, AbstractBounded)
        }
        levers |= {name: _signal_lever(scenario, name, vary_delta) for name in SIGNALS}
        self.scenario, self.levers = (
            scenario,
            {name: lever for name, lever in levers.items() if lever is not None},
        )
        if not self.levers:
            raise ValueError(
                "`scenario` has nothing bounded to search over. Give a field a `Uniform` or `Ball` distribution, "
                "or put a disturbance in an `EnergyBudget`."
            )

    def start(self, key: PRNGKeyArray) -> Coordinates:
        return {name: lever.start(randomness_from(key).stream(name)) for name, lever in self.levers.items()}

    def project(self, coordinates: Coordinates) -> Coordinates:
        return {name: lever.project(coordinates[name]) for name, lever in self.levers.items()}

    def scenario_at(self, coordinates: Coordinates) -> Scenario:
        fields = {name: lever.field(coordinates[name]) for name, lever in self.levers.items()}
        params = {name.removeprefix("params."): fields.pop(name) for name in list(fields) if "." in name}
        return self.scenario.replace(
            **fields, **({"params": self.scenario.params | params} if params else {})
        )


def _signal_lever(scenario: Scenario, name: str, vary_delta: bool) -> _AbstractLever | None:
    field, slot = getattr(scenario, name), scenario.slot(name)
    if isinstance(field, EnergyBudget):
        return _Budgeted(field, slot._replace(period=field.hold_period(slot.period) or slot.period))
    period = None
    if isinstance(field, Held):
        field, period = field.distribution, field.hold_period(slot.period)
    elif name == "delta" and vary_delta:
        period = scenario.dt * math.ceil(n_slots(slot.t1, scenario.dt) / _SLOTS_FOR_DELTA)
    if not isinstance(field, AbstractBounded):
        return None
    each = _Constant(field, name, slot.shape)
    return each if period is None else _Varying(each, n_slots(slot.t1, period), period)
