"""What filters and studies need from any plant."""

import abc
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .arguments import check_shape, float_type
from .bounds import check_indexing
from .matrices import Matrix, evaluate, matrix_at, takes_state
from .ranges import Ranges
from .snapshot import Snapshot
from .space import Space
from .state_bounds import StateBounds
from .uncertainty import NormBounded

T = TypeVar("T")
Time = Float[Array, ""]
State = Float[Array, " n"]
Input = Float[Array, " inputs"]
Output = Float[Array, " m"]
Square = Float[Array, "n n"]
Error = Float[Array, " k"]
"""A difference of states, in tangent coordinates where they lie on a manifold."""


class AbstractPlant(eqx.Module):
    """`dx/dt = f + E1 Δ1 N + G w`, `y = h + E2 Δ2 N + D w + v`, `z = L x`.

    With a `dt`, the first equation gives the next state.
    """

    f: eqx.AbstractVar[Callable[..., Any]]
    h: eqx.AbstractVar[Callable[..., Any]]
    params: eqx.AbstractVar[Any]
    ranges: eqx.AbstractVar[Ranges | None]
    uncertainty: eqx.AbstractVar[NormBounded | None]
    bounds: eqx.AbstractVar[StateBounds | None]
    dt: eqx.AbstractVar[float | None]
    space: eqx.AbstractVar[Space | None]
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
    def n_errors(self) -> int:
        """The size of `P`."""
        return self.n_states if self.space is None else self.space.dimension

    @property
    def error_names(self) -> tuple[str, ...]:
        """Labels for the rows of `P`."""
        return self.state_names if self.space is None else self.space.error_names(self.state_names)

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
        f = evaluate(self.confined(self.f), t, x, u, self.params)
        return f if self.dt is None else self.projected(f)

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
        """dx/dt or the next state, and y, with every disturbance."""
        E1, E2 = self.E1_at(t, x, u), self.E2_at(t, x, u)
        pushed = delta @ self.N_at(t, x, u)
        dx, G = self.f_at(t, x, u), self.G_at(t, x, u)
        if self.space is None:
            dx = dx + E1 @ pushed[: E1.shape[1]] + G @ w
        else:
            push = self.on_errors(E1, t, x, u) @ pushed[: E1.shape[1]] + self.on_errors(G, t, x, u) @ w
            dx = dx + self.as_rate(x, push) if self.dt is None else self.moved(dx, push)
        return dx, self.h_at(t, x, u) + E2 @ pushed[E1.shape[1] :] + self.D_at(t) @ w + v

    def residual(self, y: Output, y_hat: Output) -> Output:
        """`y − ŷ`, the short way round for angles."""
        return wrap(y - y_hat, self.angle_outputs)

    def state_error(self, x: State, x_hat: State) -> Error:
        """`x − x̂`, the short way round for angles and attitudes."""
        return wrap(x - x_hat if self.space is None else self.space.minus(x, x_hat), self._angle_errors)

    @property
    def _angle_errors(self) -> tuple[int, ...]:
        return tuple(self.error_names.index(self.state_names[i]) for i in self.angle_states)

    @property
    def turning_errors(self) -> tuple[int, ...]:
        """The positions of those that come round again: in angles, and on manifolds."""
        on_manifolds = () if self.space is None else np.concatenate(self.space.tangent_positions[1:]).tolist()
        return *self._angle_errors, *on_manifolds

    def coordinates_size(self, x: State) -> Error:
        """For each error, the size of the numbers whose rounding limits it."""
        return jnp.abs(x) if self.space is None else self.space.for_errors(jnp.abs(x), 1.0)

    def moved(self, x: State, error: Error) -> State:
        """The inverse of `state_error`."""
        return x + error if self.space is None else self.space.plus(x, error)

    def projected(self, x: State) -> State:
        """With each quaternion of unit norm."""
        return x if self.space is None else self.space.project(x)

    def coordinates(self, x: State) -> Error:
        """What `L` multiplies: the state, with a rotation vector for each quaternion."""
        return x if self.space is None else self.space.minus(x, jnp.asarray(self.space.origin))

    def as_rate(self, x: State, error_rate: Error) -> State:
        return error_rate if self.space is None else self.space.bases(x)[0] @ error_rate

    def per_error(self, slope: Float[Array, "rows n"], x: State) -> Float[Array, "rows k"]:
        """A slope in the state, as one in the error."""
        return slope if self.space is None else slope @ self.space.bases(x)[0]

    def on_errors(self, matrix: Array, t: Time, x: State, u: Input) -> Float[Array, "k columns"]:
        """A matrix such as `G`, with a row for each error. It may come with a row for each entry of `f`."""
        if self.space is None or len(matrix) == self.n_errors:
            return matrix
        return self.space.bases(x if self.dt is None else self.f_at(t, x, u))[1] @ matrix

    def error_dynamics(self, A: Square, t: Time, x: State, u: Input) -> Float[Array, "k k"]:
        """From the slope of `f`, that of the error's equation. In continuous time the basis turns with `x`."""
        if (space := self.space) is None:
            return A
        slope = self.per_error(A, x)
        if self.dt is None:
            slope -= jax.jvp(lambda x: space.bases(x)[0], (x,), (self.f_at(t, x, u),))[1]
        return self.on_errors(slope, t, x, u)

    def error_motion(self, t: Time, x: State, f: State, error: Error, u: Input) -> Error:
        """The rate of an `error` from `x`, or its next value, without linearising. `f` is the plant's at `x`."""
        other = self.moved(x, error)
        f_other = self.f_at(t, other, u)
        if self.dt is not None:
            # Only the change is wrapped, so an error of more than half a turn in an angle stays so.
            after = f_other - f if self.space is None else self.space.minus(f_other, f)
            return error + wrap(after - error, self._angle_errors) if self.angle_states else after
        if self.space is None:
            return f_other - f
        return jax.jvp(self.space.minus, (other, x), (f_other, f))[1]

    def origin(self) -> tuple[Any, Any, Any]:
        """Zeros for `(t, x, u)`, with the identity for each quaternion."""
        return zero(), zero(self.n_states) if self.space is None else self.space.origin, zero(self.n_inputs)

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
        self._check_matrix(self.uncertainty.E1, "E1", self.n_errors, self.n_states)
        self._check_matrix(self.uncertainty.E2, "E2", self.n_outputs)

    def _check_matrix(self, matrix: Any, name: str, *rows: int) -> None:
        """It may have any of these numbers of rows."""
        if (matrix := self._as_made(matrix)) is None:
            return
        if takes_state(matrix):
            shape = check_indexing(matrix, name, *self.origin(), self.params)
        else:
            shape = shape_of(matrix_at, matrix, zero())
        check_shape(shape, name, (shape[0] if shape and shape[0] in rows else rows[0], None))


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
