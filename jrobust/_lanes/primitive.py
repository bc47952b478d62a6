"""`call`: run a function so that `vmap` turns into lanes, and both modes of autodiff work through its loops.

The layout is chosen when the program is lowered. By then the batch size and the platform are known and the
derivatives have been taken, so batches, gradients and batches of gradients all get the same treatment.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, Literal, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.extend.core import ClosedJaxpr, Primitive, jaxpr_as_fun
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array

from .._results import is_traced
from .layout import as_matrices, in_lanes, lanes_of, report_fallback
from .native import Compiled, compile_program, is_available
from .node import Unsuitable

T = TypeVar("T")
FlatFunction = Callable[..., Sequence[Array]]
Layout = Literal["native", "native if possible", "matrix"]
"""The second falls back silently, and leaves it to the calls inside to be native."""


class _Program:
    """A function of flat arrays for one lane. `function(reverse, *args)` may adapt to reverse mode.

    A tangent program takes the original arguments first, is linear in the rest, and can be `transposed`.
    """

    def __init__(self, function: FlatFunction, shapes: Sequence[Any], layout: Layout) -> None:
        self.function, self.shapes = function, list(shapes)
        self.layout: Layout = layout
        self.transposed: Callable[[], _Program] | None = None
        self._compiled: dict[tuple[bool, ...], Compiled | None] = {}

    @property
    def is_native(self) -> bool:
        return self.layout != "matrix"

    @functools.cached_property
    def jaxpr(self) -> Any:
        return jax.make_jaxpr(functools.partial(self.function, False))(*self.shapes)

    @functools.cached_property
    def inexact_outputs(self) -> list[int]:
        return [i for i, aval in enumerate(self.jaxpr.out_avals) if jnp.issubdtype(aval.dtype, jnp.inexact)]

    def compiled(self, batched: tuple[bool, ...]) -> Compiled | None:
        """None if it is to run as matrices."""
        if self.is_native and batched not in self._compiled and is_available():
            try:
                self._compiled[batched] = compile_program(self.jaxpr, batched)
            except Unsuitable as reason:
                self._compiled[batched] = None
                if self.layout == "native":
                    report_fallback(reason)
        return self._compiled.get(batched)

    def tangent(self, moving: Sequence[int]) -> "_Program":
        """The derivative in the arguments at the positions `moving`."""
        count, outputs = len(self.shapes), self.inexact_outputs

        def restricted(reverse: bool, args: Sequence[Array]) -> tuple[FlatFunction, list[Array]]:
            def function(*moved: Array) -> list[Array]:
                changed = dict(zip(moving, moved))
                results = self.function(reverse, *(changed.get(i, arg) for i, arg in enumerate(args)))
                return [results[i] for i in outputs]

            return function, [args[i] for i in moving]

        def push(reverse: bool, *args: Array) -> Sequence[Array]:
            return jax.jvp(*restricted(reverse, args[:count]), list(args[count:]))[1]

        def pull(_: bool, *args: Array) -> Sequence[Array]:
            function, primals = restricted(True, args[:count])
            return jax.vjp(function, *primals)[1](list(args[count:]))

        program = _Program(push, [*self.shapes, *(self.shapes[i] for i in moving)], self.layout)
        cotangents = [_shape(self.jaxpr.out_avals[i]) for i in outputs]
        program.transposed = lambda: _Program(pull, [*self.shapes, *cotangents], self.layout)
        return program


def _shape(array: Any) -> jax.ShapeDtypeStruct:
    return jax.ShapeDtypeStruct(array.shape, array.dtype)


def call(function: Callable[..., T], *args: Any, layout: Layout = "native") -> T:
    """`function(reverse, *args)`, where `reverse` says whether it is being differentiated in reverse mode."""
    dynamic, static = eqx.partition(args, eqx.is_array)
    leaves, structure = jax.tree.flatten(dynamic)
    returned = []

    def flat(reverse: bool, *leaves: Array) -> list[Array]:
        result = function(reverse, *eqx.combine(jax.tree.unflatten(structure, leaves), static))
        arrays, others = eqx.partition(result, eqx.is_array)
        returned.append((jax.tree.structure(arrays), others))
        return jax.tree.leaves(arrays)

    program = _Program(flat, [_shape(leaf) for leaf in leaves], layout)
    if is_traced(program.jaxpr.consts):
        program, closed_over = _without_closure(program)
        leaves = [*closed_over, *leaves]
    results = _call_p.bind(*leaves, program=program, batched=(False,) * len(leaves))
    return eqx.combine(jax.tree.unflatten(returned[0][0], results), returned[0][1])


def _without_closure(program: _Program) -> tuple[_Program, list[Array]]:
    """Make arguments of the traced values that a model closes over, so that transformations can see them.

    They are gone by the time that reverse mode asks for its version, so both versions are traced now.
    """
    versions = {
        False: program.jaxpr,
        True: jax.make_jaxpr(functools.partial(program.function, True))(*program.shapes),
    }
    tracers = {id(value): value for jaxpr in versions.values() for value in jaxpr.consts if is_traced(value)}
    places = {key: i for i, key in enumerate(tracers)}
    bodies = {reverse: jaxpr.jaxpr for reverse, jaxpr in versions.items()}
    sources = {
        reverse: [(places.get(id(value)), None if is_traced(value) else value) for value in jaxpr.consts]
        for reverse, jaxpr in versions.items()
    }

    def function(reverse: bool, *args: Array) -> Sequence[Array]:
        constants = [value if place is None else args[place] for place, value in sources[reverse]]
        return jaxpr_as_fun(ClosedJaxpr(bodies[reverse], constants))(*args[len(places) :])

    closed_over = list(tracers.values())
    return _Program(function, [*map(_shape, closed_over), *program.shapes], program.layout), closed_over


def _abstract(*avals: Any, program: _Program, batched: tuple[bool, ...]) -> tuple[list[Any], Any]:
    lanes, jaxpr = lanes_of(avals, batched), program.jaxpr
    return [jax.core.ShapedArray((*lanes, *a.shape), a.dtype) for a in jaxpr.out_avals], jaxpr.effects  # pyright: ignore


def _lower(context: Any, *operands: Any, program: _Program, batched: tuple[bool, ...], on_cpu: bool) -> Any:
    # An exported program must run in a process that has not compiled it.
    stays_here = on_cpu and not context.module_context.lowering_parameters.for_export
    is_batch = lanes_of(context.avals_in, batched) > (1,)
    compiled = program.compiled(tuple(b and is_batch for b in batched)) if stays_here else None

    def run(*args: Array) -> list[Array]:
        if compiled is None:
            return as_matrices(program.jaxpr, args, batched)
        return in_lanes(compiled, program.jaxpr, args, batched)

    return mlir.lower_fun(run, multiple_results=True)(context, *operands)


def _batch(
    args: Sequence[Array], axes: Sequence[Any], *, program: _Program, batched: tuple[bool, ...]
) -> Any:
    """Fold the new axis into the lanes, so that nested vmaps make one long batch."""
    args = [arg if axis is None else jnp.moveaxis(arg, axis, 0) for arg, axis in zip(args, axes)]
    outer = lanes_of(args, [axis is not None for axis in axes])
    inner = next(((arg.shape[axis is not None],) for arg, axis, b in zip(args, axes, batched) if b), ())
    merged = []
    for arg, axis, was_batched, like in zip(args, axes, batched, program.shapes):
        if axis is not None or was_batched:
            arg = arg if axis is not None else arg[None]
            arg = arg if was_batched or not inner else arg[:, None]
            arg = jnp.broadcast_to(arg, (*outer, *inner, *like.shape))
            arg = arg.reshape(outer[0] * (inner or (1,))[0], *like.shape)
        merged.append(arg)
    now_batched = tuple(axis is not None or b for axis, b in zip(axes, batched))
    results = _call_p.bind(*merged, program=program, batched=now_batched)
    return [result.reshape(*outer, *inner, *result.shape[1:]) for result in results], [0] * len(results)


def _jvp(primals: Sequence[Array], tangents: Sequence[Any], *, program: _Program, batched: Any) -> Any:
    results = _call_p.bind(*primals, program=program, batched=batched)
    moving = [i for i, tangent in enumerate(tangents) if not isinstance(tangent, ad.Zero)]
    pushed = _call_p.bind(
        *primals,
        *(tangents[i] for i in moving),
        program=program.tangent(moving),
        batched=(*batched, *(batched[i] for i in moving)),
    )
    moved = dict(zip(program.inexact_outputs, pushed))
    still = lambda result: ad.Zero(jax.typeof(result).to_tangent_aval())
    return results, [moved[i] if i in moved else still(result) for i, result in enumerate(results)]


def _transpose(cotangents: Sequence[Any], *args: Any, program: _Program, batched: tuple[bool, ...]) -> Any:
    assert program.transposed is not None
    transposed = program.transposed()
    count = len(transposed.shapes) - len(cotangents)
    pulled = _call_p.bind(
        *args[:count],
        *map(ad.instantiate_zeros, cotangents),
        program=transposed,
        batched=(*batched[:count], *[any(batched)] * len(cotangents)),
    )
    return [None] * count + [
        (cotangent.sum(0) if any(batched) and not b else cotangent) if ad.is_undefined_primal(arg) else None
        for cotangent, arg, b in zip(pulled, args[count:], batched[count:])
    ]


_call_p = Primitive("jrobust_call")
_call_p.multiple_results = True
_call_p.def_impl(lambda *args, **params: jax.jit(functools.partial(_call_p.bind, **params))(*args))
_call_p.def_effectful_abstract_eval(_abstract)
batching.primitive_batchers[_call_p] = _batch
ad.primitive_jvps[_call_p] = _jvp
ad.primitive_transposes[_call_p] = _transpose
mlir.register_lowering(_call_p, functools.partial(_lower, on_cpu=False))
mlir.register_lowering(_call_p, functools.partial(_lower, on_cpu=True), platform="cpu")
