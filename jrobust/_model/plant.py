"""A nonlinear plant, written as plain JAX functions."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from .abstract_plant import AbstractPlant, Input, State, Time, as_names, as_positions, shape_of, zero
from .arguments import as_count, check_shape, with_array_leaves
from .bounds import check_indexing
from .discrete_time import as_step
from .matrices import Matrix, as_matrix, evaluate, matrix_at, matrix_call, takes_state
from .ranges import Ranges, as_ranges
from .sdc import check_sdc, sdc_calls
from .snapshot import take_snapshot
from .space import Space, as_space, space_arguments
from .state_bounds import StateBounds, as_bounds
from .uncertainty import NormBounded, uncertainty_calls


class Plant(AbstractPlant):
    """`dx/dt = f(t, x, u, params) + E1 Δ1 N + G w`, `y = h(t, x, u, params) + E2 Δ2 N + v`, `z = L x`.

    It keeps the values that its functions close over, such as globals, as they are now. To take up new ones, make
    it again or call `replace()`. That recompiles only if they differ.

    Args:
        f: The dynamics: dx/dt, or with `dt` the next state. Any
            JAX function or Equinox module that returns a vector of length `n_states`.
        h: The measurement, a vector even when there is one output.
        n_states: The length of `x`.
        n_inputs: The length of the known input `u`.
        dt: The step of a discrete-time plant. A filter's `Q` is then the covariance of one step. Samples lie on
            multiples of `dt` from the first, and may skip some.
        params: A pytree, usually a dict. Its floats can change without recompiling.
        ranges: Where entries of `params` may lie, as `{"mass": (lo, hi)}`. For an array parameter each end is
            a scalar or has its shape. A `Scenario` draws them, `augment` takes its priors from them, and
            the robust filters derive their uncertainty from them unless `uncertainty` is given.
        bounds: Limits on states, by name or position, as `{"level": (0, None)}`. Estimates and simulated states
            stay inside, and the model is not called outside.
        quaternions: Unit quaternions among the states, by name or position and scalar first, as
            `[("qw", "qx", "qy", "qz")]`. `P`, `P0`, errors and `L` have three coordinates in the place of each:
            the rotation vector `d` in `q ⊗ exp(d / 2)`. `G` and `E1` have a row for each of those, or for each state.
        manifolds: Other constrained states, as `{states: manifold}`. The manual says what a manifold needs.
        G: How the disturbance enters: a matrix, a function of `t`, or a function of `(t, x, u, params)`.
            The identity by default.
        L: What is to be estimated: a matrix or a function of `t`. The identity by default.
        uncertainty: What is wrong with the model, as a bound on a norm.
        sdc: `sdc(t, x, u, params)` returns the state-dependent coefficients `(A, C)` for the SDRE filters.
            It is checked against `f` and `h`. By default they use `AutomaticSDC`.
        state_names: Labels for tables, plots and file columns; `x1`, `x2`, ... by default.
        input_names: Likewise, `u1`, ...
        output_names: Likewise, `y1`, ...
        angle_states: States, by name or position, whose errors are wrapped to ±π.
        angle_outputs: Outputs whose residuals are wrapped to ±π.
    """

    f: Callable[..., Any]
    h: Callable[..., Any]
    params: Any
    ranges: Ranges | None
    G: Matrix | None
    L: Matrix | None
    uncertainty: NormBounded | None
    sdc: Callable[..., Any] | None
    dt: float | None = eqx.field(static=True)
    space: Space | None = eqx.field(static=True)
    bounds: StateBounds | None = eqx.field(static=True)
    state_names: tuple[str, ...] = eqx.field(static=True)
    input_names: tuple[str, ...] = eqx.field(static=True)
    output_names: tuple[str, ...] = eqx.field(static=True)
    angle_states: tuple[int, ...] = eqx.field(static=True)
    angle_outputs: tuple[int, ...] = eqx.field(static=True)

    def __init__(
        self,
        f: Callable[..., Any],
        h: Callable[..., Any],
        n_states: int,
        *,
        n_inputs: int = 0,
        dt: float | None = None,
        params: Any = None,
        ranges: Mapping[str, Any] | None = None,
        bounds: Mapping[Any, Any] | None = None,
        quaternions: Sequence[Sequence[str | int]] = (),
        manifolds: Mapping[Any, Any] | None = None,
        G: Any = None,
        L: Any = None,
        uncertainty: NormBounded | None = None,
        sdc: Callable[..., Any] | None = None,
        state_names: Sequence[str] | None = None,
        input_names: Sequence[str] | None = None,
        output_names: Sequence[str] | None = None,
        angle_states: Sequence[str | int] = (),
        angle_outputs: Sequence[str | int] = (),
    ) -> None:
        n = as_count(n_states, "n_states")
        self.state_names = as_names(state_names, "state_names", "x", n)
        self.input_names = as_names(input_names, "input_names", "u", as_count(n_inputs, "n_inputs", 0))
        self.bounds = as_bounds(bounds, lambda state: as_positions([state], "bounds", self.state_names)[0])
        self.dt = as_step(dt)
        positions_of = lambda states, argument: as_positions(states, argument, self.state_names)
        self.space = as_space(n, quaternions, manifolds, positions_of)
        self.f, self.h = f, h
        self.ranges, self.params = as_ranges(ranges, with_array_leaves(params))
        self.G = as_matrix(G, "G")
        self.L = as_matrix(L, "L")
        self.uncertainty = uncertainty
        self.sdc = sdc

        point = *self.origin(), self.params
        self._snapshot = take_snapshot(
            [
                *((evaluate, function, point) for function in (f, h)),
                *(matrix_call(matrix, *point) for matrix in (self.G, self.L)),
                *uncertainty_calls(uncertainty, *point),
                *sdc_calls(sdc, *point),
            ]
        )
        check_shape(check_indexing(self._as_made(f), "f", *point), "f(t, x, u, params)", (n,))
        h_shape = check_indexing(self._as_made(h), "h", *point)
        check_shape(h_shape, "h(t, x, u, params)", (None,))
        self.output_names = as_names(output_names, "output_names", "y", h_shape[0])
        self.angle_states = as_positions(angle_states, "angle_states", self.state_names)
        self.angle_outputs = as_positions(angle_outputs, "angle_outputs", self.output_names)

    def __check_init__(self) -> None:
        self._check_matrix(self.G, "G", self.n_errors, self.n_states)
        if self.space is not None and not {*self.angle_states, *(self.bounds or ())} <= set(self.space.plain):
            raise ValueError(
                "An entry of a quaternion or a manifold cannot have `bounds` or be an angle. Remove it."
            )
        if takes_state(self.L):
            raise TypeError("`L` must be a matrix or a function of `t` alone, since z = L x is linear in x.")
        check_shape(shape_of(self.L_at, zero()), "L", (None, self.n_errors))
        self.check_uncertainty()
        if self.sdc is not None:
            check_sdc(self, self.sdc)

    def G_at(self, t: Time, x: State | None = None, u: Input | None = None) -> Float[Array, "n w"]:
        return jnp.eye(self.n_errors) if self.G is None else self._matrix_at(self.G, "G", t, x, u)

    def L_at(self, t: Time) -> Float[Array, "z n"]:
        return jnp.eye(self.n_errors) if self.L is None else matrix_at(self._as_made(self.L), t)

    def replace(self, **changes: Any) -> "Plant":
        """A checked copy with some arguments changed.

        A dict of `params` overrides entries by name. `ranges` are replaced as a whole, and None removes them.
        """
        if isinstance(changes.get("params"), dict) and isinstance(self.params, dict):
            if unknown := changes["params"].keys() - self.params.keys():
                raise ValueError(f"`params` has no entry {sorted(unknown)}. It has {sorted(self.params)}.")
            changes["params"] = self.params | changes["params"]
        arguments = {
            name: getattr(self, name) for name in (*self.__dataclass_fields__, "n_states", "n_inputs")
        }
        del arguments["_snapshot"]
        arguments |= space_arguments(arguments.pop("space"))
        for field, prefix in (("state_names", "x"), ("input_names", "u"), ("output_names", "y")):
            if arguments[field] == as_names(None, field, prefix, len(arguments[field])):
                arguments[field] = None  # Default names follow a change of size.
        return Plant(**(arguments | changes))
