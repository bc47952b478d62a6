"""A plant's `G`, `L`, `E1` and `E2`: constant, functions of `t`, or functions of `(t, x, u, params)`."""

import abc
import inspect
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .arguments import as_shaped, float_type
from .snapshot import Call, Frozen

Matrix = Float[Array, "rows columns"] | Callable[..., Any]
"""A matrix, or a function that returns one: of `t`, or of `(t, x, u, params)`."""


class AbstractDerivedMatrix(eqx.Module):
    """A function made from another matrix, which takes the same arguments as that one."""

    matrix: eqx.AbstractVar[Matrix]

    @abc.abstractmethod
    def __call__(self, t: Float[Array, ""], *x_u_params: Any) -> Float[Array, "rows columns"]: ...


def evaluate(function: Callable[..., Any], *arguments: Any) -> Float[Array, "..."]:
    """Call a user's function, which may return a list or integers."""
    return jnp.asarray(function(*arguments), float_type())


def as_matrix(value: Any, name: str) -> Any:
    if value is None:
        return None
    if not callable(value):
        return as_shaped(value, name, (None, None))
    if not (accepts(value, 1) or accepts(value, 4)):
        raise TypeError(
            f"`{name}` must be a matrix, a function of `t` or a function of `(t, x, u, params)`, but it takes "
            f"{_signature(value)}."
        )
    return value


def matrix_at(matrix: Matrix, t: Float[Array, ""], *x_u_params: Any) -> Float[Array, "rows columns"]:
    if not callable(matrix):
        return matrix
    return evaluate(matrix, t, *x_u_params) if takes_state(matrix) else evaluate(matrix, t)


def matrix_call(matrix: Matrix | None, t: Float[Array, ""], *x_u_params: Any) -> Call:
    """How `matrix_at` calls it."""
    return evaluate, matrix, (t, *x_u_params) if takes_state(matrix) else (t,)


def takes_state(matrix: Matrix | None) -> bool:
    """Whether it is a function of `(t, x, u, params)`. One that can be called with `t` alone is not."""
    if isinstance(matrix, Frozen):
        return matrix.n_arguments > 1
    if isinstance(matrix, AbstractDerivedMatrix):
        return takes_state(matrix.matrix)
    if not callable(matrix) or not accepts(matrix, 4):
        return False
    if not accepts(matrix, 1):
        return True
    signature = _signature(matrix)
    if signature is not None and all(p.kind != p.VAR_POSITIONAL for p in signature.parameters.values()):
        return False
    # A wrapper such as `jax.jit` or `eqx.Partial` takes any arguments, so only a call can tell.
    try:
        jax.eval_shape(lambda t: matrix(t), jax.ShapeDtypeStruct((), float_type()))
    except jax.errors.JAXTypeError:
        return False
    except (TypeError, IndexError, ValueError):
        return True
    return False


def _signature(function: Callable[..., Any]) -> inspect.Signature | None:
    try:
        return inspect.signature(function, follow_wrapped=False)
    except (TypeError, ValueError):
        return None


def accepts(function: Callable[..., Any], count: int) -> bool:
    signature = _signature(function)
    try:
        return signature is None or bool(signature.bind(*range(count)))
    except TypeError:
        return False
