"""What filters and studies need from any plant."""

import abc
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .arguments import check_shape, float_type
from .bounds import check_indexing
from .matrices import Matrix, evaluate, matrix_at, takes_state
from .ranges import Ranges
from .snapshot import Snapshot
from .state_bounds import StateBounds
from .uncertainty import NormBounded

T = TypeVar("T")
Time = Float[Array, ""]
State = Float[Array, " n"]
Input = Float[Array, " inputs"]
Output = Float[Array, " m"]
Square = Float[Array, "n n"]


class AbstractPlant(eqx.Module):
    """`dx/dt = f + E1 Δ1 N + G w`, `y = h + E2 Δ2 N + D w + v`, `z = L x`."""

    f: eqx.AbstractVar[Callable[..., Any]]
    h: eqx.AbstractVar[Callable[..., Any]]
    params: eqx.AbstractVar[Any]
    ranges: eqx.AbstractVar[Ranges | None]
    uncertainty: eqx.AbstractVar[NormBounded | None]
    bounds: eqx.AbstractVar[StateBounds | None]
    sdc: eqx.AbstractVar[Callable[..., Any] | None]
    state_names: eqx.AbstractVar[tuple[str, ...]]
    input_names: eqx.AbstractVar[tuple[str, ...]]
    output_names: eqx.AbstractVar[tuple[str, ...]]
    angle_states: eqx.AbstractVar[tuple[int, ...]]
    angle_outputs: eqx.AbstractVar[tuple[int, ...]]
    _snapshot: Snapshot = eqx.field(static=True, default=Snapshot(), kw_only=True, repr=False)

    @property
    def n_states(self) -> int:
        return len(self.state_names)

    @property
    def n_inputs(self) -> int:
        return len(self.input_names)

    @property
    def n_outputs(self) -> int:
        return len(self.output_names)

    @property
    def n_disturbances(self) -> int:
        return shape_of(self.G_at, *self.origin())[1]

    @property
    def uses_ranges(self) -> bool:
        """Whether the robust filters take their uncertainty from `ranges`."""
        return self.ranges is not None and self.uncertainty is None

    @property
    def delta_shape(self) -> tuple[int, int]:
        """The shape of the stacked `[Δ1; Δ2]`."""
        if self.uncertainty is None:
            return 0, 0
        rows = sum(shape_of(E, *self.origin())[1] for E in (self.E1_at, self.E2_at))
        return rows, shape_of(self.N_at, *self.origin())[0]

    @abc.abstractmethod
    def G_at(self, t: Time, x: State | None = None, u: Input | None = None) -> Float[Array, "n w"]: ...

    @abc.abstractmethod
    def L_at(self, t: Time) -> Float[Array, "z n"]: ...

    def D_at(self, t: Time) -> Float[Array, "m w"]:
        return jnp.zeros((self.n_outputs, self.n_disturbances))

    def confined(self, function: Callable[..., Any]) -> Callable[..., Any]:
        """A function of `(t, x, u, params)`, kept within the `bounds`."""
        function = self._as_made(function)
        return function if self.bounds is None else self.bounds.around(function)

    def f_at(self, t: Time, x: State, u: Input) -> State:
        return evaluate(self.confined(self.f), t, x, u, self.params)

    def h_at(self, t: Time, x: State, u: Input) -> Output:
        return evaluate(self.confined(self.h), t, x, u, self.params)

    def _as_made(self, function: T) -> T:
        """One of the plant's functions, with the values that it closed over when the plant was made."""
        return self._snapshot.frozen(function)

    def N_at(self, t: Time, x: State, u: Input) -> Float[Array, " q"]:
        if self.uncertainty is None:
            return jnp.zeros(0)
        N = self.uncertainty.N
        return evaluate(self.confined(N), t, x, u, self.params) if callable(N) else N @ x

    def E1_at(self, t: Time, x: State | None = None, u: Input | None = None) -> Float[Array, "n p1"]:
        E1 = None if self.uncertainty is None else self.uncertainty.E1
        return jnp.zeros((self.n_states, 0)) if E1 is None else self._matrix_at(E1, "E1", t, x, u)

    def E2_at(self, t: Time, x: State | None = None, u: Input | None = None) -> Float[Array, "m p2"]:
        E2 = None if self.uncertainty is None else self.uncertainty.E2
        return jnp.zeros((self.n_outputs, 0)) if E2 is None else self._matrix_at(E2, "E2", t, x, u)

    def _matrix_at(self, matrix: Matrix, name: str, t: Time, x: State | None, u: Input | None) -> Array:
        """`x` and `u` may be left out where they are not needed."""
        matrix = self._as_made(matrix)
        if u is None and not self.n_inputs:
            u = zero(0)
        if (x is None or u is None) and takes_state(matrix):
            raise TypeError(f"`{name}` is a function of (t, x, u, params), so call `{name}_at(t, x, u)`.")
        return matrix_at(
            matrix, t, x if x is None or self.bounds is None else self.bounds.clip(x), u, self.params
        )

    def equations(
        self, t: Time, x: State, u: Input, w: Array, v: Output, delta: Array
    ) -> tuple[State, Output]:
        """dx/dt and y, with every disturbance."""
        E1, E2 = self.E1_at(t, x, u), self.E2_at(t, x, u)
        pushed = delta @ self.N_at(t, x, u)
        dx = self.f_at(t, x, u) + E1 @ pushed[: E1.shape[1]] + self.G_at(t, x, u) @ w
        return dx, self.h_at(t, x, u) + E2 @ pushed[E1.shape[1] :] + self.D_at(t) @ w + v

    def residual(self, y: Output, y_hat: Output) -> Output:
        """`y − ŷ`, the short way round for angles."""
        return wrap(y - y_hat, self.angle_outputs)

    def state_error(self, x: State, x_hat: State) -> State:
        """`x − x̂`, the short way round for angles."""
        return wrap(x - x_hat, self.angle_states)

    def origin(self) -> tuple[Any, Any, Any]:
        """Zeros for `(t, x, u)`."""
        return zero(), zero(self.n_states), zero(self.n_inputs)

    def check_uncertainty(self) -> None:
        if self.uncertainty is None:
            return
        if not isinstance(self.uncertainty, NormBounded):
            raise TypeError("`uncertainty` must be a `NormBounded(N, E1, E2)` or None.")
        if callable(self.uncertainty.N):
            check_shape(
                check_indexing(self._as_made(self.uncertainty.N), "N", *self.origin(), self.params),
                "N(t, x, u, params)",
                (None,),
            )
        else:
            check_shape(self.uncertainty.N.shape, "N", (None, self.n_states))
        self._check_matrix(self.uncertainty.E1, "E1", self.n_states)
        self._check_matrix(self.uncertainty.E2, "E2", self.n_outputs)

    def _check_matrix(self, matrix: Any, name: str, rows: int) -> None:
        matrix = self._as_made(matrix)
        if takes_state(matrix):
            check_shape(check_indexing(matrix, name, *self.origin(), self.params), name, (rows, None))
        elif matrix is not None:
            check_shape(shape_of(matrix_at, matrix, zero()), name, (rows, None))


def zero(*shape: int) -> Any:
    return np.zeros(shape, float_type())


def shape_of(function: Callable[..., Any], *arguments: Any) -> tuple[int, ...]:
    return eqx.filter_eval_shape(lambda *arguments: function(*arguments), *arguments).shape


def wrap(difference: Float[Array, "... k"], angles: tuple[int, ...]) -> Float[Array, "... k"]:
    """Bring the entries listed in `angles` into [−π, π)."""
    if not angles:
        return difference
    is_angle = np.broadcast_to(np.isin(np.arange(difference.shape[-1]), angles), difference.shape)
    turns = jnp.floor(difference / (2 * np.pi) + 0.5)
    return jnp.where(is_angle, difference - 2 * np.pi * turns, difference)


def as_names(names: Sequence[str] | None, argument: str, prefix: str, count: int) -> tuple[str, ...]:
    if names is None:
        return tuple(f"{prefix}{i + 1}" for i in range(count))
    names = (names,) if isinstance(names, str) else tuple(names)
    if len(names) != count or len(set(names)) != count or not all(isinstance(name, str) for name in names):
        raise ValueError(f"`{argument}` must be {count} different strings, but it is {names}.")
    return names


def as_positions(chosen: Sequence[str | int], argument: str, names: tuple[str, ...]) -> tuple[int, ...]:
    """The positions in `names` of entries chosen by name or by position."""
    chosen = (chosen,) if isinstance(chosen, str | int) else tuple(chosen)
    for entry in chosen:
        if isinstance(entry, bool) or (entry not in names and entry not in range(len(names))):
            raise ValueError(f"`{argument}` holds {entry!r}. Use one of {names}, or its position.")
    return tuple(names.index(entry) if isinstance(entry, str) else int(entry) for entry in chosen)
