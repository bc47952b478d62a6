"""Operations that JAX keeps whole in a jaxpr and spells out only to compile, as 0.12 does with `searchsorted`."""

import functools
from collections.abc import Callable
from typing import Any

import jax
from jax.extend.core import ClosedJaxpr, JaxprEqn, Primitive


def is_composite(equation: JaxprEqn) -> bool:
    return equation.primitive.name == "call_hi_primitive"


def spelled_out(equation: JaxprEqn) -> ClosedJaxpr:
    """JAX's own definition of it, in simpler operations."""
    tracer = _tracer(equation.primitive, tuple(equation.params.items()))
    with jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
        return tracer(*(var.aval for var in equation.invars))


@functools.lru_cache(256)
def _tracer(primitive: Primitive, params: tuple[Any, ...]) -> Callable[..., ClosedJaxpr]:
    return jax.make_jaxpr(lambda *operands: primitive.to_lojax(*operands, **dict(params)))
