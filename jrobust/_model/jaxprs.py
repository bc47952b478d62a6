"""Give a jaxpr numbers of its own, and tell whether two compute the same."""

import contextlib
import functools
import hashlib
import os
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal, jaxprs_in_params

_JAX_FOLDER = os.path.dirname(jax.__file__) + os.sep


def detached(part: Any) -> Any:
    """A jaxpr, or a part of one, with copies of the NumPy arrays that JAX shares with their owner."""
    if isinstance(part, np.ndarray):
        return part.copy()
    if isinstance(part, Literal):
        return Literal(part.val.copy(), part.aval) if isinstance(part.val, np.ndarray) else part
    if isinstance(part, ClosedJaxpr):
        return ClosedJaxpr(_detached_body(part.jaxpr), [detached(value) for value in part.consts])
    if isinstance(part, Jaxpr):
        return _detached_body(part)
    if isinstance(part, JaxprEqn):
        params = part.params
        if _jax_function(part) is None:
            params = {name: detached(value) for name, value in params.items()}
        return part.replace(invars=list(map(detached, part.invars)), params=params)
    return tuple(map(detached, part)) if type(part) is tuple else part


def _detached_body(jaxpr: Jaxpr) -> Jaxpr:
    """Apart from `detached`, since in JAX 0.12 a closed jaxpr is its own `.jaxpr`."""
    return jaxpr.replace(eqns=list(map(detached, jaxpr.eqns)), outvars=list(map(detached, jaxpr.outvars)))


def may_be_stale(jaxpr: Jaxpr) -> bool:
    """Whether it holds a user's inner function, whose trace `jit`, `cond` or a loop may have kept from earlier."""
    return any(
        _jax_function(equation) is None and any(True for _ in jaxprs_in_params(equation.params))
        for equation in jaxpr.eqns
    )


def digest(jaxpr: ClosedJaxpr) -> bytes:
    """Equal for jaxprs with the same operations on the same numbers."""
    return hashlib.sha256(repr(list(_words(jaxpr, rules=True))).encode()).digest()


_kept_digest = functools.lru_cache(256)(digest)


def _jax_function(equation: JaxprEqn) -> ClosedJaxpr | None:
    """What it calls, if that is one such as `jnp.interp`, which reads nothing but its arguments."""
    if equation.primitive.name not in ("jit", "custom_jvp_call"):
        return None
    called = equation.params.get("jaxpr") or equation.params["call_jaxpr"]
    return called if _JAX_FOLDER in (called.jaxpr.debug_info.func_src_info or "") else None


def _words(part: Any, rules: bool) -> Iterator[Any]:
    if isinstance(part, ClosedJaxpr):
        yield from _jaxpr_words(part.jaxpr, rules)
        yield from _words(part.consts, rules)
    elif isinstance(part, Jaxpr):
        yield from _jaxpr_words(part, rules)
    elif isinstance(part, tuple | list):
        yield [list(_words(item, rules)) for item in part]
    elif isinstance(part, jax.core.Tracer | jax.Ref):  # pyright: ignore[reportAttributeAccessIssue]
        yield id(part)  # The jaxpr keeps it alive, so no other can take its place.
    elif isinstance(part, jax.Array) and jnp.issubdtype(part.dtype, jax.dtypes.prng_key):
        with jax.ensure_compile_time_eval():
            words = jax.random.key_data(part)
        yield from _words(words, rules)
    elif isinstance(part, jax.Array | np.ndarray):
        array = np.asarray(part)
        yield array.dtype.str, array.shape, hashlib.sha256(array.tobytes()).digest()
    elif part is None or isinstance(part, bool | int | float | complex | str | np.generic | np.dtype):
        yield part
    elif callback := getattr(part, "callback_func", None):
        cells = getattr(callback, "__closure__", None) or ()
        yield id(getattr(callback, "__code__", callback))
        yield from _words([cell.cell_contents for cell in cells], rules)
    else:
        # Rules are wrapped anew at each trace, so their addresses mean nothing.
        text = repr(part)
        yield type(part).__name__ if " at 0x" in text else text


def _jaxpr_words(jaxpr: Jaxpr, rules: bool) -> Iterator[Any]:
    numbers: dict[Any, int] = {}

    def names(variables: Any) -> list[Any]:
        return [
            list(_words(v.val, rules)) if isinstance(v, Literal) else numbers.setdefault(v, len(numbers))
            for v in variables
        ]

    yield names([*jaxpr.constvars, *jaxpr.invars])
    for equation in jaxpr.eqns:
        yield equation.primitive.name, names(equation.invars), names(equation.outvars)
        if (called := _jax_function(equation)) is not None:
            yield _kept_digest(called)
            continue
        yield from _words(list(equation.params.items()), rules)
        # A rule calls its own function, so the rules inside a rule have no end.
        if rules and equation.primitive.name == "custom_jvp_call":
            yield from _words(_derivative_rule(equation), rules=False)
    yield names(jaxpr.outvars)


def _derivative_rule(equation: JaxprEqn) -> Any:
    """JAX traces a `custom_jvp` rule when first asked, and keeps it. Asking now fixes what the rule reads."""
    count = len(equation.invars) - equation.params["num_consts"]
    with contextlib.suppress(Exception):  # A rule that fails matters only if it is used.
        return equation.params["jvp_jaxpr_fun"].call_wrapped(*[False] * count)[:2]
