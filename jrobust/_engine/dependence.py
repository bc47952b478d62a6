"""How a function's results depend on its arguments, read off its jaxpr."""

import enum
import functools
import operator
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend.core import Literal, jaxprs_in_params


class Dependence(enum.IntEnum):
    NONE = 0
    CONTINUOUS = 1
    JUMPS = 3


_DECISIONS = {
    "eq", "ne", "lt", "le", "gt", "ge", "lt_to", "le_to", "eq_to", "sign", "floor", "ceil", "round", "rem",
    "argmax", "argmin", "bitcast_convert_type", "pure_callback",
}  # fmt: skip
# JAX's own functions that decide something inside, and yet are continuous.
_CONTINUOUS = {"_interp", "hypot", "softplus", "logaddexp", "elu", "leaky_relu", "sinc", "norm", "det", "_det"}
_CALLS = {"jit", "pjit", "closed_call", "custom_jvp_call", "custom_vjp_call", "remat2", "checkpoint"}


def dependence(function: Callable[..., Any], *arguments: Any) -> list[Dependence]:
    """For each argument, which may be a pytree, the strongest dependence of any result. It errs on the high side."""
    jaxpr = jax.make_jaxpr(function)(*arguments).jaxpr
    owners = [i for i, argument in enumerate(arguments) for _ in jax.tree.leaves(argument)]
    found = lambda i: _follow(jaxpr, [Dependence.CONTINUOUS * (owner == i) for owner in owners])
    return [Dependence(max(found(i), default=0)) for i in range(len(arguments))]


def _follow(jaxpr: Any, levels: Sequence[int]) -> list[int]:
    known = dict(zip(jaxpr.invars, levels, strict=True))
    read = lambda var: 0 if isinstance(var, Literal) else known.get(var, 0)
    for equation in jaxpr.eqns:
        inputs = [read(var) for var in equation.invars]
        if not (level := functools.reduce(operator.or_, inputs, 0)):
            continue
        if equation.params.get("name") in _CONTINUOUS:
            outputs = [level] * len(equation.outvars)
        elif equation.primitive.name in _CALLS:
            outputs = _follow(next(iter(jaxprs_in_params(equation.params))), inputs)
        else:
            outputs = [Dependence.JUMPS if _decides(equation) else level] * len(equation.outvars)
        known.update(zip(equation.outvars, outputs, strict=True))
    return [read(var) for var in jaxpr.outvars]


def _decides(equation: Any) -> bool:
    """Whether it, or anything inside it, turns a real number into a choice."""
    is_real = lambda variables: bool(variables) and jnp.issubdtype(variables[0].aval.dtype, jnp.floating)
    name = equation.primitive.name
    if name in _DECISIONS or (name == "convert_element_type" and not is_real(equation.outvars)):
        return is_real(equation.invars)
    if equation.params.get("name") in _CONTINUOUS:
        return False
    return any(_decides(inner) for jaxpr in jaxprs_in_params(equation.params) for inner in jaxpr.eqns)
