"""Motion along a switch of the model, as when Coulomb friction sticks.

Where `f` jumps across a surface `s(x) = 0` and pushes back from both sides, a solver would cross it for ever.
Filippov's solution, from "Differential Equations with Discontinuous Righthand Sides", stays on it with a blend of
the two sides. Here the blend is the one that gives `ds/dt = −s / dt`, for the step `dt` in hand. That is not stiff,
and the error control shortens the step until `s` is negligible.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.extend.core import Literal, jaxprs_in_params
from jaxtyping import Array, Float

from .._algebra.dense import inverse
from .._model.abstract_plant import AbstractPlant, Input, State, Time
from .._model.matrices import evaluate
from .dependence import is_opened

MOST_SWITCHES, _SWEEPS = 16, 8
# A switch is on its upper side where `s` is positive, and `s` is its first operand minus its second, times this.
_ORIENTATIONS = {"sign": 1, "gt": 1, "ge": 1, "lt": -1, "le": -1}
# Taking the other side of a switch would run these where the model's author does not expect it.
_UNSAFE = {"while", "pure_callback"}
_AS_WRITTEN = -1


class Nearby(NamedTuple):
    """The switches that a step may reach, as they bear on each state."""

    jump: State
    """Of its rate."""
    distance: State
    """From the surfaces that will hold it. The blend covers that too slowly, so it counts as error."""


class Switches:
    """The signs and comparisons in `f` that depend on the state, near one point."""

    def __init__(self, plant: AbstractPlant, t: Time, x: State, u: Input) -> None:
        self._t, self._x = t, x if plant.bounds is None else plant.bounds.clip(x)
        self._jaxpr = jax.make_jaxpr(lambda t, x: evaluate(plant._as_made(plant.f), t, x, u, plant.params))(
            t, x
        )
        names, self.count = set(_primitives(self._jaxpr.jaxpr)), 0
        if names & _ORIENTATIONS.keys() and not names & _UNSAFE and not self._jaxpr.effects:
            count = len(jax.eval_shape(self._evaluate, t, x)[1])
            self.count = count if count <= MOST_SWITCHES else 0

    def _evaluate(self, t: Time, x: State, forced: Array | None = None) -> tuple[State, Array, Array]:
        """`f` with each switch `forced` to the side 0 or 1; each one's `s`; and the side that it is really on."""
        surfaces, sides = [jnp.zeros(0, x.dtype)], [jnp.zeros(0, x.dtype)]

        def switch(name: str, operands: list[Array], natural: Array) -> Array:
            s = _ORIENTATIONS[name] * (operands[0] if name == "sign" else jnp.subtract(*operands))
            start = sum(map(len, surfaces))
            surfaces.append(s.ravel().astype(x.dtype))
            sides.append(((natural + 1) / 2 if name == "sign" else natural).ravel().astype(x.dtype))
            if forced is None:
                return natural
            side = forced[start : start + s.size].reshape(s.shape)
            return jnp.where(
                side == _AS_WRITTEN, natural, (2 * side - 1 if name == "sign" else side).astype(natural.dtype)
            )

        def run(closed: Any, arguments: list[tuple[Array, bool]]) -> list[tuple[Array, bool]]:
            jaxpr = closed.jaxpr
            known = dict(zip(jaxpr.invars, arguments)) | {
                v: (c, False) for v, c in zip(jaxpr.constvars, closed.consts)
            }
            read = lambda var: (var.val, False) if isinstance(var, Literal) else known[var]
            for equation in jaxpr.eqns:
                pairs, primitive = [read(var) for var in equation.invars], equation.primitive
                operands, follows_state = [value for value, _ in pairs], any(follows for _, follows in pairs)
                if follows_state and primitive.name == "jit" and is_opened(equation):
                    known.update(zip(equation.outvars, run(equation.params["jaxpr"], pairs)))
                    continue
                results = primitive.bind(*operands, **primitive.get_bind_params(equation.params))
                if follows_state and primitive.name in _ORIENTATIONS and _is_real(equation):
                    results = switch(primitive.name, operands, results)
                results = results if primitive.multiple_results else [results]
                known.update((var, (result, follows_state)) for var, result in zip(equation.outvars, results))
            return [read(var) for var in jaxpr.outvars]

        rate = run(self._jaxpr, [(t, False), (x, True)])[0][0]
        return jnp.asarray(rate), jnp.concatenate(surfaces), jnp.concatenate(sides)

    def _jumps(self) -> Float[Array, "switches n"]:
        """By how much each switch changes `f` from its lower side to its upper. It is zero if a side is undefined."""

        def jump(chosen: Array) -> State:
            at = lambda side, chosen: self._evaluate(self._t, self._x, jnp.where(chosen, side, _AS_WRITTEN))[
                0
            ]
            # Forced only where that is known to be finite, so that no NaN reaches a gradient.
            chosen &= jnp.isfinite(at(1, chosen) - at(0, chosen)).all()
            return at(1, chosen) - at(0, chosen)

        return jax.vmap(jump)(jnp.eye(self.count, dtype=bool))

    def _motion(self, rate: State) -> tuple[Array, Array, Array, Array, Array]:
        """Each switch's `s`, its side and its jump; `ds/dt` at `rate`; and what each jump adds to that."""
        surfaces = lambda t, x: self._evaluate(t, x)[1]
        along = lambda d_t, d_x: jax.jvp(surfaces, (self._t, self._x), (jnp.full_like(self._t, d_t), d_x))[1]
        _, s, side = self._evaluate(self._t, self._x)
        jumps = self._jumps()
        return s, side, jumps, along(1, rate), jax.vmap(lambda jump: along(0, jump), out_axes=1)(jumps)

    def sliding(self, rate: State, dt: Time) -> State:
        """`rate`, which is `f` plus whatever else acts on the state, with the switches that hold it blended."""
        s, side, jumps, drift, response = self._motion(rate)
        usable = (jnp.diag(response) < 0) & jnp.isfinite(drift + s)
        response = jnp.where(usable[:, None] & usable[None, :], response, -jnp.eye(self.count))
        drift, s = jnp.where(usable, drift, 0), jnp.where(usable, s, 0)
        return rate + _blend(response, drift, s, side, dt) @ jumps

    def nearby(self, rate: State, dt: Time) -> Nearby:
        s, _, jumps, drift, response = self._motion(rate)
        # The blend sets in one step before the surface, and so may within a step that starts two before.
        is_near = (jnp.abs(s) <= 2 * dt * jnp.abs(drift)) & jnp.isfinite(drift)
        attracts = is_near & (s * drift < 0) & (-jnp.diag(response) >= jnp.abs(drift))
        distances = jnp.where(attracts, jnp.abs(s / jnp.diag(response)), 0)
        return Nearby(is_near.astype(s.dtype) @ jnp.abs(jumps), distances @ jnp.abs(jumps))


def _blend(response: Array, drift: Array, s: Array, side: Array, dt: Time) -> Float[Array, " switches"]:
    """How far each switch moves from its `side`, so that `ds/dt = drift + response @ blend` is nearest `−s / dt`."""
    excess, own, count = drift + s / dt, jnp.diag(response), len(s)

    def sweep(blend: Array, _: None) -> tuple[Array, None]:
        for k in range(count):
            wanted = blend[k] - (excess[k] + response[k] @ blend) / own[k]
            blend = blend.at[k].set(jnp.clip(wanted, -side[k], 1 - side[k]))
        return blend, None

    # Projected Gauss–Seidel finds which switches hold, and a linear solve then gives their blend exactly.
    blend = lax.stop_gradient(lax.scan(sweep, jnp.zeros_like(s), None, _SWEEPS if count > 1 else 1)[0])
    beyond = drift + response @ blend + own * (1 - 2 * side - blend)
    passes_through = s * beyond < 0
    holds = (blend > -side) & (blend < 1 - side) & ~passes_through
    blend = jnp.where(passes_through, 0, blend)
    # Two switches on one surface make the equations singular.
    ridge = (count > 1) * jnp.finfo(s.dtype).eps ** 0.7
    coupling = jnp.where(holds[:, None] & holds[None, :], response / own[:, None], jnp.eye(count))
    residual = jnp.where(holds, (excess + response @ blend) / own, 0)
    blend = blend - inverse(coupling + ridge * jnp.eye(count)) @ residual
    return jnp.where(blend < -side, -side, jnp.where(blend > 1 - side, 1 - side, blend))


def _is_real(equation: Any) -> bool:
    return jnp.issubdtype(equation.invars[0].aval.dtype, jnp.floating)


def _primitives(jaxpr: Any) -> Iterator[str]:
    for equation in jaxpr.eqns:
        yield equation.primitive.name
        for inner in jaxprs_in_params(equation.params):
            yield from _primitives(inner)
