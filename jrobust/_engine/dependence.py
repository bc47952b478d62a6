"""How a function's results depend on its arguments, read off its jaxpr."""

import enum
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend.core import Literal, jaxprs_in_params

from .._lanes.composite import is_composite, spelled_out
from .._model.abstract_plant import AbstractPlant
from .._model.linear_plant import LinearPlant


class Dependence(enum.IntEnum):
    NONE = 0
    SMOOTH = 1
    KINKS = 2
    JUMPS = 3


_DECISIONS = {
    "eq", "ne", "lt", "le", "gt", "ge", "lt_to", "le_to", "eq_to", "sign", "floor", "ceil", "round", "rem",
    "argmax", "argmin", "bitcast_convert_type", "pure_callback",
}  # fmt: skip
_KINKS = {"abs", "max", "min", "clamp", "reduce_max", "reduce_min", "sort"}
# JAX's own functions that decide something inside, and what they amount to.
_BY_NAME = dict.fromkeys(
    ("hypot", "softplus", "squareplus", "logaddexp", "sinc", "det", "_det"), Dependence.SMOOTH
)
_BY_NAME |= dict.fromkeys(("_interp", "elu", "leaky_relu", "soft_sign"), Dependence.KINKS)
_BY_NAME |= {"remainder": Dependence.JUMPS}
_CALLS = {"jit", "pjit", "closed_call", "custom_jvp_call", "custom_vjp_call", "remat2", "checkpoint"}


def dependence(function: Callable[..., Any], *arguments: Any) -> list[Dependence]:
    """For each argument, which may be a pytree, the strongest dependence of any result. It errs on the high side."""
    jaxpr = jax.make_jaxpr(function)(*arguments).jaxpr
    owners = [i for i, argument in enumerate(arguments) for _ in jax.tree.leaves(argument)]
    found = lambda i: _follow(jaxpr, [Dependence.SMOOTH * (owner == i) for owner in owners])
    return [Dependence(max(found(i), default=0)) for i in range(len(arguments))]


def decisions_on_first(jaxpr: Any) -> list[Any]:
    """The equations with a kink or a jump that the first of two arguments sets off, whatever the second is."""
    found = []

    def follow(jaxpr: Any, sources: Sequence[frozenset[int]]) -> list[frozenset[int]]:
        known = dict(zip(jaxpr.invars, sources, strict=True))
        read = lambda var: frozenset() if isinstance(var, Literal) else known.get(var, frozenset())
        for equation in jaxpr.eqns:
            inputs = [read(var) for var in equation.invars]
            if is_opened(equation):
                outputs = follow(next(iter(jaxprs_in_params(equation.params))), inputs)
            else:
                outputs = [joined := frozenset().union(*inputs)] * len(equation.outvars)
                if joined == {0} and _own(equation) > Dependence.SMOOTH:
                    found.append(equation)
            known.update(zip(equation.outvars, outputs, strict=True))
        return [read(var) for var in jaxpr.outvars]

    follow(jaxpr, [frozenset({0}), frozenset({1})])
    return found


def may_switch(plant: AbstractPlant) -> bool:
    """Whether its model has any kink or jump. The traces that it keeps tell that without a new one."""
    traces = plant._snapshot.traces
    if not any(trace.is_of(plant.f) for trace in traces):
        return not isinstance(plant, LinearPlant)
    return any(_own(equation) > Dependence.SMOOTH for trace in traces for equation in trace.traced.jaxpr.eqns)


def is_opened(equation: Any) -> bool:
    """Whether it calls a function that has to be judged by what is inside."""
    return equation.primitive.name in _CALLS and equation.params.get("name") not in _BY_NAME


def _follow(jaxpr: Any, levels: Sequence[int]) -> list[int]:
    known = dict(zip(jaxpr.invars, levels, strict=True))
    read = lambda var: 0 if isinstance(var, Literal) else known.get(var, 0)
    for equation in jaxpr.eqns:
        inputs = [read(var) for var in equation.invars]
        if not (level := max(inputs, default=0)):
            continue
        if is_opened(equation):
            outputs = _follow(next(iter(jaxprs_in_params(equation.params))), inputs)
        else:
            outputs = [max(level, _own(equation))] * len(equation.outvars)
        known.update(zip(equation.outvars, outputs, strict=True))
    return [read(var) for var in jaxpr.outvars]


def _own(equation: Any) -> Dependence:
    """The roughest that it, or anything inside it, does to a real number."""
    is_real = lambda variables: bool(variables) and jnp.issubdtype(variables[0].aval.dtype, jnp.floating)
    name = equation.primitive.name
    if name in _CALLS and equation.params.get("name") in _BY_NAME:
        return _BY_NAME[equation.params["name"]]
    if is_real(equation.invars):
        if name in _DECISIONS or (name == "convert_element_type" and not is_real(equation.outvars)):
            return Dependence.JUMPS
        if name in _KINKS:
            return Dependence.KINKS
    inner = [spelled_out(equation).jaxpr] if is_composite(equation) else jaxprs_in_params(equation.params)
    return max((_own(each) for jaxpr in inner for each in jaxpr.eqns), default=Dependence.SMOOTH)
