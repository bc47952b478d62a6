"""What is true in a simulation, and what is drawn."""

import copy
import operator
import warnings
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from .._model.abstract_plant import AbstractPlant, shape_of, zero
from .._model.arguments import Weight, as_duration, as_weight
from .._model.linear_plant import LinearPlant
from .._model.matrices import evaluate
from .._model.snapshot import Call, Snapshot, take_snapshot
from .._results import is_traced
from .distributions import AbstractDistribution, Along, Ball, Drawn, Normal, Uniform, sample
from .disturbances import AbstractDisturbance, Held, Slot, as_field, hold_period, realise
from .draw import PARAMS_PREFIX, SIGNALS, Draw, with_params
from .grid import Grid, is_multiple, make_grid, n_slots
from .randomness import Randomness, randomness_from

_DRAWN_FIELDS = ("x0", "x0_hat", *SIGNALS, "params")


class Scenario(eqx.Module):
    """A true plant over `[0, t1]`, with everything about it that is fixed or drawn.

    A field is a value, a distribution such as `Uniform(lo, hi)`, or None for zero (for a quaternion,
    no rotation). `u`, `w`, `v`, `delta` and
    the entries of `params` may also be functions of `t`, or disturbances such as `Held` and `WhiteNoise`.
    Like a `Plant`, it keeps the values that its functions close over as they are now.

    Args:
        plant: The true plant. Each filter brings its own model.
        t1: The end time.
        dt: The spacing of saved rows and of white noise, and the longest step unless a study steps freely. For a
            discrete-time plant it is the plant's step by default, and every period must be a multiple of that.
        x0: The true initial state.
        x0_hat: The filters' initial estimate. For an `augment`ed filter it goes on with the extra states,
            and so does `P0`; the other filters of the same study use the leading part. Extra states that
            have `ranges` may be left out.
        P0: The filters' initial `P`.
        u: The known input.
        w: The disturbance.
        v: The measurement noise.
        delta: The stacked `[Δ1; Δ2]`.
        params: A dict that overrides the true plant's entries by name, or a `Polytope`. Entries that have
            `ranges` and are not named here are drawn uniformly from them, once for each run.
        sample_period: The time between samples, from t = 0. By default the measurement is continuous,
            or for a discrete-time plant taken at every step.
            Noise that names no period is held for this time if it enters the measurement: `v`, and a
            `LinearPlant`'s `w`.
    """

    plant: AbstractPlant
    t1: float = eqx.field(static=True)
    dt: float = eqx.field(static=True)
    x0: Any
    x0_hat: Any
    P0: Weight
    u: Any
    w: Any
    v: Any
    delta: Any
    params: Any
    sample_period: float | None = eqx.field(static=True)
    _snapshot: Snapshot = eqx.field(static=True, default=Snapshot(), kw_only=True, repr=False)

    def __init__(
        self,
        plant: AbstractPlant,
        *,
        t1: float,
        dt: float | None = None,
        x0: Any,
        x0_hat: Any,
        P0: Any,
        u: Any = None,
        w: Any = None,
        v: Any = None,
        delta: Any = None,
        params: Any = None,
        sample_period: float | None = None,
    ) -> None:
        if not isinstance(plant, AbstractPlant):
            raise TypeError(f"`plant` must be a `Plant` or a `LinearPlant`, not a {type(plant).__name__}.")
        if delta is not None and plant.uncertainty is None:
            raise ValueError("`delta` is given, but the plant has no `uncertainty` for it to act through.")
        if dt is None and plant.dt is None:
            raise TypeError("A scenario in continuous time needs `dt`, the spacing of its rows.")
        self.plant = plant
        self.t1 = as_duration(t1, "t1")
        self.dt = as_duration(plant.dt if dt is None else dt, "dt")
        sample_period = plant.dt if sample_period is None else sample_period
        self.sample_period = None if sample_period is None else as_duration(sample_period, "sample_period")
        self.x0, self.x0_hat = _as_constant(x0, "x0"), _as_constant(x0_hat, "x0_hat")
        self.P0 = as_weight(
            0.0 if P0 is None else P0, "P0", self.n_estimated - (plant.n_states - plant.n_errors)
        )
        self.u, self.w, self.v, self.delta = map(as_field, (u, w, v, delta), SIGNALS)
        self.params = _as_overrides(params, plant)
        self._snapshot = take_snapshot(_calls([getattr(self, name) for name in _DRAWN_FIELDS]))

    def __check_init__(self) -> None:
        for period in (*self._periods(), self.dt, self.sample_period or self.dt):
            n_slots(self.t1, period)
        if self.plant.dt is not None:
            self._check_on_steps(self.plant.dt)
        for name in ("x0", "x0_hat") if self.plant.space is not None else ():
            if eqx.is_array(start := getattr(self, name)) and start.shape[:1] >= (self.plant.n_states,):
                self.plant.space.check(start, name)  # pyright: ignore[reportOptionalMemberAccess]

        def touch_everything(scenario: "Scenario") -> Any:
            paths = scenario.draw_from(Randomness(jnp.zeros(2, jnp.uint32), jnp.uint32(0))).paths
            return [path.at(zero(), path.hold(zero())) for path in paths.values()]

        eqx.filter_eval_shape(touch_everything, self)
        if (norm := _largest_norm(self.delta, self.plant.delta_shape)) > 1 + 1e-6:
            warnings.warn(
                f"`delta` reaches a norm of {norm:.3g}, outside the unit ball that robust filters are designed "
                "for. `Ball()` stays inside it.",
                stacklevel=3,
            )

    def _check_on_steps(self, step: float) -> None:
        n_slots(self.t1, step)
        given = {"`t1`": self.t1, "`dt`": self.dt, "`sample_period`": self.sample_period or step}
        for name, time in [*given.items(), *(("A signal's period", period) for period in self._periods())]:
            if round(time / step) < 1 or not is_multiple(time, step):
                raise ValueError(f"{name} is {time:g}, but must be a multiple of the plant's dt = {step:g}.")

    def replace(self, **changes: Any) -> "Scenario":
        """A checked copy with some arguments changed."""
        arguments = {name: getattr(self, name) for name in self.__dataclass_fields__ if name != "_snapshot"}
        if self.plant.dt is not None and getattr(changes.get("plant"), "dt", None) is not None:
            # What followed the old plant's step follows the new one's.
            arguments |= {name: None for name in ("dt", "sample_period") if arguments[name] == self.plant.dt}
        return Scenario(**(arguments | changes))

    def _as_made(self) -> "Scenario":
        """Its functions have the values that they closed over when it was made, and keep them through `replace`."""
        if not self._snapshot.traces:
            return self
        made = copy.copy(self)
        for name in _DRAWN_FIELDS:
            object.__setattr__(made, name, self._snapshot.frozen(getattr(self, name)))
        return made

    @property
    def n_estimated(self) -> int:
        return max(self.plant.n_states, _length(self.x0_hat))

    @property
    def drawn_params(self) -> Any:
        """`params`, with a `Uniform` for each of the plant's ranges that it does not name.

        A joint distribution is returned as it is. The ranges of the entries that it leaves out are still drawn.
        """
        if self.plant.ranges is None or isinstance(self.params, AbstractDistribution):
            return self.params
        return self._uniform_ranges() | (self.params or {})

    def _uniform_ranges(self) -> dict[str, Uniform]:
        return {name: Uniform(*pair) for name, pair in (self.plant.ranges or {}).items()}

    def slot(self, name: str) -> Slot:
        """For one of `u`, `w`, `v` and `delta`, or for a parameter, as `"params.mass"`."""
        plant = self.plant
        if name.startswith(PARAMS_PREFIX):
            shape = _shape_of_param(plant, name.removeprefix(PARAMS_PREFIX))
            return Slot(name, shape, self.t1, self._default_period(name), plant.dt is not None)
        sizes = {"u": plant.n_inputs, "w": plant.n_disturbances, "v": plant.n_outputs}
        shape = plant.delta_shape if name == "delta" else (sizes[name],)
        return Slot(name, shape, self.t1, self._default_period(name), plant.dt is not None)

    def _default_period(self, name: str) -> float:
        if self.plant.dt is not None:
            return self.plant.dt
        is_measured = name == "v" or (name == "w" and isinstance(self.plant, LinearPlant))
        return self.sample_period if is_measured and self.sample_period else self.dt

    def _functions_of_time(self) -> dict[str, Any]:
        """The fields that become paths, by the names of their slots."""
        params = self.params if isinstance(self.params, dict) else {}
        varying = {PARAMS_PREFIX + name: field for name, field in params.items() if _varies(field)}
        return {name: getattr(self, name) for name in SIGNALS} | varying

    def _periods(self) -> list[float]:
        fields = self._functions_of_time()
        periods = (hold_period(field, self._default_period(name)) for name, field in fields.items())
        return [period for period in periods if period is not None]

    def grid(self) -> Grid:
        return make_grid(self.t1, self.dt, [*self._periods(), self.plant.dt or self.dt], self.sample_period)

    def draw(self, key: PRNGKeyArray) -> Draw:
        return self.draw_from(randomness_from(key))

    def draw_from(self, random: Randomness) -> Draw:
        return self._as_made()._draw_from(random)

    def _draw_from(self, random: Randomness) -> Draw:
        stream = lambda name, field: random if _is_fixed(field) else random.stream(name)
        draw = lambda field, name, shape: sample(field, stream(name, field), name, shape)
        plant, overrides = self.plant, self.drawn_params
        if isinstance(overrides, AbstractDistribution):
            joint = _as_overrides(overrides.sample(random.stream("params"), "params", ()), plant) or {}
            constants = {name: _as_constant(value, f"params['{name}']") for name, value in joint.items()}
            overrides = self._uniform_ranges() | constants
        if overrides:
            drawn = {
                name: draw(field, f"params['{name}']", _shape_of_param(plant, name))
                for name, field in overrides.items()
                if not _varies(field)
            }
            plant = with_params(plant, plant.params | drawn)

        def start(field: Any, name: str, size: int) -> Array:
            x = draw(field, name, (size,))
            if plant.space is None:
                return x
            own = plant.space.origin if field is None else plant.projected(x[: plant.n_states])
            return x.at[: plant.n_states].set(own)

        fields = self._functions_of_time()
        return Draw(
            plant,
            start(self.x0, "x0", plant.n_states),
            start(self.x0_hat, "x0_hat", self.n_estimated),
            {name: realise(field, stream(name, field), self.slot(name)) for name, field in fields.items()},
        )


def _calls(fields: Any) -> list[Call]:
    """How a draw calls the user's functions: with a key inside `Drawn`, and otherwise with `t`."""
    calls: list[Call] = []
    for node in jax.tree.leaves(fields, is_leaf=lambda node: callable(node) or isinstance(node, Drawn)):
        if isinstance(node, Drawn):
            key = jax.random.key(0, impl="threefry2x32")
            calls.append((operator.call, node.function, (key,)))
        else:
            calls.append((evaluate, node, (zero(),)))
    return calls


def _shape_of_param(plant: AbstractPlant, name: str) -> tuple[int, ...]:
    if callable(plant.params[name]) or isinstance(plant.params[name], dict):
        raise TypeError(
            f"The plant's params['{name}'] is not a number or an array, so a scenario cannot set it."
        )
    return jnp.asarray(plant.params[name]).shape


def _varies(field: Any) -> bool:
    return callable(field) or isinstance(field, AbstractDisturbance)


def _is_fixed(field: Any) -> bool:
    return not isinstance(field, AbstractDistribution | AbstractDisturbance)


def _as_constant(value: Any, name: str) -> Any:
    field = as_field(value, name)
    if _varies(field):
        raise TypeError(
            f"`{name}` does not vary in time. Give a value or a distribution, such as `Drawn(f)`."
        )
    return field


def _length(field: Any) -> int:
    if isinstance(field, Drawn):
        return int(np.prod(shape_of(lambda: evaluate(field.function, jax.random.key(0)))))
    return max((len(leaf) for leaf in jax.tree.leaves(field) if np.ndim(leaf) == 1), default=0)


def _as_overrides(params: Any, plant: AbstractPlant) -> Any:
    if (
        params is None
        or isinstance(params, AbstractDistribution)
        and not isinstance(params, Uniform | Normal | Ball)
    ):
        return params
    known = sorted(plant.params) if isinstance(plant.params, dict) else []
    if not isinstance(params, dict) or not params.keys() <= set(known):
        given = sorted(params) if isinstance(params, dict) else type(params).__name__
        raise ValueError(
            f"`params` must be a dict with keys among the plant's params {known}, but it is {given}."
        )
    if isinstance(plant, LinearPlant) and _varies(params.get("L")):
        raise TypeError(
            "`params['L']` says what is estimated, so it cannot vary in time. A `Plant`'s `L` can."
        )
    return {name: as_field(value, f"params['{name}']") for name, value in params.items()}


def _largest_norm(delta: Any, shape: tuple[int, int]) -> float:
    """A norm that Δ is known to reach. It is 0 when that cannot be told in advance."""
    delta = delta.distribution if isinstance(delta, Held) else delta
    if is_traced(delta):
        return 0.0

    def norm(value: Any) -> float:
        matrix = np.full(shape, value) if np.ndim(value) == 0 else np.reshape(value, shape)
        return float(np.linalg.norm(matrix, 2))

    if isinstance(delta, Ball):
        return norm(np.asarray(delta.center)) + float(np.asarray(delta.radius))
    if isinstance(delta, Along):
        return norm(np.asarray(delta.direction)) * float(np.abs([delta.size.lo, delta.size.hi]).max())
    corners = [delta.lo, delta.hi] if isinstance(delta, Uniform) else [delta] if eqx.is_array(delta) else []
    return max((norm(np.asarray(corner)) for corner in corners), default=0.0)
