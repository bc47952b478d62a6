"""A system with switches or bounds, as a smooth one in each of its modes."""

from collections.abc import Iterator
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from .._model.abstract_plant import AbstractPlant, State, Time
from .error_norm import rounding_of_states
from .modes import AbstractSurfaces, Crossed, Guards, Modes
from .resting import Resting
from .sliding import Sliding
from .state import Joint
from .switches import OnSides, Sides, Switches, find_switches
from .system import AbstractSystem
from .trees import frozen

# Times that differ by this many roundings are on the same side of any jump of a signal.
_ROUNDINGS_OF_TIME = 8


class Hybrid(eqx.Module):
    """The modes of all surfaces are in one row: the switches of each state, and then the bounds of each."""

    system: AbstractSystem
    switches: dict[int, Switches]
    """By position in `Joint.states`."""
    rtol: Float[Array, ""]

    @property
    def may_slide(self) -> bool:
        return any(switches.jumping for switches in self.switches.values())

    def _places(self) -> Iterator[tuple[int, slice]]:
        """For each group of surfaces, the position of its state, and its own in the row."""
        counts = [(i, switches.count) for i, switches in self.switches.items()]
        counts += [(i, len(bounds)) for i, bounds in self.system.bounds.items()]
        start = 0
        for i, count in counts:
            yield i, slice(start, start + count)
            start += count

    def _groups(self, elapsed: Time, y: Joint) -> list[tuple[int, slice, AbstractSurfaces]]:
        system = self.system
        rtol, span = lax.stop_gradient((self.rtol, system.span))
        blurs = rounding_of_states(frozen(y), system.spaces, rtol)
        surfaces: list[AbstractSurfaces] = []
        for i, switches in self.switches.items():
            blur = 2 * hair(system.t0, span), blurs[i]
            surfaces.append(Sliding(switches, self._model(i, y), elapsed, y.states[i], blur, rtol))
        surfaces += [Resting(bounds, y.states[i], blurs[i], span) for i, bounds in system.bounds.items()]
        return [(i, place, group) for (i, place), group in zip(self._places(), surfaces)]

    def _model(self, i: int, y: Joint) -> Any:
        def model(elapsed: Time, x: State, sides: Sides | None) -> tuple[State, Array]:
            plant = self.system.plants_at(elapsed)[i]
            assert plant is not None
            point = (
                self.system.t0 + elapsed,
                _inside(plant, x),
                self.system.input_at(elapsed, y),
                plant.params,
            )
            return self.switches[i].evaluate(plant._as_made(plant.f), point, sides)

        return model

    def _on_sides(self, y: Joint, modes: Modes) -> AbstractSystem:
        """The system, in which each plant keeps to its sides. So does the Jacobian that a filter takes of it."""
        changed = {}
        for (i, place), switches in zip(self._places(), self.switches.values()):
            plant = self.system.plants[i]
            assert plant is not None
            anchor = lax.stop_gradient(y.states[i])
            if plant.bounds is not None:
                lo, hi = plant.bounds.ends(len(anchor))
                anchor = jnp.where((lo < anchor) & (anchor < hi), anchor, jnp.nan)
            f = OnSides(plant._as_made(plant.f), switches, anchor, modes.side[place])
            changed[id(plant)] = eqx.tree_at(lambda plant: plant.f, plant, f)
        is_changed = lambda node: id(node) in changed
        return jax.tree.map(lambda node: changed.get(id(node), node), self.system, is_leaf=is_changed)

    def motion(self, elapsed: Time, y: Joint, modes: Modes) -> tuple[Joint, Guards]:
        flow = self._on_sides(y, modes).flow(elapsed, y)
        rates, guards = flow.states, []
        for i, place, group in self._groups(elapsed, y):
            rates[i], own = group.motion(_part(modes, place), rates[i])
            guards.append(own)
        return flow.with_states(rates), _joined(guards)

    def natural(self, elapsed: Time, y: Joint) -> tuple[Modes, Bool[Array, " surfaces"]]:
        return _joined([group.natural() for _, _, group in self._groups(elapsed, y)])

    def settled(
        self, elapsed: Time, y: Joint, modes: Modes, guards: Guards, near: Array, crossed: Crossed
    ) -> Modes:
        given = modes, guards, near, crossed
        return _joined([group.settled(*_part(given, place)) for _, place, group in self._groups(elapsed, y)])

    def projected(self, elapsed: Time, y: Joint, modes: Modes, longest: Time) -> Joint:
        states = y.states
        for i, place, group in self._groups(elapsed, y):
            states[i] = group.projected(_part(modes, place), states[i], longest)
        return y.with_states(states)


def as_hybrid(system: AbstractSystem, rtol: Float[Array, ""]) -> Hybrid | None:
    """None if it has neither switches nor bounds."""
    # Rebuilt, so that no two of its plants are the same object.
    system = jax.tree.map(lambda leaf: leaf, system)
    plants = enumerate(zip(system.plants, system.averages_model, strict=True))
    found = {i: find_switches(plant) for i, (plant, averages) in plants if plant is not None and not averages}
    switches = {i: each for i, each in found.items() if each is not None}
    return Hybrid(system, switches, rtol) if switches or system.bounds else None


def hair(t0: Time, span: Time) -> Time:
    return _ROUNDINGS_OF_TIME * jnp.finfo(span.dtype).eps * lax.stop_gradient(jnp.abs(t0) + span)


def _inside(plant: AbstractPlant, x: State) -> State:
    return x if plant.bounds is None else plant.bounds.clip(x)


def _part(tree: Any, place: slice) -> Any:
    return jax.tree.map(lambda rows: rows[place], tree)


def _joined(parts: list[Any]) -> Any:
    return jax.tree.map(lambda *rows: jnp.concatenate(rows), *parts)
