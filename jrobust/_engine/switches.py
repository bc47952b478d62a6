"""Find the switches in a plant's `f`, and evaluate it with each held on a chosen side.

A switch is a surface `s(t, x) = 0` across which `f` jumps, as at a sign or a comparison, or has a kink, as at `abs`,
`maximum` and `minimum`. Operations that test the same `s` share one switch.
"""

from collections.abc import Hashable, Iterator
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import Literal, jaxprs_in_params
from jaxtyping import Array, Float

from .._model.abstract_plant import AbstractPlant, Input, State, Time
from .._model.matrices import evaluate
from .dependence import is_opened, may_switch

MOST_SWITCHES = 16
BELOW, ON, ABOVE = 0.0, 0.5, 1.0
"""The sides of a switch. On the surface, each operation does what it does at `s = 0`."""
_AS_WRITTEN = -1.0
Sides = Float[Array, " switches"]

# What each operation gives on a side of `s = a − b`.
_JUMPS = {
    "sign": lambda side, a, b: 2 * side - 1,
    "gt": lambda side, a, b: side > ON,
    "ge": lambda side, a, b: side >= ON,
    "lt": lambda side, a, b: side < ON,
    "le": lambda side, a, b: side <= ON,
}
_KINKS = {
    "abs": lambda side, a, b: jnp.where(side >= ON, a, -a),
    "max": lambda side, a, b: jnp.where(side == ON, (a + b) / 2, jnp.where(side > ON, a, b)),
    "min": lambda side, a, b: jnp.where(side == ON, (a + b) / 2, jnp.where(side > ON, b, a)),
}
# Taking the other side of a switch would run these where the model's author does not expect it.
_UNSAFE = {"while", "pure_callback"}
# And it may take these out of their domain.
_PARTIAL = {"sqrt", "rsqrt", "log", "log1p", "pow", "asin", "acos", "acosh", "atanh"}
_KEEP_A_CONSTANT = {"broadcast_in_dim", "convert_element_type"}


class _Value(NamedTuple):
    array: Any
    name: Hashable
    """Equal for values that are computed in the same way."""
    follows_state: bool = False


class _Reading:
    """One evaluation of a jaxpr, which notes each switch that it meets and puts it on its side, if any is given."""

    def __init__(self, operations: dict[str, Any], sides: Sides | None) -> None:
        self._operations = operations
        self._sides = sides
        self._names: dict[Hashable, int] = {}
        self._places: dict[Hashable, slice] = {}
        self.surfaces: list[Array] = []
        self.jumping: set[int] = set()

    def run(self, closed: Any, arguments: list[_Value]) -> list[_Value]:
        jaxpr = closed.jaxpr
        known = dict(zip(jaxpr.invars, arguments))
        known |= {var: _Value(value, object()) for var, value in zip(jaxpr.constvars, closed.consts)}
        read = lambda var: _Value(var.val, _name_of(var.val)) if isinstance(var, Literal) else known[var]
        for equation in jaxpr.eqns:
            known.update(zip(equation.outvars, self._results(equation, [read(v) for v in equation.invars])))
        return [read(var) for var in jaxpr.outvars]

    def _results(self, equation: Any, operands: list[_Value]) -> list[_Value]:
        primitive = equation.primitive
        follows_state = any(operand.follows_state for operand in operands)
        if follows_state and primitive.name == "jit" and is_opened(equation):
            return self.run(equation.params["jaxpr"], operands)
        results = primitive.bind(
            *(each.array for each in operands), **primitive.get_bind_params(equation.params)
        )
        if follows_state and primitive.name in self._operations and _is_real(equation):
            results = self._switch(primitive.name, operands, results)
        if primitive.name in _KEEP_A_CONSTANT and isinstance(operands[0].name, float):
            return [_Value(results, operands[0].name)]
        has_inner = any(True for _ in jaxprs_in_params(equation.params))
        recipe = primitive, object() if has_inner else str(equation.params), *(each.name for each in operands)
        number = self._names.setdefault(recipe, len(self._names))
        results = results if primitive.multiple_results else [results]
        return [_Value(result, (number, i), follows_state) for i, result in enumerate(results)]

    def _switch(self, operation: str, operands: list[_Value], as_written: Array) -> Array:
        a, b = operands if len(operands) == 2 else (operands[0], _Value(0.0, 0.0))
        is_reversed = (b.name, a.name, as_written.shape) in self._places
        pair = *((b.name, a.name) if is_reversed else (a.name, b.name)), as_written.shape
        if pair not in self._places:
            start = sum(map(len, self.surfaces))
            self._places[pair] = slice(start, start + as_written.size)
            self.surfaces.append(jnp.subtract(a.array, b.array).ravel())
        place = self._places[pair]
        if operation in _JUMPS:
            self.jumping.update(range(place.start, place.stop))
        if self._sides is None:
            return as_written
        side = self._sides[place].reshape(as_written.shape)
        forced = self._operations[operation](1 - side if is_reversed else side, a.array, b.array)
        return jnp.where(side == _AS_WRITTEN, as_written, forced.astype(as_written.dtype))


class Switches(eqx.Module):
    """Those of one plant's `f`."""

    count: int = eqx.field(static=True)
    jumping: tuple[int, ...] = eqx.field(static=True)
    """The positions of those across which `f` may jump."""
    has_kinks: bool = eqx.field(static=True)
    may_be_undefined: bool = eqx.field(static=True)
    """Whether one side's formula may fail beyond the surface."""

    def evaluate(
        self, f: Any, point: tuple[Time, State, Input, Any], sides: Sides | None
    ) -> tuple[State, Array]:
        """`f(*point)` on the given `sides`, or as written, and each switch's `s`."""
        if sides is not None and self.may_be_undefined:
            # Tried apart from the real evaluation, so that no NaN reaches a gradient.
            trial = _read(f, point, self.has_kinks, sides)[0]
            sides = jnp.where(jnp.isfinite(lax.stop_gradient(trial)).all(), sides, _AS_WRITTEN)
        rate, reading = _read(f, point, self.has_kinks, sides)
        return rate, jnp.concatenate(reading.surfaces).astype(rate.dtype)


class OnSides(eqx.Module):
    """A plant's `f`, held on `sides` at the state `anchor`. A filter that probes other states finds it as written."""

    f: Any
    switches: Switches
    anchor: State
    """NaN where the state is on a bound, since the model may then be called a hair inside."""
    sides: Sides

    def __call__(self, t: Time, x: State, u: Input, params: Any) -> State:
        sides = jnp.where(jnp.all((x == self.anchor) | jnp.isnan(self.anchor)), self.sides, _AS_WRITTEN)
        return self.switches.evaluate(self.f, (t, x, u, params), sides)[0]


def find_switches(plant: AbstractPlant) -> Switches | None:
    """None if it has none that can be followed. Where there are too many, the kinks are the first to be left out."""
    if not may_switch(plant):
        return None
    f = plant._as_made(plant.f)
    point = *plant.origin(), plant.params
    jaxpr = _traced(f, point)
    names = set(_primitives(jaxpr.jaxpr))
    if names & _UNSAFE or jaxpr.effects or not names & (_JUMPS | _KINKS).keys():
        return None
    for has_kinks in (True, False):
        readings = []
        jax.eval_shape(lambda: readings.append(_read(f, point, has_kinks, None)[1]))  # noqa: B023
        count = sum(map(len, readings[0].surfaces))
        if 0 < count <= MOST_SWITCHES:
            return Switches(count, tuple(sorted(readings[0].jumping)), has_kinks, bool(names & _PARTIAL))
    return None


def _traced(f: Any, point: tuple[Time, State, Input, Any]) -> Any:
    """With `t`, `x` and `u` as its arguments, so that it is the same whether they are traced or not."""
    return jax.make_jaxpr(lambda t, x, u: evaluate(f, t, x, u, point[3]))(*point[:3])


def _read(f: Any, point: Any, has_kinks: bool, sides: Sides | None) -> tuple[State, _Reading]:
    reading = _Reading(_JUMPS | _KINKS if has_kinks else _JUMPS, sides)
    arguments = [_Value(point[0], "t"), _Value(point[1], "x", True), _Value(point[2], "u")]
    return jnp.asarray(reading.run(_traced(f, point), arguments)[0].array), reading


def _name_of(literal: Any) -> Hashable:
    return float(literal) if np.shape(literal) == () and np.isrealobj(literal) else object()


def _is_real(equation: Any) -> bool:
    return jnp.issubdtype(equation.invars[0].aval.dtype, jnp.floating)


def _primitives(jaxpr: Any) -> Iterator[str]:
    for equation in jaxpr.eqns:
        yield equation.primitive.name
        for inner in jaxprs_in_params(equation.params):
            yield from _primitives(inner)
