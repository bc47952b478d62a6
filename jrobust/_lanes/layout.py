"""The two ways to run a batch: as native code in lanes, or as matrices under `jax.vmap`."""

import threading
import warnings
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend.core import jaxpr_as_fun
from jaxtyping import Array

from .keys import is_key
from .native import Compiled, call_compiled
from .node import Unsuitable

_reported: set[str] = set()
_reporting = threading.Lock()


def lanes_of(args: Sequence[Any], batched: Sequence[bool]) -> tuple[int, ...]:
    """The shape of the batch, which is empty if there is none."""
    return next(((arg.shape[0],) for arg, b in zip(args, batched) if b), ())


def as_matrices(jaxpr: Any, args: Sequence[Array], batched: Sequence[bool]) -> list[Array]:
    function = jaxpr_as_fun(jaxpr)
    return (jax.vmap(function, [0 if b else None for b in batched]) if any(batched) else function)(*args)


def in_lanes(compiled: Compiled, jaxpr: Any, args: Sequence[Array], batched: Sequence[bool]) -> list[Array]:
    lanes = lanes_of(args, batched)
    results = [jax.ShapeDtypeStruct((*lanes, *aval.shape), aval.dtype) for aval in jaxpr.out_avals]
    if lanes == (0,):
        return [jnp.zeros_like(result) for result in results]
    args = [jax.random.key_data(arg) if is_key(arg.dtype) else arg for arg in args]
    # The code never reads an argument of another type, but the call needs its place.
    args = [
        arg if jnp.issubdtype(arg.dtype, jnp.number) or arg.dtype == bool else jnp.zeros(0) for arg in args
    ]
    return call_compiled(compiled, args, results, *lanes or (1,))


def report_fallback(reason: Unsuitable) -> None:
    with _reporting:
        is_new = str(reason) not in _reported
        _reported.add(str(reason))
    if is_new:
        warnings.warn(
            f"This model runs as matrices, which is right but slower than native code, because {reason}. Write "
            "it without that, or pass `layout='matrix'` to accept this.",
            stacklevel=1,
        )
