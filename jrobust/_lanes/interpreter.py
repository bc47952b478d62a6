"""Reads a jaxpr into the graph. A primitive is translated only if all its parameters are understood."""

import collections
import functools
import inspect
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jax.extend.core import Literal

from . import control
from .elementwise import PROMOTING, SCALAR_RULES, each
from .expansions import EXPANSIONS
from .graph import Graph
from .indexing import INDEXING_RULES, scatter
from .node import Node, Unsuitable
from .products import dot_general
from .reductions import REDUCTION_RULES
from .tensor import SMALL, Tensor, literal, scalar, stored
from .views import VIEW_RULES

_RULES = VIEW_RULES | INDEXING_RULES | REDUCTION_RULES | {"dot_general": dot_general}
# These run the jaxpr under the given name. Their other parameters concern derivatives, batching or devices.
_CALLS = {
    "jit": "jaxpr", "pjit": "jaxpr", "closed_call": "call_jaxpr", "remat2": "jaxpr", "checkpoint": "jaxpr",
    "custom_jvp_call": "call_jaxpr", "custom_vjp_call": "call_jaxpr", "custom_vmap_call": "call",
}  # fmt: skip
_IDENTITIES = {"stop_gradient", "copy", "optimization_barrier", "name", "device_put", "nonbatchable"}
_SCATTERS = {
    "scatter",
    *(f"scatter{dash}{op}" for dash in "-_" for op in ("add", "sub", "mul", "min", "max")),
}
# Parameters that cannot change a result on a CPU, or whose effect shows in the result's type.
_HINTS = {
    "sharding", "out_sharding", "weak_type", "precision", "preferred_element_type", "out_dtype",
    "unique_indices", "indices_are_sorted",
}  # fmt: skip
_TYPES = {np.dtype(name) for name in ("?", "f4", "f8", "i1", "i2", "i4", "i8", "u1", "u2", "u4", "u8")}


def read_program(jaxpr: Any, *, single_lane: bool) -> list[Node]:
    """An array for each of the jaxpr's results, in terms of an `input` for each of its arguments."""
    graph = Graph(single_lane=single_lane)
    used = _uses(jaxpr.jaxpr)
    arguments: list[Any] = [
        stored(graph.input(i, _checked(var.aval, "an argument"), var.aval.size), var.aval.shape)
        if var in used
        else None
        for i, var in enumerate(jaxpr.jaxpr.invars)
    ]
    return [tensor.array() for tensor in _run(graph, jaxpr, arguments)]


def _checked(aval: Any, name: str) -> np.dtype:
    dtype = getattr(aval, "dtype", None)
    if not isinstance(dtype, np.dtype) or dtype not in _TYPES:
        raise Unsuitable(f"it uses {name} of the type {aval.str_short()}")
    return dtype


def _uses(jaxpr: Any) -> collections.Counter[Any]:
    """How often each variable is read on the way to a result."""
    uses = collections.Counter(var for var in jaxpr.outvars if not isinstance(var, Literal))
    for equation in reversed(jaxpr.eqns):
        if equation.effects or any(var in uses for var in equation.outvars):
            uses.update(var for var in equation.invars if not isinstance(var, Literal))
    return uses


def _run(graph: Graph, closed: Any, arguments: Sequence[Tensor]) -> list[Tensor]:
    jaxpr, constants = getattr(closed, "jaxpr", closed), getattr(closed, "consts", ())
    uses, values = _uses(jaxpr), dict(zip(jaxpr.invars, arguments, strict=True))

    def constant(value: Any, aval: Any) -> Tensor:
        return literal(graph, np.asarray(value, _checked(aval, "a constant")))

    values |= {
        var: constant(value, var.aval) for var, value in zip(jaxpr.constvars, constants) if var in uses
    }
    read = lambda var: constant(var.val, var.aval) if isinstance(var, Literal) else values[var]
    for equation in jaxpr.eqns:
        if equation.effects or any(var in uses for var in equation.outvars):
            results = _equation(graph, equation, [read(var) for var in equation.invars])
            for var, result in zip(equation.outvars, results, strict=True):
                values[var] = result.settled() if result.size > SMALL and uses[var] > 1 else result
    return [read(var) for var in jaxpr.outvars]


def _equation(graph: Graph, equation: Any, operands: list[Tensor]) -> Sequence[Tensor]:
    name, params = equation.primitive.name, equation.params
    run, avals = functools.partial(_run, graph), [var.aval for var in equation.outvars]
    if name in _CALLS:
        return run(params[_CALLS[name]], operands)
    for aval in avals:
        _checked(aval, f"`{name}` with a result")
    if name in _IDENTITIES:
        return operands
    if name in SCALAR_RULES:
        rule = SCALAR_RULES[name]
        if name in PROMOTING:
            operands = [_as_type(operand, avals[0].dtype) for operand in operands]
        return [each(functools.partial(rule, **_understood(name, params, rule)), avals[0], *operands)]
    if name in _RULES:
        return _RULES[name](graph, avals, *operands, **_understood(name, params, _RULES[name]))
    if name in EXPANSIONS:
        understood = tuple(_understood(name, params, EXPANSIONS[name]).items())
        return run(_expansion(name, tuple((a.shape, a.dtype) for a in operands), understood), operands)
    if name in _SCATTERS:
        return [_scatter(run, *operands, **_understood(name, params, _scatter))]
    match name:
        case "scan":
            shape = {key: params[key] for key in ("jaxpr", "length", "reverse")}
            return control.scan(run, graph, avals, *operands, **shape)
        case "while" if params["cond_jaxpr"].out_avals[0].shape == ():
            return control.while_loop(run, graph, *operands, **_understood(name, params, control.while_loop))
        case "while":
            return run(_in_step(equation), operands)
        case "cond":
            return control.cond(run, graph, *operands, branches=params["branches"])
        case "platform_index":
            on_cpu = [names is None or "cpu" in names for names in params["platforms"]].index(True)
            return [scalar(graph.constant(on_cpu, avals[0].dtype))]
        case "custom_linear_solve":
            start, lengths = sum(params["const_lengths"][:2]), params["const_lengths"]
            constants = operands[start : start + lengths.solve]
            return run(params["jaxprs"].solve, [*constants, *operands[sum(lengths) :]])
        case "unvmap_any" | "unvmap_all" | "unvmap_max":
            reduction = {"unvmap_any": "reduce_or", "unvmap_all": "reduce_and", "unvmap_max": "reduce_max"}[
                name
            ]
            return _RULES[reduction](graph, avals, *operands, axes=range(len(operands[0].shape)))
        case "jrobust_call" if params["program"].is_native and not any(params["batched"]):
            return run(params["program"].jaxpr, operands)
    raise Unsuitable(f"it uses `{name}`")


def _as_type(tensor: Tensor, dtype: np.dtype) -> Tensor:
    if tensor.dtype == dtype:
        return tensor
    return each(lambda a: a.astype(dtype), jax.ShapeDtypeStruct(tensor.shape, dtype), tensor)


@functools.cache
def _keywords(rule: Callable[..., Any]) -> set[str]:
    return {p.name for p in inspect.signature(rule).parameters.values() if p.kind == p.KEYWORD_ONLY}


def _understood(name: str, params: dict[str, Any], rule: Callable[..., Any]) -> dict[str, Any]:
    """The parameters that `rule` takes. Any other must be a hint, or not be set."""
    known = _keywords(rule)
    for key, value in params.items():
        if key not in known and key not in _HINTS and value is not None:
            raise Unsuitable(f"it uses `{name}` with `{key}={value}`")
    return {key: value for key, value in params.items() if key in known}


@functools.lru_cache(256)
def _expansion(name: str, types: tuple[Any, ...], params: tuple[Any, ...]) -> Any:
    operands = [jax.ShapeDtypeStruct(*each_type) for each_type in types]
    with jax.numpy_rank_promotion("allow"):
        return jax.make_jaxpr(functools.partial(EXPANSIONS[name], **dict(params)))(*operands)


def _scatter(
    run: control.Run,
    *operands: Tensor,
    update_jaxpr: Any,
    update_consts: Any,
    dimension_numbers: Any,
    mode: Any,
) -> Tensor:
    def combine(old: Node, new: Node) -> Node:
        return new if update_jaxpr is None else run(update_jaxpr, [scalar(old), scalar(new)])[0][()]

    if update_consts:
        raise Unsuitable("it uses `scatter` with a function that closes over an array")
    a, starts, new = operands
    return scatter(a, starts, new, combine, dimension_numbers, mode)


def _in_step(equation: Any) -> Any:
    """A `while` that `vmap` has given a condition for each member, as one with a single condition."""
    params, as_function = equation.params, jax.extend.core.jaxpr_as_fun
    split, start = params["cond_nconsts"], params["cond_nconsts"] + params["body_nconsts"]

    def loop(*operands: Any) -> Any:
        goes_on = lambda values: as_function(params["cond_jaxpr"])(*operands[:split], *values)[0]

        def body(values: list[Any]) -> list[Any]:
            active, after = (
                goes_on(values),
                as_function(params["body_jaxpr"])(*operands[split:start], *values),
            )
            spread = lambda a: jax.lax.broadcast_in_dim(active, a.shape, range(active.ndim))
            return [jax.lax.select(spread(old), new, old) for new, old in zip(after, values)]

        return jax.lax.while_loop(lambda values: goes_on(values).any(), body, list(operands[start:]))

    return jax.make_jaxpr(loop)(*(jax.ShapeDtypeStruct(v.aval.shape, v.aval.dtype) for v in equation.invars))
