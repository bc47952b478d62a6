"""Random and tabulated functions of time, for a scenario's `u`, `w`, `v`, `delta` and `params`."""

import abc
import math
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._engine.symmetric import square_root
from .._lanes.primitive import call
from .._model.arguments import (
    Weight,
    as_array,
    as_duration,
    as_positive,
    as_weight,
    check_shape,
    weight_matrix,
)
from .distributions import AbstractDistribution, Uniform, fitted, sample
from .grid import make_grid, n_slots
from .paths import (
    AbstractPath,
    ConstantPath,
    FunctionPath,
    RedrawnPath,
    ScaledPath,
    SinusoidPath,
    TablePath,
    ZeroPath,
)
from .randomness import Randomness, Shape


class Slot(NamedTuple):
    """The field that a disturbance is to fill, and the period of one that names none."""

    name: str
    shape: Shape
    t1: float
    period: float
    is_discrete: bool = False


class AbstractDisturbance(eqx.Module):
    @abc.abstractmethod
    def realise(self, random: Randomness, slot: Slot) -> AbstractPath: ...

    def hold_period(self, default: float) -> float | None:
        """The time between its jumps, or None if it is smooth."""
        return None


def as_field(value: Any, name: str) -> Any:
    """None, a distribution, a disturbance or a function as it is, and anything else as an array."""
    special = (
        value is None or callable(value) or isinstance(value, AbstractDistribution | AbstractDisturbance)
    )
    return value if special else as_array(value, name)


def realise(field: Any, random: Randomness, slot: Slot) -> AbstractPath:
    if field is None:
        return ZeroPath(slot.shape)
    if isinstance(field, AbstractDisturbance):
        return field.realise(random, slot)
    if callable(field):
        return FunctionPath(field, slot.name, slot.shape)
    return ConstantPath(sample(field, random, slot.name, slot.shape))


def hold_period(field: Any, default: float) -> float | None:
    return field.hold_period(default) if isinstance(field, AbstractDisturbance) else None


class Held(AbstractDisturbance):
    """A new draw from `distribution` every `period`, held in between.

    The default period is the scenario's `dt`, and for sampled measurement noise its `sample_period`.
    """

    distribution: AbstractDistribution
    period: float | None = eqx.field(static=True)

    def __init__(self, distribution: AbstractDistribution, period: float | None = None) -> None:
        if not isinstance(distribution, AbstractDistribution):
            raise TypeError(
                "`distribution` must be one such as `Uniform(-1, 1)`. For given values use `Piecewise`."
            )
        self.distribution, self.period = (
            distribution,
            None if period is None else as_duration(period, "period"),
        )

    def hold_period(self, default: float) -> float:
        return self.period or default

    def realise(self, random: Randomness, slot: Slot) -> AbstractPath:
        return RedrawnPath(self.distribution, random, self.hold_period(slot.period), slot.name, slot.shape)


class WhiteNoise(AbstractDisturbance):
    """Gaussian noise of the given intensity, held for `dt` with the covariance `intensity / dt`.

    `intensity` is a scalar, a diagonal or a matrix. Sampled measurement noise is held for the sample period.
    For a discrete-time plant it is the covariance of each step, as in python-control.
    """

    intensity: Weight

    def __init__(self, intensity: Any = 1.0) -> None:
        self.intensity = as_weight(intensity, "intensity", None)

    def hold_period(self, default: float) -> float:
        return default

    def realise(self, random: Randomness, slot: Slot) -> AbstractPath:
        check_shape(self.intensity.shape, f"the intensity of {slot.name}", slot.shape * self.intensity.ndim)
        covariance = self.intensity if slot.is_discrete else self.intensity / slot.period
        root = square_root(covariance) if covariance.ndim == 2 else jnp.sqrt(covariance)
        return ScaledPath(RedrawnPath(_Standard(), random, slot.period, slot.name, slot.shape), root)


class _Standard(AbstractDistribution):
    def sample(self, random: Randomness, name: str, shape: Shape) -> Array:
        return random.normal(shape)


class Sinusoid(AbstractDisturbance):
    """`center + amplitude * sin(frequency * t + phase)` in each entry, with the frequency in radians per unit time.

    Each argument is a scalar, an array or a distribution. The phase is uniformly random by default.
    `center` is zero by default, so give it for a parameter that swings about its nominal value.
    """

    amplitude: Any
    frequency: Any
    phase: Any
    center: Any

    def __init__(self, amplitude: Any, frequency: Any, phase: Any = None, *, center: Any = None) -> None:
        self.amplitude, self.frequency = as_field(amplitude, "amplitude"), as_field(frequency, "frequency")
        self.phase = Uniform(0, 2 * math.pi) if phase is None else as_field(phase, "phase")
        self.center = as_field(center, "center")

    def realise(self, random: Randomness, slot: Slot) -> AbstractPath:
        def part(name: str) -> Array:
            field = getattr(self, name)
            if eqx.is_array(field) and field.ndim == 0:
                return jnp.broadcast_to(field, slot.shape)
            return sample(field, random.stream(name), f"the {name} of {slot.name}", slot.shape)

        center = None if self.center is None else part("center")
        return SinusoidPath(part("amplitude"), part("frequency"), part("phase"), center)


class Piecewise(AbstractDisturbance):
    """Given values: row k of `values` is held over `[k period, (k + 1) period)`."""

    values: Float[Array, "slots ..."]
    period: float = eqx.field(static=True)

    def __init__(self, values: Any, period: float) -> None:
        self.values, self.period = as_array(values, "values"), as_duration(period, "period")

    def hold_period(self, default: float) -> float:
        return self.period

    def realise(self, random: Randomness, slot: Slot) -> AbstractPath:
        if self.values.ndim == 0 or len(self.values) < n_slots(slot.t1, self.period):
            raise ValueError(
                f"`{slot.name}` needs {n_slots(slot.t1, self.period)} rows of values to reach t1."
            )
        return TablePath(jax.vmap(lambda row: fitted(row, slot.name, slot.shape))(self.values), self.period)


class EnergyBudget(AbstractDisturbance):
    """A disturbance `d`, scaled in each draw so that `∫ d' weight d dt` over the run equals `energy`.

    `worst_case` searches over every signal within the budget that is held for the same period as `d`, or
    for `dt` if `d` is smooth.
    """

    disturbance: Any
    energy: Float[Array, ""]
    weight: Weight

    def __init__(self, disturbance: Any, energy: Any, weight: Any = 1.0) -> None:
        self.disturbance, self.energy = as_field(disturbance, "disturbance"), as_positive(energy, "energy")
        self.weight = as_weight(weight, "weight", None, definite=True)

    def hold_period(self, default: float) -> float | None:
        return hold_period(self.disturbance, default)

    def realise(self, random: Randomness, slot: Slot) -> AbstractPath:
        size = math.prod(slot.shape)
        check_shape(self.weight.shape, f"the weight of {slot.name}", (size,) * self.weight.ndim)
        path, period = realise(self.disturbance, random, slot), self.hold_period(slot.period)
        grid = make_grid(slot.t1, period or slot.period)
        points, shares = np.polynomial.legendre.leggauss(1 if period else 8)
        if slot.is_discrete:  # A step takes the value at its start.
            points, shares = [-1.0], [2.0]

        def spent(_: bool, path: AbstractPath, weight: Weight) -> Array:
            def add(total: Array, row: Any) -> tuple[Array, None]:
                middle, half = row
                values = [
                    path.at(middle + half * float(point), path.hold(middle)).ravel() for point in points
                ]
                powers = [d @ weight_matrix(weight, size) @ d for d in values]
                return total + half * sum(float(share) * power for share, power in zip(shares, powers)), None

            return jax.lax.scan(add, jnp.zeros(()), (grid.inside[1:], (grid.t1 - grid.t0)[1:] / 2))[0]

        total = call(spent, path, self.weight)
        return ScaledPath(path, jnp.sqrt(self.energy / jnp.where(total > 0, total, 1)))
