"""Name what was not finite when a run stopped: f, h, or an entry of a Jacobian."""

from collections.abc import Iterator
from typing import Any, TypeVar

import equinox as eqx
import jax
import numpy as np

from .._model.abstract_plant import AbstractPlant, Input, State, Time
from .._results import RESULTS, is_traced, raise_on_failure
from .solution import Estimate, Stop

T = TypeVar("T")
# The run stops just short of the trouble, so look ahead by these shares of its interval as well.
_AHEAD = (0, 1e-12, 1e-9, 1e-6, 1e-3)
_OF_VALUE = "Keep the state where the model is defined with the plant's `bounds`, or define it there too."
_OF_SLOPE = (
    "Start the estimate a little away from that point, round off the corner, as in `jnp.sqrt(x @ x + 1e-12)`, or "
    "give the plant `bounds` if it is the edge of a state's range."
)


def without_stops(tree: T) -> T:
    is_stop = lambda node: isinstance(node, Stop)
    return jax.tree.map(lambda node: None if is_stop(node) else node, tree, is_leaf=is_stop)


def raise_if_failed(value: T, estimate: Estimate, filter: Any, true_plant: AbstractPlant | None = None) -> T:
    """As `raise_on_failure`, with the culprit if there is one. `estimate` still has its stop."""
    stop, detail = estimate._stop, ""
    if stop is not None and not is_traced(estimate, filter) and estimate.result == RESULTS.not_finite:
        detail = next(_findings(jax.device_get(stop), filter, true_plant), "")
    return raise_on_failure(value, estimate.result, estimate.t_fail, filter, detail)


def _findings(stop: Stop, filter: Any, true_plant: AbstractPlant | None) -> Iterator[str]:
    plants = true_plant, *getattr(filter, "belief_plants", ())
    suspects = [
        ("the estimate" if i else "the true state", plant, x, rate, i > 0)
        for i, (plant, x, rate) in enumerate(zip(plants, stop.states, stop.rates))
    ]
    for share in _AHEAD:
        for who, plant, x, rate, slopes in suspects:
            delay = share * stop.span
            if (
                plant is None
                or not np.isfinite(x := x + delay * np.nan_to_num(rate, posinf=0, neginf=0)).all()
            ):
                continue
            values = ", ".join(f"{name} = {value:.6g}" for name, value in zip(plant.state_names, x))
            for what, remedy in _not_finite(plant, stop.t + delay, x[: plant.n_states], stop.u, slopes):
                yield f"{what} at {who}, {values}. {remedy}"


def _not_finite(plant: AbstractPlant, t: Time, x: State, u: Input, slopes: bool) -> Iterator[tuple[str, str]]:
    (f, h), (A, C), state_names = *jax.device_get(_values_and_slopes(plant, t, x, u)), plant.state_names
    labels = {"f": state_names, "h": plant.output_names}
    for name, value in (("f", f), ("h", h)):
        for i in np.flatnonzero(~np.isfinite(value)):
            yield f"{name}[{i}], for {labels[name][i]}, is {value[i]}", _OF_VALUE
    for name, jacobian in (("f", A), ("h", C)) if slopes else ():
        # An infinite entry turns the zeros beside it into NaN, so it comes first.
        for i, j in (*np.argwhere(np.isinf(jacobian)), *np.argwhere(np.isnan(jacobian))):
            entry = f"d {name}[{i}] / d {state_names[j]}"
            yield (
                f"The Jacobian of {name} is not finite: its entry [{i}, {j}], {entry}, is {jacobian[i, j]}",
                _OF_SLOPE,
            )


@eqx.filter_jit
def _values_and_slopes(plant: AbstractPlant, t: Time, x: State, u: Input) -> Any:
    both = lambda x: (plant.f_at(t, x, u), plant.h_at(t, x, u))
    return both(x), jax.jacfwd(both)(x)
