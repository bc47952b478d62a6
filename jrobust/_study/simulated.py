"""A draw of a scenario as intervals for the driver: the true plant feeds the filter."""

import functools
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from .._engine.driver import AbstractIntervals
from .._engine.filter import AbstractFilter, Measurement
from .._engine.filtering import AbstractDrivenSystem, AbstractInterval, Filtering, Forcing, SampleUse
from .._engine.recorded import report_estimate
from .._engine.state import Joint, Progress
from .._engine.system import Plants
from .._model.abstract_plant import AbstractPlant, Input, Output, State, Time
from .draw import SIGNALS, Draw
from .grid import Grid
from .paths import FunctionPath, without_tables

Signals = dict[str, Array]
Integrands = Callable[[AbstractFilter, Time, State, State, Signals], Float[Array, " k"]]
"""Further quantities to integrate, from `(filter, t, x, x̂, signals)`."""


class SimulatedInterval(AbstractInterval):
    t0: Time
    t1: Time
    draw: Draw
    held: dict[str, Any]
    held_next: dict[str, Any]
    sampled: Bool[Array, ""]
    integrands: Integrands | None
    sample_period: float | None = eqx.field(static=True)

    @property
    def _margin(self) -> Time:
        return 4 * jnp.finfo(self.t1.dtype).eps * self.t1

    def signals_within(self, t: Time) -> Signals:
        # Staying a hair inside keeps a function that jumps at either end from leaking in.
        t = jnp.clip(t, self.t0 + self._margin, self.t1 - self._margin)
        return {name: path.at(t, self.held[name]) for name, path in self.draw.paths.items()}

    def signals_from_end(self) -> Signals:
        t = self.t1 + self._margin
        return {name: path.at(t, self.held_next[name]) for name, path in self.draw.paths.items()}

    def plant_equations(self, t: Time, x: State, signals: Signals) -> tuple[State, Output]:
        return self.draw.plant_at(signals).equations(t, x, *(signals[name] for name in SIGNALS))

    @property
    def functions_of_time(self) -> dict[str, Callable[[Time], Any]]:
        is_function = lambda node: isinstance(node, FunctionPath)
        paths = filter(is_function, jax.tree.leaves(self.draw.paths, is_leaf=is_function))
        return {path.name: functools.partial(path.at, held=None) for path in paths}

    def true_plant(self, elapsed: Time | None = None) -> AbstractPlant:
        if elapsed is None or not self.draw.varying:
            return self.draw.plant
        return self.draw.plant_at(self.signals_within(self.t0 + elapsed))

    def input_at(self, elapsed: Time) -> Input:
        return self.signals_within(self.t0 + elapsed)["u"]

    def during(self, filter: AbstractFilter, elapsed: Time, y: Joint) -> Forcing:
        t = self.t0 + elapsed
        signals = self.signals_within(t)
        dx, measured = self.plant_equations(t, y.truth, signals)
        x_hat = filter.estimate_in(y.own)
        integrands = jnp.sum(filter.error(t, self.draw.plant, y.truth, x_hat) ** 2)[None]
        if self.integrands is not None:
            integrands = jnp.concatenate([integrands, self.integrands(filter, t, y.truth, x_hat, signals)])
        measurement = None if self.sample_period else Measurement(measured, jnp.ones(len(measured), bool))
        return Forcing(signals["u"], measurement, dx, integrands)

    def at_end(self, y: Joint) -> tuple[Input, Measurement | None]:
        signals = self.signals_from_end()
        if self.sample_period is None:
            return signals["u"], None
        if self.draw.plant.dt is None:
            # The part D w of a sample is the noise that has just driven the state.
            signals |= {"w": self.signals_within(self.t1)["w"]}
        measured = self.plant_equations(self.t1, y.truth, signals)[1]
        present = jnp.broadcast_to(self.sampled, measured.shape)
        return signals["u"], Measurement(measured, present, jnp.asarray(self.sample_period, measured.dtype))


class _PlantAlone(AbstractDrivenSystem):
    interval: SimulatedInterval

    @property
    def models(self) -> Plants:
        return ()

    def flow(self, elapsed: Time, y: Joint) -> Joint:
        t = self.t0 + elapsed
        dx = self.interval.plant_equations(t, y.truth, self.interval.signals_within(t))[0]
        return y._replace(truth=dx, gain=jnp.zeros(()))


class SimulatedIntervals(AbstractIntervals):
    filter: AbstractFilter | None
    """None to run the plant alone."""
    rows: Any
    draw: Draw
    integrands: Integrands | None
    sample_period: float | None = eqx.field(static=True)
    save: bool = eqx.field(static=True)

    def __init__(
        self,
        filter: AbstractFilter | None,
        draw: Draw,
        grid: Grid,
        sample_period: float | None,
        save: bool,
        integrands: Integrands | None = None,
    ) -> None:
        stored = {name: path for name, path in draw.paths.items() if path.is_stored}
        tables = [
            {name: jax.vmap(path.hold)(jnp.asarray(ts)) for name, path in stored.items()}
            for ts in (grid.inside, grid.after)
        ]
        self.rows = grid._replace(saved=None), *tables  # pyright: ignore[reportArgumentType]
        self.filter = filter
        # Reverse mode would add up a gradient of a whole table at every step, though the rows now hold all of it.
        self.draw = draw._replace(paths=without_tables(draw.paths))
        self.integrands = integrands
        self.sample_period = sample_period
        self.save = save

    def system(self, row: Any) -> AbstractDrivenSystem:
        interval = self.interval(row)
        return _PlantAlone(interval) if self.filter is None else Filtering(interval, self.filter)

    def interval(self, row: Any) -> SimulatedInterval:
        times, table, table_next = row
        held, held_next = (
            {name: stored[name] if name in stored else path.hold(t) for name, path in self.draw.paths.items()}
            for t, stored in ((times.inside, table), (times.after, table_next))
        )
        return SimulatedInterval(
            times.t0, times.t1, self.draw, held, held_next, times.sampled, self.integrands, self.sample_period
        )

    def report(self, system: AbstractDrivenSystem, progress: Progress, jumped: SampleUse | None) -> Any:
        if not self.save:
            return None
        interval = system.interval
        assert isinstance(interval, SimulatedInterval)
        y, t = progress.y, interval.t1
        signals = interval.signals_from_end()
        sample = interval.at_end(y)[1]
        measured = interval.plant_equations(t, y.truth, signals)[1]
        truth = {
            "x": y.truth,
            "y": measured if sample is None else jnp.where(sample.present, sample.y, jnp.nan),
            "y_before": interval.plant_equations(t, y.truth, interval.signals_within(t))[1],
            "u_inside": interval.input_at(system.span / 2),
            "integrals": y.integrals,
        }
        estimate = None
        if isinstance(system, Filtering):
            truth["error"] = system.filter.error(
                t, self.draw.plant, y.truth, system.filter.estimate_in(y.own)
            )
            estimate = report_estimate(system, progress, jumped)
        truth = {name: jnp.where(progress.is_healthy, value, jnp.nan) for name, value in truth.items()}
        return truth | signals, estimate
