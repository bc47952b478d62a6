"""The two ways to run a batch: entry by entry in lanes, or as matrices under `jax.vmap`."""

import logging
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend.core import jaxpr_as_fun
from jaxtyping import Array

from .emitter import Emitter
from .graph import Unsuitable
from .interpreter import Interpreter
from .one_function import loops_as_functions

logger = logging.getLogger("jrobust")


def as_matrices(jaxpr: Any, args: Sequence[Array], batched: Sequence[bool]) -> list[Array]:
    function = jaxpr_as_fun(jaxpr)
    return (jax.vmap(function, [0 if b else None for b in batched]) if any(batched) else function)(*args)


def in_lanes(jaxpr: Any, args: Sequence[Array], batched: Sequence[bool]) -> list[Array]:
    """As `as_matrices`, to which it falls back if the program is too large to take apart."""
    lanes = next((len(arg) for arg, b in zip(args, batched) if b), 1)
    interpreter = Interpreter()
    inputs = [interpreter.graph.placeholder(a.shape, a.dtype, 0, b) for a, b in zip(jaxpr.in_avals, batched)]
    try:
        values = interpreter.run(jaxpr, inputs)
    except Unsuitable as reason:
        logger.info("Running as matrices, because %s.", reason)
        return as_matrices(jaxpr, args, batched)
    roots = [interpreter.graph.whole(value, aval.dtype) for value, aval in zip(values, jaxpr.out_avals)]

    def run(*args: Array) -> list[Array]:
        known = {node: jnp.moveaxis(arg, 0, -1) if node.varying else arg for node, arg in zip(inputs, args)}
        return Emitter(lanes).evaluate(roots, known)

    results = (loops_as_functions(run, args) if lanes == 1 else run)(*args)
    return [jnp.moveaxis(result, -1, 0) if any(batched) else result[..., 0] for result in results]
