"""Reads a jaxpr into the graph. A primitive is translated only if all its parameters are understood."""

import collections
import functools
import inspect
from collections.abc import Callable, Container, Sequence
from typing import Any

import jax
import numpy as np
from jax.extend.core import Literal, jaxpr_as_fun

from . import control
from .composite import is_composite, spelled_out
from .elementwise import PROMOTING, SCALAR_RULES, each, each_in_loop
from .expansions import EXPANSIONS
from .functions import FUNCTIONS
from .graph import Graph
from .indexing import INDEXING_RULES, scatter
from .keys import KEY, WORD, is_key, packed, unpacked
from .node import Node, Unsuitable
from .products import dot_general
from .reductions import REDUCTION_RULES
from .tensor import Tensor, literal, scalar, stored
from .views import VIEW_RULES

_RULES = VIEW_RULES | INDEXING_RULES | REDUCTION_RULES | {"dot_general": dot_general}
# These run the jaxpr under the given name. Their other parameters concern derivatives, batching or devices.
_CALLS = {
    "jit": "jaxpr", "pjit": "jaxpr", "closed_call": "call_jaxpr", "remat2": "jaxpr", "checkpoint": "jaxpr",
    "custom_jvp_call": "call_jaxpr", "custom_vjp_call": "call_jaxpr", "custom_vmap_call": "call",
}  # fmt: skip
_IDENTITIES = {
    "stop_gradient", "copy", "optimization_barrier", "name", "device_put", "nonbatchable", "random_clone",
}  # fmt: skip
_SCATTERS = {
    "scatter",
    *(f"scatter{dash}{op}" for dash in "-_" for op in ("add", "sub", "mul", "min", "max")),
}
# Parameters that cannot change a result on a CPU, or whose effect shows in the result's type.
_HINTS = {
    "sharding", "out_sharding", "weak_type", "precision", "preferred_element_type", "out_dtype",
    "unique_indices", "indices_are_sorted", "accuracy",
}  # fmt: skip
# With such a value it is no hint: an algorithm for a product may round its factors, and a tolerance may beat ours.
_DEMANDS = jax.lax.DotAlgorithm, jax.lax.DotAlgorithmPreset, jax.lax.Tolerance
# The parameters of control flow. Those that its rules do not take only repeat what the jaxprs' types say, or
# concern derivatives and speed.
_CONTROL = {
    "scan": {
        "jaxpr", "length", "reverse", "unroll", "num_consts", "num_carry", "ft_in", "ft_out", "linear",
        "_split_transpose",
    },
    "while": {"cond_jaxpr", "body_jaxpr", "cond_nconsts", "body_nconsts"},
    "cond": {"branches", "branches_platforms"},
    "platform_index": {"platforms"},
    "custom_linear_solve": {"const_lengths", "jaxprs"},
}  # fmt: skip
_TYPES = {np.dtype(name) for name in ("?", "f4", "f8", "i1", "i2", "i4", "i8", "u1", "u2", "u4", "u8")}


def read_program(jaxpr: Any, *, single_lane: bool, is_portable: bool = False) -> list[Node]:
    """An array for each of the jaxpr's results, in terms of an `input` for each of its arguments."""
    graph = Graph(single_lane=single_lane, is_portable=is_portable)
    used = _uses(jaxpr.jaxpr)
    arguments: list[Any] = [
        _argument(graph, i, var.aval) if var in used else None for i, var in enumerate(jaxpr.jaxpr.invars)
    ]
    if any(is_key(aval.dtype) for aval in jaxpr.out_avals):
        raise Unsuitable("it returns a random key")
    try:
        return [tensor.array() for tensor in _run(graph, jaxpr, arguments)]
    except RecursionError:
        raise Unsuitable("its operations are nested too deeply") from None


def _argument(graph: Graph, position: int, aval: Any) -> Tensor:
    if is_key(aval.dtype):
        return packed(stored(graph.input(position, WORD, 2 * aval.size), (*aval.shape, 2)))
    return stored(graph.input(position, _checked(aval, "an argument").dtype, aval.size), aval.shape)


def _constant(graph: Graph, value: Any, aval: Any) -> Tensor:
    if is_key(aval.dtype):
        with jax.ensure_compile_time_eval():
            return packed(literal(graph, np.asarray(jax.random.key_data(value))))
    return literal(graph, np.asarray(value, _checked(aval, "a constant").dtype))


def _checked(aval: Any, name: str) -> Any:
    """The shape and the type that the graph gives such a value."""
    dtype = getattr(aval, "dtype", None)
    if is_key(dtype):
        return jax.ShapeDtypeStruct(aval.shape, KEY)
    if not isinstance(dtype, np.dtype) or dtype not in _TYPES:
        raise Unsuitable(f"it uses {name} of the type {aval.str_short()}")
    return aval


def _uses(jaxpr: Any) -> collections.Counter[Any]:
    """How often each variable is read on the way to a result."""
    uses = collections.Counter(var for var in jaxpr.outvars if not isinstance(var, Literal))
    for equation in reversed(jaxpr.eqns):
        if equation.effects or any(var in uses for var in equation.outvars):
            uses.update(var for var in equation.invars if not isinstance(var, Literal))
    return uses


def _run(graph: Graph, closed: Any, arguments: Sequence[Tensor]) -> list[Tensor]:
    jaxpr, constants = getattr(closed, "jaxpr", closed), getattr(closed, "consts", ())
    uses, values = _uses(jaxpr), {}

    def define(variables: Sequence[Any], tensors: Sequence[Tensor]) -> None:
        """A formula is worked out anew by each of its readers, so one with several goes to memory."""
        for var, tensor in zip(variables, tensors, strict=True):
            values[var] = tensor.settled() if uses[var] > 1 else tensor

    define(jaxpr.invars, arguments)
    for var, value in zip(jaxpr.constvars, constants, strict=True):
        if var in uses:
            values[var] = _constant(graph, value, var.aval)
    read = lambda var: _constant(graph, var.val, var.aval) if isinstance(var, Literal) else values[var]
    for equation in jaxpr.eqns:
        if equation.effects or any(var in uses for var in equation.outvars):
            define(equation.outvars, _equation(graph, equation, [read(var) for var in equation.invars]))
    return [read(var) for var in jaxpr.outvars]


def _equation(graph: Graph, equation: Any, operands: list[Tensor]) -> Sequence[Tensor]:
    name, params = equation.primitive.name, equation.params
    run = functools.partial(_run, graph)
    if name in _CALLS:
        return run(params[_CALLS[name]], operands)
    if is_composite(equation):
        return run(spelled_out(equation), operands)
    avals = [_checked(var.aval, f"`{name}` with a result") for var in equation.outvars]
    if name in _IDENTITIES:
        return operands
    if name in SCALAR_RULES:
        rule = SCALAR_RULES[name]
        if name in PROMOTING:
            operands = [_as_type(operand, avals[0].dtype) for operand in operands]
        apply = each_in_loop if name in FUNCTIONS else each
        return [apply(functools.partial(rule, **_understood(name, params, rule)), avals[0], *operands)]
    if name in _RULES:
        return _RULES[name](graph, avals, *operands, **_understood(name, params, _RULES[name]))
    if name in EXPANSIONS:
        return _expand(run, equation, operands)
    if name in _SCATTERS:
        return [_scatter(run, *operands, **_understood(name, params, _scatter))]
    _check_parameters(name, params, _CONTROL.get(name) or params)
    match name:
        case "scan":
            shape = {key: params[key] for key in ("jaxpr", "length", "reverse")}
            return control.scan(run, graph, avals, *operands, **shape)
        case "while" if params["cond_jaxpr"].out_avals[0].shape == ():
            return control.while_loop(run, graph, *operands, **params)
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
            return REDUCTION_RULES[reduction](graph, avals, *operands, axes=range(len(operands[0].shape)))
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
    """The parameters that `rule` takes."""
    known = _keywords(rule)
    _check_parameters(name, params, known)
    return {key: value for key, value in params.items() if key in known}


def _check_parameters(name: str, params: dict[str, Any], known: Container[str]) -> None:
    """Any other than the `known` must be a hint, or not be set."""
    for key, value in params.items():
        is_hint = key in _HINTS and not isinstance(value, _DEMANDS)
        if key not in known and not is_hint and value is not None:
            raise Unsuitable(f"it uses `{name}` with `{key}={value}`")


def _expand(run: control.Run, equation: Any, operands: list[Tensor]) -> list[Tensor]:
    name, inputs = equation.primitive.name, zip(equation.invars, operands)
    understood = tuple(_understood(name, equation.params, EXPANSIONS[name]).items())
    operands = [unpacked(a) if is_key(var.aval.dtype) else a for var, a in inputs]
    types = [jax.ShapeDtypeStruct(a.shape, a.dtype) for a in operands]
    with jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
        results = run(_tracer(name, understood)(*types), operands)
    return [
        packed(a) if is_key(var.aval.dtype) else a for var, a in zip(equation.outvars, results, strict=True)
    ]


@functools.lru_cache(256)
def _tracer(name: str, params: tuple[Any, ...]) -> Callable[..., Any]:
    """JAX keeps a function's jaxprs by the types of its arguments and by its own settings."""
    return jax.make_jaxpr(functools.partial(EXPANSIONS[name], **dict(params)))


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
    params = equation.params
    split, start = params["cond_nconsts"], params["cond_nconsts"] + params["body_nconsts"]

    def loop(*operands: Any) -> Any:
        goes_on = lambda values: jaxpr_as_fun(params["cond_jaxpr"])(*operands[:split], *values)[0]

        def body(values: list[Any]) -> list[Any]:
            active, after = (
                goes_on(values),
                jaxpr_as_fun(params["body_jaxpr"])(*operands[split:start], *values),
            )
            spread = lambda a: jax.lax.broadcast_in_dim(active, a.shape, range(active.ndim))
            return [jax.lax.select(spread(old), new, old) for new, old in zip(after, values)]

        return jax.lax.while_loop(lambda values: goes_on(values).any(), body, list(operands[start:]))

    return jax.make_jaxpr(loop)(*(jax.ShapeDtypeStruct(v.aval.shape, v.aval.dtype) for v in equation.invars))
