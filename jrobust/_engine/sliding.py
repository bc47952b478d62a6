"""Motion along a switch of the model, as when Coulomb friction sticks.

Where `f` jumps across a surface `s = 0` and pushes back from both sides, a solver would cross it for ever.
Filippov's solution, from "Differential Equations with Discontinuous Righthand Sides", stays on it with the blend
`(1 − λ) f_below + λ f_above` that gives `ds/dt = 0`, for as long as λ lies between 0 and 1.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from .._model.abstract_plant import State, Time
from .modes import AbstractSurfaces, Crossed, Guards, Modes, cancelling, guards_where
from .switches import ABOVE, BELOW, ON, Sides, Switches

_SWEEPS = 8
# A state that is this many roundings from a surface has left it.
_CLEARLY = 4

Each = Float[Array, " jumping"]
Response = Float[Array, "jumping jumping"]
"""What each switch's jump adds to each `ds/dt`."""
Model = Callable[[Time, State, Sides | None], tuple[State, Array]]
"""`f` on the given sides, and each switch's `s`."""


class Sliding(AbstractSurfaces):
    def __init__(
        self, switches: Switches, model: Model, t: Time, x: State, blur: tuple[Time, State], rtol: Array
    ) -> None:
        """`blur` is how much of `t` and of `x` is mere rounding."""
        self._model = model
        self._t = t
        self._x = x
        self._blur = blur
        self._rtol = rtol
        self._count = switches.count
        self._jumping = np.array(switches.jumping, np.int32)

    def _geometry(self, sides: Sides | None) -> tuple[Array, Array, Float[Array, "switches n"]]:
        """`s`, and its derivatives in `t` and `x`."""
        surfaces = lambda t, x: (self._model(t, x, sides)[1],) * 2
        (by_time, by_state), s = jax.jacfwd(surfaces, (0, 1), has_aux=True)(self._t, self._x)
        return s, *(jnp.where(jnp.isfinite(slopes), slopes, 0) for slopes in (by_time, by_state))  # pyright: ignore

    def _slack(self, by_time: Array, by_state: Array) -> Array:
        return jnp.abs(by_time) * self._blur[0] + jnp.abs(by_state) @ self._blur[1]

    def _jumps(self, sides: Sides) -> tuple[Float[Array, "jumping n"], Float[Array, "jumping n"]]:
        """How `f` changes as each switch goes from its side to below, and from below to above."""
        f = lambda sides: self._model(self._t, self._x, sides)[0]
        chosen = np.eye(self._count, dtype=bool)[self._jumping]
        changed = jnp.stack([jnp.where(chosen, side, sides) for side in (BELOW, ABOVE)])
        below, above = jax.vmap(jax.vmap(f))(changed)
        return below - f(sides)[None], above - below

    def _spread(self, values: Array, others: Array) -> Array:
        """Those of the jumping switches, among `others` for all."""
        return others.at[self._jumping].set(values)

    def natural(self) -> tuple[Modes, Bool[Array, " switches"]]:
        s, by_time, by_state = self._geometry(None)
        side = jnp.where(s > 0, ABOVE, jnp.where(s < 0, BELOW, ON)).astype(s.dtype)
        return Modes(side, jnp.zeros(self._count, bool)), jnp.abs(s) <= self._slack(by_time, by_state)

    def motion(self, modes: Modes, rate: State) -> tuple[State, Guards]:
        s, by_time, by_state = self._geometry(modes.side)
        blend = jnp.zeros_like(s)
        if len(self._jumping):
            held = modes.held[self._jumping]

            def slide() -> tuple[State, Each]:
                to_below, jumps = (jnp.where(held[:, None], each, 0) for each in self._jumps(modes.side))
                midway = (to_below + jumps / 2).sum(0)
                normals = by_state[self._jumping]
                response = normals @ jumps.T
                excess = _solve(response, by_time[self._jumping] + normals @ (rate + midway), held)
                return cancelling(rate, midway - excess @ jumps), jnp.where(
                    jnp.diag(response) < 0, ON - excess, -1
                )

            rate, shares = lax.cond(held.any(), slide, lambda: (rate, blend[self._jumping]))
            blend = self._spread(shares, blend)
        both_ways = lambda value: jnp.stack([value, -value], 1)
        held = modes.held[:, None]
        slack = self._slack(by_time, by_state)[:, None]
        guards = guards_where(
            jnp.stack([modes.side >= ON, modes.side <= ON], 1),
            value=jnp.where(held, jnp.stack([blend, 1 - blend], 1), both_ways(s)),
            slope=jnp.where(held, 0, both_ways(by_time + by_state @ rate)),
            slack=jnp.where(held, self._rtol, slack),
        )
        return rate, guards._replace(is_off=held & (both_ways(s) < -_CLEARLY * slack))

    def settled(
        self, modes: Modes, guards: Guards, near: Bool[Array, " switches"], crossed: Crossed
    ) -> Modes:
        drift = jnp.where(modes.side >= ON, guards.slope[:, 0], -guards.slope[:, 1])
        # One that is being passed starts on the side that it comes from, so that derivatives see the crossing.
        side = jnp.where(near & (drift != 0), jnp.where(drift < 0, ABOVE, BELOW), modes.side)
        side = jnp.where(crossed[:, 0], BELOW, jnp.where(crossed[:, 1], ABOVE, side)).astype(drift.dtype)
        if not len(self._jumping):
            return Modes(side, modes.held)

        to_below, jumps = self._jumps(modes.side)
        normals = self._geometry(modes.side)[2][self._jumping]
        response = normals @ jumps.T
        own = jnp.diag(response)
        near, was_held, crossed = (each[self._jumping] for each in (near, modes.held, crossed))
        arrives = crossed.any(1) & ~was_held
        may_hold = near & ~was_held & (own < 0)
        # Those that hold already stay among the unknowns, since the arrival of another may knock them loose.
        stays = was_held & ~crossed.any(1) & (own < 0)
        own = jnp.where(own < 0, own, -1)
        blend = -jnp.sum(normals * to_below, 1) / own
        blend = jnp.where(was_held, guards.value[self._jumping, 0], blend)
        wanted = _complementary(response, drift[self._jumping], blend, may_hold | stays)

        falls = wanted < -self._rtol / 2
        rises = wanted > 1 + self._rtol / 2
        passes = jnp.where(arrives, jnp.where(crossed[:, 0], falls, rises), falls | rises)
        held = self._spread((may_hold | stays) & ~passes, modes.held)
        coming = jnp.where(falls, ABOVE, BELOW)
        sides = jnp.where(stays, 1 - coming, jnp.where(may_hold & ~arrives, coming, side[self._jumping]))
        return Modes(jnp.where(held, ON, self._spread(sides.astype(side.dtype), side)), held)

    def projected(self, modes: Modes, x: State, longest: Time) -> State:
        if not len(self._jumping):
            return x
        held = modes.held[self._jumping]

        def project() -> State:
            s, by_time, by_state = self._geometry(modes.side)
            jumps = jnp.where(held[:, None], self._jumps(modes.side)[1], 0)
            response = by_state[self._jumping] @ jumps.T
            s, slack = s[self._jumping], self._slack(by_time, by_state)[self._jumping]
            is_near = jnp.abs(s) <= _CLEARLY * slack - longest * jnp.diag(response)
            return cancelling(x, -_solve(response, s, held & is_near) @ jumps)

        return lax.cond(held.any(), project, lambda: x)


def _solve(response: Response, wanted: Each, held: Bool[Array, " jumping"]) -> Each:
    """`response @ result = wanted` among those `held`. One that repeats the surface of another gets zero."""
    index = jnp.arange(len(held))
    least = jnp.finfo(wanted.dtype).eps ** 0.7

    def eliminate(table: Array, k: Array) -> tuple[Array, None]:
        counts = held[k] & (table[k, k] < least * jnp.minimum(response[k, k], 0))
        row = jnp.where(counts, table[k] / jnp.where(counts, table[k, k], 1), 0)
        return jnp.where((index == k)[:, None], row[None], table - jnp.outer(table[:, k], row)), None

    return lax.scan(eliminate, jnp.column_stack([response, wanted]), index)[0][:, -1]


def _complementary(response: Response, drift: Each, blend: Each, is_free: Bool[Array, " jumping"]) -> Each:
    """The λ that each free switch needs for `ds/dt = 0`, while the others do the same as far as 0 and 1 allow.

    `drift` is `ds/dt` at `blend`. This is projected Gauss–Seidel.
    """
    own = jnp.where(is_free, jnp.diag(response), -1)
    response = jnp.where(is_free[None, :], response, 0)
    wanted = lambda now: now - (drift + response @ jnp.where(is_free, now - blend, 0)) / own

    def relax(now: Each, k: Array) -> tuple[Each, None]:
        return jnp.where(np.arange(len(now)) == k, jnp.clip(wanted(now), 0, 1), now), None

    order = jnp.tile(jnp.arange(len(blend)), _SWEEPS)
    return wanted(lax.scan(relax, blend, order)[0] if len(blend) > 1 else blend)
