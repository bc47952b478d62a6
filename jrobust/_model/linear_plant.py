"""A linear plant in state-space form."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import equinox as eqx
import numpy as np
from jaxtyping import Array, Float

from .abstract_plant import AbstractPlant, Input, Output, Square, State, Time, as_names, as_positions
from .arguments import as_shaped, check_shape
from .discrete_time import as_step
from .python_control import control_system, signal_names
from .ranges import Ranges, as_ranges
from .snapshot import take_snapshot
from .uncertainty import NormBounded, uncertainty_calls


def _dynamics(t: Time, x: State, u: Input, params: dict[str, Array]) -> State:
    return params["A"] @ x + params["Bu"] @ u


def _measurement(t: Time, x: State, u: Input, params: dict[str, Array]) -> Output:
    return params["C"] @ x + params["Du"] @ u


def _coefficients(t: Time, x: State, u: Input, params: dict[str, Array]) -> tuple[Array, Array]:
    return params["A"], params["C"]


def _matrix(name: str) -> Any:
    return property(lambda plant: plant.params[name])


class LinearPlant(AbstractPlant):
    """`dx/dt = A x + B w + Bu u`, `y = C x + D w + Du u`, `z = L x`, with `w` of unit intensity.

    Process and measurement noise are correlated when `B D'` is not zero. The nonlinear filters take `B` as
    their `G`, and their own `R` as the whole measurement noise. The matrices are also the entries of
    `params`, so a `Scenario` can draw them by name.

    Args:
        dt: The step of a discrete-time plant. The first equation then gives the next state.
        uncertainty: Adds `E1 Δ1 N x` to dx/dt and `E2 Δ2 N x` to y.
        ranges: Where the matrices may lie, entry by entry, as `{"A": (lo, hi)}`. They serve as a `Plant`'s do.
            The linear designs need `uncertainty`, and refuse to take ranges in its place.
        Bu: How known inputs enter dx/dt.
        Du: How they enter y.
        state_names: As for `Plant`, and so are the other names.
    """

    params: dict[str, Float[Array, "rows columns"]]
    ranges: Ranges | None
    uncertainty: NormBounded | None
    dt: float | None = eqx.field(static=True)
    state_names: tuple[str, ...] = eqx.field(static=True)
    input_names: tuple[str, ...] = eqx.field(static=True)
    output_names: tuple[str, ...] = eqx.field(static=True)

    A, B, C, D, L, Bu, Du = map(_matrix, ("A", "B", "C", "D", "L", "Bu", "Du"))

    def __init__(
        self,
        A: Any,
        B: Any,
        C: Any,
        D: Any,
        L: Any,
        *,
        dt: float | None = None,
        uncertainty: NormBounded | None = None,
        ranges: Mapping[str, Any] | None = None,
        Bu: Any = None,
        Du: Any = None,
        state_names: Sequence[str] | None = None,
        input_names: Sequence[str] | None = None,
        output_names: Sequence[str] | None = None,
    ) -> None:
        A = as_shaped(A, "A", (None, None))
        n = len(A)
        check_shape(A.shape, "A", (n, n))
        B, C, L = as_shaped(B, "B", (n, None)), as_shaped(C, "C", (None, n)), as_shaped(L, "L", (None, n))
        m = len(C)
        D = as_shaped(D, "D", (m, B.shape[1]))
        Bu = None if Bu is None else as_shaped(Bu, "Bu", (n, None))
        Du = None if Du is None else as_shaped(Du, "Du", (m, None if Bu is None else Bu.shape[1]))
        k = next((matrix.shape[1] for matrix in (Bu, Du) if matrix is not None), 0)
        Bu = as_shaped(np.zeros((n, k)), "Bu", (n, k)) if Bu is None else Bu
        Du = as_shaped(np.zeros((m, k)), "Du", (m, k)) if Du is None else Du
        params = {"A": A, "B": B, "C": C, "D": D, "L": L, "Bu": Bu, "Du": Du}
        self.ranges, self.params = as_ranges(ranges, params)
        self.uncertainty = uncertainty
        self.dt = as_step(dt)
        self.state_names = as_names(state_names, "state_names", "x", n)
        self.input_names = as_names(input_names, "input_names", "u", k)
        self.output_names = as_names(output_names, "output_names", "y", m)
        self._snapshot = take_snapshot(uncertainty_calls(uncertainty, *self.origin(), self.params))

    def __check_init__(self) -> None:
        self.check_uncertainty()

    @property
    def f(self) -> Callable[..., State]:
        return _dynamics

    @property
    def h(self) -> Callable[..., Output]:
        return _measurement

    @property
    def sdc(self) -> Callable[..., tuple[Square, Array]]:
        return _coefficients

    @property
    def bounds(self) -> None:
        return None

    @property
    def space(self) -> None:
        return None

    @property
    def angle_states(self) -> tuple[int, ...]:
        return ()

    @property
    def angle_outputs(self) -> tuple[int, ...]:
        return ()

    def G_at(self, t: Time, x: State | None = None, u: Input | None = None) -> Float[Array, "n w"]:
        return self.B

    def D_at(self, t: Time) -> Float[Array, "m w"]:
        return self.D

    def L_at(self, t: Time) -> Float[Array, "z n"]:
        return self.L

    @classmethod
    def from_state_space(
        cls, system: Any, L: Any = None, *, inputs: Sequence[int] = (), uncertainty: NormBounded | None = None
    ) -> "LinearPlant":
        """From a state-space object of python-control or SciPy, in continuous or discrete time.

        The system's inputs are the noise `w`, except those at the positions `inputs`, which are known.
        `L` is the identity by default. An unspecified step, `dt=True`, is taken as 1.
        """
        if not all(hasattr(system, name) for name in "ABCD"):
            raise TypeError("`system` must be a state-space object. Use `control.ss(...)` or `.to_ss()`.")
        A, B, C, D = (np.asarray(getattr(system, name)) for name in "ABCD")
        known = list(as_positions(inputs, "inputs", as_names(None, "", "u", B.shape[1])))
        noise = [i for i in range(B.shape[1]) if i not in known]
        labels = getattr(system, "input_labels", None)
        return cls(
            *(A, B[:, noise], C, D[:, noise], np.eye(len(A)) if L is None else L),
            dt=getattr(system, "dt", None),
            uncertainty=uncertainty,
            Bu=B[:, known],
            Du=D[:, known],
            state_names=getattr(system, "state_labels", None),
            input_names=labels and [labels[i] for i in known],
            output_names=getattr(system, "output_labels", None),
        )

    def to_scipy(self) -> Any:
        """The nominal system from `[w, u]` to `y`, as a `scipy.signal.StateSpace`."""
        from scipy.signal import StateSpace

        return StateSpace(*self._joined_inputs(), **({} if self.dt is None else {"dt": self.dt}))

    def to_control(self) -> Any:
        """The nominal system from `[w, u]` to `y`, as a python-control `StateSpace`.

        A dot in the name of a signal becomes `_`. The noise is `w1`, ..., or `w1_` if an input has that name.
        """
        known = signal_names(self.input_names)
        noise = signal_names(as_names(None, "", "w", self.B.shape[1]), taken=known)
        return control_system(
            self._joined_inputs(),
            self.dt,
            states=list(self.state_names),
            inputs=noise + known,
            outputs=signal_names(self.output_names),
        )

    def _joined_inputs(self) -> tuple[np.ndarray, ...]:
        return np.array(self.A), np.hstack([self.B, self.Bu]), np.array(self.C), np.hstack([self.D, self.Du])
