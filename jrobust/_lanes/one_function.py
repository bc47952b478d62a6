"""Have XLA's CPU backend compile a piece of a program as one function, and not as a sequence of thunks."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax.experimental.xla_metadata import set_xla_metadata
from jax.extend.core import jaxprs_in_params
from jaxtyping import Array

from .graph import SCALAR_OPERATIONS

# What XLA can compile inside a single function. Anything else, such as LAPACK, needs its runtime.
_SELF_CONTAINED = {
    "scan", "while", "jit", "pjit", "reduce", "broadcast_in_dim", "reshape", "squeeze", "slice",
    "concatenate", "stack", "unstack", "split", "transpose", "select_n", "convert_element_type", "iota",
    "pad", "rev", "dynamic_slice", "dynamic_update_slice", "gather", "reduce_or", "reduce_and",
    "reduce_sum", "reduce_max", "reduce_min", "integer_pow", "square", "add_any", "stop_gradient", "copy",
    "optimization_barrier",
}  # fmt: skip


def loops_as_functions(run: Callable[..., list[Array]], args: Sequence[Array]) -> Callable[..., list[Array]]:
    """Have XLA compile each loop as one function, as it does with loops that it finds small.

    With one lane, dispatching the operations of a step costs far more than they do.
    """
    traced = jax.make_jaxpr(run)(*args)

    def evaluate(*args: Array) -> list[Array]:
        values = dict(zip([*traced.jaxpr.constvars, *traced.jaxpr.invars], [*traced.consts, *args]))
        read = lambda var: var.val if hasattr(var, "val") else values[var]
        for equation in traced.jaxpr.eqns:
            primitive, params = equation.primitive, equation.primitive.get_bind_params(equation.params)
            bind = lambda *operands: primitive.bind(*operands, **params)  # noqa: B023
            operands = [read(var) for var in equation.invars]
            if primitive.name in ("scan", "while") and is_self_contained(equation):
                results = as_function(bind, operands)
            else:
                results = bind(*operands)
            values.update(zip(equation.outvars, results if primitive.multiple_results else [results]))
        return [read(var) for var in traced.jaxpr.outvars]

    return evaluate


def as_function(piece: Callable[..., list[Array]], operands: list[Array]) -> list[Array]:
    """XLA aborts if such a function has an argument that it never reads, so each is also a result.

    The barriers stop it from moving constants in, or pruning those results.
    """
    filled = {i: operand for i, operand in enumerate(operands) if jnp.size(operand)}

    def function(filled: dict[int, Array]) -> Any:
        arguments = [filled[i] if i in filled else jnp.zeros_like(a) for i, a in enumerate(operands)]
        return jax.lax.optimization_barrier((*piece(*arguments), filled))

    first, *rest = jax.jit(function)(jax.lax.optimization_barrier(filled))
    first = set_xla_metadata(first, xla_cpu_small_call="true", inlineable="false")
    return list(jax.lax.optimization_barrier((first, *rest))[:-1])


def is_self_contained(equation: Any) -> bool:
    name = equation.primitive.name
    inner = (e for jaxpr in jaxprs_in_params(equation.params) for e in jaxpr.eqns)
    return (name in _SELF_CONTAINED or name in SCALAR_OPERATIONS) and all(map(is_self_contained, inner))
