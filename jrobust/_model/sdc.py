"""State-dependent coefficient forms: `A(x) x = f(x) − f(0)` and `C(x) x = h(x) − h(0)`."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._results import is_traced
from .abstract_plant import AbstractPlant, Input, Square, State, Time
from .arguments import as_array, as_count, check_shape, float_type
from .matrices import evaluate
from .snapshot import Call

Coefficients = tuple[Square, Float[Array, "m n"]]


class AutomaticSDC(eqx.Module):
    """The form `A(x) = ∫₀¹ ∇f(σx) dσ`, and likewise `C`, by Gauss–Legendre quadrature on `nodes` points."""

    f: Callable[..., Any]
    h: Callable[..., Any]
    nodes: int = eqx.field(static=True)

    def __init__(self, f: Callable[..., Any], h: Callable[..., Any], *, nodes: int = 8) -> None:
        self.f, self.h, self.nodes = f, h, as_count(nodes, "nodes")

    def __call__(self, t: Time, x: State, u: Input, params: Any) -> Coefficients:
        A = self._mean_jacobian(lambda x: evaluate(self.f, t, x, u, params), x)
        C = self._mean_jacobian(lambda x: evaluate(self.h, t, x, u, params), x)
        return A, C

    def _mean_jacobian(self, g: Callable[[State], Array], x: State) -> Array:
        points, weights = np.polynomial.legendre.leggauss(self.nodes)
        jacobians = jax.vmap(lambda sigma: jax.jacfwd(g)(sigma * x))(jnp.asarray((points + 1) / 2, x.dtype))
        mean = jnp.tensordot(jnp.asarray(weights / 2, x.dtype), jacobians, 1)
        # Far from the origin the quadrature misses a little. A rank-one term restores the identity.
        missed = g(x) - g(jnp.zeros_like(x)) - mean @ x
        return mean + jnp.outer(missed, x) / (x @ x + jnp.finfo(x.dtype).eps ** 0.5)


class BlendedSDC(eqx.Module):
    """The form `weight * first + (1 − weight) * second`, which is an SDC form whenever both are.

    `weight` is a scalar, which `tune` can adjust as `"blend"`. It may also be an n by n matrix, or a
    function of `(t, x, u, params)` that returns one; a matrix blends `A`, and `C` comes from `first`.
    """

    first: Callable[..., Any]
    second: Callable[..., Any]
    weight: Any

    def __init__(self, first: Callable[..., Any], second: Callable[..., Any], weight: Any = 0.5) -> None:
        self.first, self.second = first, second
        self.weight = weight if callable(weight) else as_array(weight, "weight")

    def __call__(self, t: Time, x: State, u: Input, params: Any) -> Coefficients:
        (A1, C1), (A2, C2) = (_coefficients(form, t, x, u, params) for form in (self.first, self.second))
        M = evaluate(self.weight, t, x, u, params) if callable(self.weight) else self.weight
        if M.ndim == 0:
            return M * A1 + (1 - M) * A2, M * C1 + (1 - M) * C2
        check_shape(M.shape, "weight", A1.shape)
        return M @ A1 + (jnp.eye(len(x)) - M) @ A2, C1


def _coefficients(form: Callable[..., Any], t: Time, x: State, u: Input, params: Any) -> Coefficients:
    pair = form(t, x, u, params)
    if not isinstance(pair, tuple | list) or len(pair) != 2:
        raise ValueError("`sdc(t, x, u, params)` must return the pair of matrices (A, C).")
    return jnp.asarray(pair[0], float_type()), jnp.asarray(pair[1], float_type())


def check_has_sdc(plant: AbstractPlant) -> None:
    if plant.space is not None:
        raise TypeError(
            "An SDC form writes f as A(x) x, which has no meaning for a quaternion or a manifold. Use "
            "`ExtendedRobustFilter`, `ExtendedKalmanFilter` or `UnscentedKalmanFilter`."
        )


def sdc_at(plant: AbstractPlant, t: Time, x: State, u: Input) -> Coefficients:
    check_has_sdc(plant)
    if plant.sdc is None:
        return AutomaticSDC(plant.confined(plant.f), plant.confined(plant.h))(t, x, u, plant.params)
    inside = x if plant.bounds is None else plant.bounds.clip(x)
    return _coefficients(plant._as_made(plant.sdc), t, inside, u, plant.params)


def sdc_calls(form: Any, *point: Any) -> list[Call]:
    """How a form calls the user's functions, at `(t, x, u, params)`."""
    if isinstance(form, AutomaticSDC):
        return [(evaluate, function, point) for function in (form.f, form.h)]
    if isinstance(form, BlendedSDC):
        return [
            *sdc_calls(form.first, *point),
            *sdc_calls(form.second, *point),
            (evaluate, form.weight, point),
        ]
    return [(_coefficients, form, point)]


def check_sdc(plant: AbstractPlant, form: Callable[..., Any]) -> None:
    """Refuse a form that does not reproduce `f` and `h`, at `u = 0` and states of many sizes."""
    if isinstance(form, BlendedSDC):
        check_sdc(plant, form.first)
        check_sdc(plant, form.second)
    A, C = eqx.filter_eval_shape(_coefficients, plant._as_made(form), *plant.origin(), plant.params)
    check_shape(A.shape, "sdc's A", (plant.n_states, plant.n_states))
    check_shape(C.shape, "sdc's C", (plant.n_outputs, plant.n_states))

    random = np.random.default_rng(0)
    xs = random.normal(size=(48, plant.n_states)) * np.geomspace(3, 0.03, 48)[:, None]
    xs[::2] = np.abs(xs[::2])  # Some models are defined for positive states only.
    if plant.bounds is not None:
        xs = np.clip(xs, *plant.bounds.ends(plant.n_states))
    ts = random.uniform(0, 10, 48)
    sides = _sides_of_identity(plant, form, ts.astype(float_type()), xs.astype(float_type()))
    if is_traced(sides):
        return
    for (matrix, function), side in zip(("Af", "Ch"), sides):
        product, change, size = (np.asarray(part) for part in side)
        tolerance = max(1e-6, 1e3 * np.finfo(float_type()).eps) * size
        wrong = np.isfinite(change) & ~(np.abs(product - change) <= tolerance)
        if wrong.any():
            k, row = np.argwhere(wrong)[0]
            raise ValueError(
                f"`sdc` does not match `{function}`: at t = {ts[k]:.3g}, x = {xs[k].round(3)}, row {row + 1} "
                f"of {matrix} x is {product[k, row]:.6g}, but {function}(x) − {function}(0) has "
                f"{change[k, row]:.6g}. Correct that row of {matrix}, or leave `sdc` out for an automatic form."
            )


@eqx.filter_jit
def _sides_of_identity(plant: AbstractPlant, form: Callable[..., Any], ts: Any, xs: Any) -> Any:
    u = jnp.zeros(plant.n_inputs)
    form = plant._as_made(form)

    def sides(t: Time, x: State) -> list[tuple[Array, Array, Array]]:
        found = []
        for matrix, g in zip(_coefficients(form, t, x, u, plant.params), (plant.f_at, plant.h_at)):
            here, origin = g(t, x, u), g(t, jnp.zeros_like(x), u)
            found.append((matrix @ x, here - origin, abs(matrix) @ abs(x) + abs(here) + abs(origin)))
        return found

    return jax.vmap(sides)(ts, xs)
