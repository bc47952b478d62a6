"""From a jaxpr to a compiled program, and the call of that program from JAX."""

import functools
import logging
import sys
import threading
import warnings
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .emitter import Module, emit
from .ffi import TARGET
from .interpreter import read_program
from .library import library
from .listing import listing
from .machine import Processor, host
from .schedule import make_schedule

graph_logger = logging.getLogger("jrobust.graph")
_checking = threading.Lock()


class Compiled(NamedTuple):
    key: int
    tables: list[np.ndarray]
    scratch_bytes: int


def translate(jaxpr: Any, batched: Sequence[bool], processor: Processor) -> Module:
    """LLVM's text for the arguments that are `batched`, or for a single lane if none is.

    Raises:
        Unsuitable: If the program has an operation with no translation.
    """
    schedule = make_schedule(read_program(jaxpr, single_lane=not any(batched)), batched)
    if graph_logger.isEnabledFor(logging.DEBUG):
        graph_logger.debug("%s", listing(schedule))
    is_double = any(node.dtype == np.float64 for node in schedule.nodes if node.dtype is not None)
    precision = np.dtype(np.float64 if is_double and jax.config.read("jax_enable_x64") else np.float32)
    return emit(schedule, processor.lanes(precision) if any(batched) else 1)


def compile_program(jaxpr: Any, batched: Sequence[bool]) -> Compiled:
    module = translate(jaxpr, batched, host())
    return Compiled(library().add(module.text), module.tables, module.scratch_bytes)


def call_compiled(compiled: Compiled, args: Sequence[Any], results: Sequence[Any], lanes: int) -> list[Array]:
    header = np.array([compiled.key, lanes], np.uint64).view(np.uint32)
    scratch = jax.ShapeDtypeStruct((max(compiled.scratch_bytes, 1),), np.uint8)
    return list(jax.ffi.ffi_call(TARGET, [*results, scratch])(header, *args, *compiled.tables)[:-1])


def is_available() -> bool:
    """Whether compiled code gives right answers here. If it does not, this warns once."""
    with _checking:
        return _passes_self_check()


@functools.cache
def _passes_self_check() -> bool:
    try:
        _check_self()
    except Exception as error:
        warnings.warn(
            f"jrobust's native code does not work here ({type(error).__name__}: {error}), so it runs as "
            "matrices, which is right but much slower. Upgrading jrobust may help.",
            stacklevel=1,
        )
        return False
    return True


def _check_self() -> None:
    processor = host().triple.partition("-")[0]
    if processor not in ("x86_64", "aarch64", "arm64") or sys.byteorder != "little":
        raise RuntimeError(f"it does not know the processor {processor}")
    table, xs = np.arange(8, dtype=np.float32) ** 2, np.arange(19, dtype=np.float32) / 4
    like = jax.ShapeDtypeStruct((), xs.dtype)
    jaxpr = jax.make_jaxpr(lambda x: jax.lax.cbrt(x) + jnp.asarray(table)[x.astype(np.int32)])(like)
    compiled = compile_program(jaxpr, [True])
    program = jax.jit(lambda xs: call_compiled(compiled, [xs], [jax.typeof(xs)], len(xs))[0])
    with jax.ensure_compile_time_eval(), jax.default_device(jax.local_devices(backend="cpu")[0]):
        found = np.asarray(program(xs))
    if not np.allclose(found, np.cbrt(xs) + table[xs.astype(int)]):
        raise RuntimeError("a trial gave a wrong answer")
