"""Random JAX programs, made so that rounding cannot change a branch.

A program keeps a pool of arrays, and each step adds to it. Its floats are small multiples of a half, infinite or
NaN, so arithmetic on them is exact and must match bit for bit. A result that is rounded leaves the program at once.
"""

import functools
import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

SPECIAL = [0.0, -0.0, np.inf, -np.inf, np.nan]
MODES = ["clip", "fill", "promise_in_bounds"]


def numbers(random, shape, dtype, special=0.15):
    dtype = np.dtype(dtype)
    if dtype.kind == "b":
        return np.asarray(random.random(shape) < 0.5)
    if dtype.kind == "f":
        usual, rare = random.integers(-8, 9, shape) / 2, np.array(SPECIAL)
    else:
        limits = np.iinfo(dtype)
        usual = random.integers(-3, 9, shape)
        rare = np.array([limits.min, limits.max, limits.max // 2 + 1, 0, 31, 32, 64], dtype)
    usual, rare = np.asarray(usual).astype(dtype), np.asarray(random.choice(rare, shape), dtype)
    return np.where(random.random(shape) < special, rare, usual)


@jax.custom_jvp
def tame(x):
    """Back to a small whole number. Zeros keep their signs, and what is not finite stays as it is."""
    near = lax.clamp(x.dtype.type(-999), x, x.dtype.type(999))
    return lax.floor(lax.select(lax.is_finite(x) & (abs(x) > 4), near - 8 * lax.round(near / 8), x))


tame.defjvp(lambda primals, tangents: (tame(*primals), *tangents))


def finite(x):
    return jnp.where(jnp.isfinite(x), x, 1) if x.dtype.kind == "f" else x


def plain_zeros(x):
    return jnp.where(x == 0, 0, x) if x.dtype.kind == "f" else x


def plain_nans(x):
    """The sign of a NaN is not defined."""
    return jnp.where(jnp.isnan(x), np.nan, x) if x.dtype.kind == "f" else x


class Builder:
    """`large` is a size at which arrays go to memory. `truth` is an argument that is always true."""

    deepest = 3

    def __init__(self, seed, large, derivative, truth=None, pool=(), depth=0):
        self.random = np.random.default_rng(seed)
        self.large, self.derivative, self.truth, self.depth = large, derivative, truth, depth
        self.pool, self.rounded = list(pool), []

    def pick(self, options):
        return options[self.random.integers(len(options))]

    def chance(self, probability=0.5):
        return bool(self.random.random() < probability)

    def between(self, low, high):
        return int(self.random.integers(low, high + 1))

    def order(self, n):
        return self.random.permutation(n).tolist()

    def some(self, n):
        return [axis for axis in range(n) if self.chance()]

    def dtype(self, kinds="fiub"):
        names = ["f8"] * 8 + ["f4"] * 3 + ["i4", "i8"] * 2 + ["i1", "i2", "u1", "u2", "u4", "u8", "?", "?"]
        return jax.dtypes.canonicalize_dtype(self.pick([n for n in names if np.dtype(n).kind in kinds]))

    def shape(self, least_rank=0, may_be_empty=True):
        shape = [self.between(1, 4) for _ in range(max(least_rank, self.pick([0, 1, 1, 2, 2, 3])))]
        if shape and self.chance(0.2):
            axis = self.between(0, len(shape) - 1)
            shape[axis] *= self.large // math.prod(shape) + self.between(0, 2) or 1
        elif shape and may_be_empty and self.chance(0.04):
            shape[self.between(0, len(shape) - 1)] = 0
        return tuple(shape)

    def recent(self, options):
        return options[-min(self.random.geometric(0.35), len(options))]

    def array(self, kinds="fiub", least_rank=0, may_be_empty=True):
        """One of the pool as it is, if there is one that fits."""
        fits = [a for a in self.pool if a.dtype.kind in kinds and a.ndim >= least_rank]
        fits = [a for a in fits if (a.size or may_be_empty) and a.size <= 3 * self.large + 50]
        if fits and self.chance(0.85):
            return self.recent(fits)
        return self.make(self.shape(least_rank, may_be_empty), self.dtype(kinds))

    def make(self, shape, dtype):
        shape, dtype = tuple(shape), np.dtype(dtype)
        same = [a for a in self.pool if (a.shape, a.dtype) == (shape, dtype)]
        if same and self.chance(0.7):
            return self.recent(same)
        if self.chance(0.15):
            values = numbers(self.random, shape, dtype, 0.03 if self.derivative else 0.15)
            return jnp.asarray(
                np.where(self.random.random(shape) < self.pick([0.1, 1]), values, dtype.type(0))
            )
        a = self.converted(self.recent([a for a in self.pool if a.size]), dtype).ravel()
        if self.chance(0.15):
            return jnp.broadcast_to(a[-1], shape)
        size = math.prod(shape)
        return (a if size <= a.size else jnp.tile(a, -(-size // a.size)))[:size].reshape(shape)

    def like(self, a):
        return self.make(a.shape, a.dtype)

    def converted(self, a, dtype):
        return self.exact(a.astype(dtype)) if a.dtype.kind != "f" else a.astype(dtype)

    def indices(self, shape, length, dtype=None):
        """Mostly in range, and otherwise just outside or anywhere."""
        raw = self.make(shape, dtype or self.dtype("iu"))
        return raw if self.chance(0.3) else raw % min(length + 2, 99) - raw.dtype.type(self.chance())

    def opaque(self, a):
        """No entry is a constant to the compiler."""
        return jnp.where(self.truth, a, self.truth.astype(a.dtype))

    def product(self, function, *factors):
        """A product with a constant zero is dropped, which must not matter if the rest is finite."""
        if self.chance():
            return function(*map(self.opaque, factors))
        return plain_zeros(function(*map(finite, factors)))

    def exact(self, a):
        return tame(a) if a.dtype.kind == "f" else a

    def families(self):
        return [ENTRYWISE] * 4 + [VIEWS, INDEXING, COMBINING, CONTROL] * 3 + [EXPANDED]

    def steps(self, count):
        for _ in range(count):
            families = [f for f in self.families() if self.depth < self.deepest or f is not CONTROL]
            self.step(self.pick(self.pick(families)))

    def step(self, operation):
        self.pool += jax.tree.leaves(operation(self))

    def function(self, results):
        """A random function of any arrays, which may close over the pool, and returns the like of `results`."""
        seed, count = self.between(0, 2**31), self.between(0, 3)

        def function(*args):
            args = jax.tree.leaves(args)
            inner = type(self)(
                seed, self.large, self.derivative, self.truth, [*self.pool, *args], self.depth + 1
            )
            inner.steps(count)
            return [inner.result(like, args) for like in results]

        return function

    def result(self, like, args):
        """Arguments come back unchanged, in other places, or with an entry replaced."""
        same = [a for a in args if (a.shape, a.dtype) == (like.shape, like.dtype)]
        if not same or self.chance(0.4):
            return self.like(like)
        a = self.pick(same)
        if a.size and self.chance(0.6):
            starts = [self.indices((), n, "i4") for n in a.shape]
            return lax.dynamic_update_slice(a, self.make([1] * a.ndim, a.dtype), starts)
        return a

    def carried(self):
        arrays = [self.array() for _ in range(self.between(1, 3))]
        return [*arrays, self.like(arrays[0])] if self.chance() else arrays


def entrywise(function, kinds, arity=1, is_product=False, has_derivative=True):
    def operation(b):
        a = b.array(kinds)
        args = [a, *(b.like(a) for _ in range(arity - 1))]
        args = [args[i] if has_derivative else lax.stop_gradient(args[i]) for i in b.order(arity)]
        return b.exact(b.product(function, *args) if is_product else function(*args))

    return operation


def rounded(function, arity=1):
    def operation(b):
        a = b.array("f")
        b.rounded.append(function(*map(b.opaque if b.chance() else finite, [a, b.like(a)][:arity])))

    return operation


def select(b):
    a, count = b.array(), b.between(1, 4)
    which = b.make(b.pick([(), a.shape]), bool if count == 2 else b.dtype("iu"))
    return lax.select_n(which if count == 2 else which % count, a, *(b.like(a) for _ in range(count - 1)))


def convert(b):
    a = b.array()
    return b.exact(
        (b.opaque(a) * b.pick([1, 64, 2.0**31, 2.0**62]) if a.dtype.kind == "f" else a).astype(b.dtype())
    )


def bitcast(b):
    a = plain_nans(lax.stop_gradient(b.array("fiu")))
    return lax.bitcast_convert_type(a, f"{b.pick('iu')}{a.dtype.itemsize}")


def in_total_order(name):
    primitive = getattr(lax, f"{name}_to_p")
    return entrywise(lambda a, b: primitive.bind(plain_nans(a), plain_nans(b)), "fi", 2, has_derivative=False)


def quotient(a, b):
    """Without 0 / 0, which XLA takes for −1, or for 1 if it sees a / a."""
    return lax.div(a, jnp.where((a == 0) & (b == 0), jnp.ones_like(b), b))


ENTRYWISE = [
    *(entrywise(f, "fiu", 2) for f in (lax.add, lax.sub, lambda a, b: -a + b, lambda a, b: a - (-b))),
    *(entrywise(f, "fiub", 2) for f in (lax.max, lax.min, lax.eq, lax.ne, lax.lt, lax.le, lax.gt, lax.ge)),
    *(entrywise(f, "iub", 2) for f in (lax.bitwise_and, lax.bitwise_or, lax.bitwise_xor)),
    *(entrywise(f, "iu", 2) for f in (quotient, lax.rem, lax.shift_left, lax.shift_right_logical)),
    *(entrywise(f, "f") for f in (lax.floor, lax.ceil, lax.round, jnp.rint, lax.is_finite, lambda a: 0.0 - a)),
    *(entrywise(f, "fiu") for f in (lax.neg, lax.sign, jnp.abs, jnp.copy, lax.stop_gradient, jax.device_put)),
    *(entrywise(f, "fiu", is_product=True) for f in (lax.square, lambda a: a**3, lambda a: a**0)),
    *map(in_total_order, ("eq", "lt", "le")),
    entrywise(lax.mul, "fiu", 2, is_product=True), entrywise(lambda a, b, c: a * b + c, "fiu", 3, is_product=True),
    entrywise(lax.shift_right_arithmetic, "iu", 2), entrywise(lax.bitwise_not, "iub"), entrywise(lax.clamp, "fiu", 3),
    entrywise(lax.rem, "f", 2, has_derivative=False), entrywise(lax.optimization_barrier, "fiub"),
    select, convert, bitcast,
]  # fmt: skip

ROUNDED = [
    *map(rounded, (lax.sin, lax.cos, lax.tan, lax.asin, lax.acos, lax.atan, lax.sinh, lax.cosh, lax.tanh)),
    *map(rounded, (lax.asinh, lax.acosh, lax.atanh, lax.exp, lax.exp2, lax.expm1, lax.log, lax.log1p, lax.logistic)),
    *map(rounded, (lax.sqrt, lax.rsqrt, lax.cbrt, lax.erf, lax.erfc, lambda a: lax.erf_inv(a / 4))),
    *(rounded(f, 2) for f in (lax.div, lax.atan2, lax.pow)),
    rounded(lambda a: a**-2), rounded(lambda a: lax.nextafter(*lax.stop_gradient((a, -a)))),
]  # fmt: skip


def broadcast(b):
    a = b.array()
    axis = b.between(0, a.ndim)
    a = jnp.expand_dims(a, axis)
    return (
        jnp.broadcast_to(a, [b.between(1, 3) if n == 1 else n for n in a.shape])
        if a.ndim < 5
        else a.squeeze()
    )


def sliced(b):
    a = b.array(least_rank=1)
    starts = [b.between(0, n // 2) for n in a.shape]
    limits = [n - b.between(0, (n - start) // 2) for n, start in zip(a.shape, starts)]
    return lax.slice(a, starts, limits, [b.pick([1, 1, 2, 3]) for _ in a.shape])


def reshape(b):
    a = b.array()
    return lax.reshape(a, b.pick([(a.size,), a.shape[::-1], (1, *a.shape)]), b.pick([None, b.order(a.ndim)]))


def rearrange(b):
    a = b.array()
    return lax.rev(lax.transpose(a, b.order(a.ndim)), b.some(a.ndim))


def join(b):
    a = b.array(least_rank=1)
    axis = b.between(0, a.ndim - 1)
    part = lambda: b.make([b.between(0, 3) if i == axis else n for i, n in enumerate(a.shape)], a.dtype)
    return jnp.stack([a, b.like(a)], axis), lax.concatenate([part(), a, part()], axis)


def split(b):
    a = b.array(least_rank=1)
    axis = b.between(0, a.ndim - 1)
    if a.shape[axis] < 5 and b.chance():
        return jnp.unstack(a, axis=axis)
    return jnp.split(a, [b.between(0, a.shape[axis])], axis)


def pad(b):
    a = b.array(least_rank=1)
    edge = lambda n: b.between(-(n > 1), 2)
    return lax.pad(
        a, lax.stop_gradient(b.make((), a.dtype)), [(edge(n), edge(n), b.pick([0, 0, 1, 2])) for n in a.shape]
    )


def iota(b):
    shape = b.shape(1)
    return b.exact(lax.broadcasted_iota(b.dtype("fiu"), shape, b.between(0, len(shape) - 1)))


def diagonal(b):
    n = math.isqrt(b.large) + b.between(-1, 2)
    return jnp.diag(b.make((n,), b.dtype()))


VIEWS = [broadcast, sliced, reshape, rearrange, join, split, pad, iota, diagonal]


def window(b, a):
    return [b.pick([min(n, 1), n, b.between(min(n, 1), n)]) for n in a.shape]


def corner(b, a):
    dtype = b.dtype("iu")
    return [b.indices((), n, dtype) for n in a.shape]


def dynamic_slice(b):
    a = b.array(least_rank=1)
    return lax.dynamic_slice(a, corner(b, a), window(b, a), allow_negative_indices=b.chance())


def dynamic_update_slice(b):
    a = b.array(least_rank=1)
    return lax.dynamic_update_slice(
        a, b.make(window(b, a), a.dtype), corner(b, a), allow_negative_indices=False
    )


def windows(b, a):
    """The indices, the sizes, the shape of all the windows and the dimension numbers of a gather or a scatter."""
    axes = b.order(a.ndim)
    batching = [axes.pop()] if a.ndim > 1 and b.chance(0.3) else []
    collapsed = sorted(axis for axis in axes if b.chance())
    indexed = axes[: b.between(1, len(axes))]
    sizes = [1 if axis in (*batching, *collapsed) else n for axis, n in enumerate(window(b, a))]
    counts = b.pick([[], [1], [3], [2, 2], [b.large + 1] if math.prod(sizes) < 3 else [2]])
    batch = [*counts, *(a.shape[axis] for axis in batching)]
    shown = [n for axis, n in enumerate(sizes) if axis not in (*batching, *collapsed)]
    offsets = sorted(b.order(len(batch) + len(shown))[: len(shown)])
    remaining = iter(batch), iter(shown)
    shape = [next(remaining[axis in offsets]) for axis in range(len(batch) + len(shown))]
    layout = offsets, collapsed, indexed, batching, [len(counts)] * len(batching)
    return b.indices((*batch, len(indexed)), a.shape[indexed[0]]), sizes, shape, map(tuple, layout)


def gather(b):
    a = b.array(least_rank=1, may_be_empty=False)
    starts, sizes, _, layout = windows(b, a)
    layout = lax.GatherDimensionNumbers(*layout)
    fill = b.pick([None, 1]) if a.dtype.kind in "fb" else b.pick([None, 3])
    return lax.gather(a, starts, layout, sizes, mode=b.pick(MODES), fill_value=fill)


def scatter(function, kinds="fiu", has_derivative=True):
    def operation(b):
        a = b.array(kinds, least_rank=1, may_be_empty=False)
        starts, _, shape, layout = windows(b, a)
        layout, mode, new = lax.ScatterDimensionNumbers(*layout), b.pick(MODES), b.make(shape, a.dtype)
        a, new = (a, new) if has_derivative else lax.stop_gradient((a, new))
        update = lambda a, new: function(a, starts, new, layout, mode=mode)
        if function is lax.scatter_mul:
            return b.exact(b.product(update, a, lax.sign(new)))
        return b.exact(update(a, new))

    return operation


def scatter_apply(a, starts, new, layout, mode):
    return lax.scatter_apply(a, starts, lambda x: 1 - x, layout, update_shape=new.shape, mode=mode)


INDEXING = [
    dynamic_slice, dynamic_update_slice, gather, gather, scatter(lax.scatter, "fiub"),
    *map(scatter, (lax.scatter_add, lax.scatter_sub)),
    *(scatter(f, has_derivative=False) for f in (lax.scatter_mul, lax.scatter_min, lax.scatter_max, scatter_apply)),
]  # fmt: skip


def reduction(function, kinds):
    def operation(b):
        a = b.array(kinds)
        axes = tuple(b.some(a.ndim))
        if function is lax.reduce_prod:
            return b.product(lambda a: function(a, axes), lax.sign(a))
        if function is lax.reduce_sum and math.prod(a.shape[axis] for axis in axes) == 1:
            return plain_zeros(
                function(a, axes)
            )  # XLA adds +0 to a single term only if it does not optimise.
        return (
            b.exact(function(a if a.size else lax.stop_gradient(a), axes))
            if a.size or "f" not in kinds
            else a
        )

    return operation


def along_axis(function):
    def operation(b):
        a = b.array("fiu", least_rank=1, may_be_empty=False)
        a, axis = lax.stop_gradient(a) if a.size > 20 else a, b.between(0, a.ndim - 1)
        if function in (lax.argmax, lax.argmin):
            return function(a, axis, np.int32)
        apply = functools.partial(function, axis=axis, reverse=b.chance())
        return b.exact(plain_zeros(b.product(apply, lax.sign(a)) if function is lax.cumprod else apply(a)))

    return operation


def dot(b):
    a = b.array("fiu")
    axes = b.order(a.ndim)
    summed, batch = axes[: (n := b.between(0, a.ndim))], axes[n : b.between(n, a.ndim)]
    free = b.pick([[], [2], [3, 2], [math.isqrt(b.large) + 1] if a.size < 2 * b.large else []])
    sizes = [*(a.shape[axis] for axis in (*summed, *batch)), *free]
    order = b.order(len(sizes))
    places = np.argsort(order).tolist()
    layout = (summed, places[:n]), (batch, places[n : n + len(batch)])
    other = b.make([sizes[i] for i in order], a.dtype)
    return b.exact(plain_zeros(b.product(lambda x, y: lax.dot_general(x, y, layout), a, other)))


def sort(b):
    a = b.array(least_rank=1)
    operands = [a, *(b.make(a.shape, b.dtype()) for _ in range(b.between(0, 2)))]
    return lax.sort(operands, b.between(0, a.ndim - 1), num_keys=b.between(1, len(operands)))


def top_k(b):
    a = b.array("fiu", least_rank=1, may_be_empty=False)
    axis = b.between(0, a.ndim - 1)
    return lax.top_k(plain_nans(a), b.between(1, a.shape[axis]), axis=axis)


def convolution(b):
    dtype, features, batches = b.dtype("f"), *b.pick([(1, 1), (1, 1), (2, 1), (1, 2)])
    signal = finite(b.make((2, 2, b.pick([3, 6, b.large // 3 + 3])), dtype))
    kernel = finite(b.make((2, 2 // features, b.between(1, 3)), dtype))
    stride, *dilations = ([b.pick([1, 1, 2])] for _ in range(3))
    padding = [(b.between(-1, 2), b.between(0, 3))]
    sums = lax.conv_general_dilated(signal, kernel, stride, padding, *dilations, None, features, batches)
    return b.exact(plain_zeros(sums))


def random_bits(b):
    key = jax.random.fold_in(jax.random.key(b.make((), b.dtype("i"))), b.make((), "u4"))
    key = jax.random.wrap_key_data(jax.random.key_data(jax.random.split(key, 3)))[b.make((), "i4") % 3]
    return jax.random.bits(key, b.pick([(), (2,), (b.large + 1,)]), b.dtype("u"))


def linear_algebra(function):
    def operation(b):
        """The matrix is well conditioned, and each lane has its own pivots."""
        n, dtype, batch = (
            b.pick([1, 2, 3, 3, 4, math.isqrt(b.large) + 1]),
            b.dtype("f"),
            b.pick([(), (), (2,)]),
        )
        noise = b.random.uniform(-1, 1, (*batch, n, n)).astype(dtype)
        a = (finite(b.make(noise.shape, dtype)) + noise) / (10 * n) + (noise * 0 + np.eye(n, dtype=dtype))
        mixed = jnp.roll(a, b.make((), "i4") % n, axis=-2)
        b.rounded += jax.tree.leaves(function(b, a, mixed, finite(b.make((*batch, n, 2), dtype))))

    return operation


def triangular_solve(b, a, mixed, right):
    options = {name: b.chance() for name in ("left_side", "lower", "transpose_a", "unit_diagonal")}
    return lax.linalg.triangular_solve(a, right if options["left_side"] else right.mT, **options)


COMBINING = [
    *(reduction(f, "fiu") for f in (lax.reduce_sum, lax.reduce_prod, lax.reduce_max, lax.reduce_min)),
    *(reduction(f, "iub") for f in (lax.reduce_and, lax.reduce_or, lax.reduce_xor)),
    *map(along_axis, (lax.argmax, lax.argmin, lax.cumsum, lax.cumprod, lax.cummax, lax.cummin)),
    dot, dot, dot, dot,
]  # fmt: skip

EXPANDED = [
    sort, top_k, convolution, random_bits, linear_algebra(triangular_solve),
    linear_algebra(lambda b, a, mixed, right: jnp.linalg.solve(mixed, right)),
    linear_algebra(lambda b, a, mixed, right: lax.linalg.lu(mixed)),
    linear_algebra(lambda b, a, mixed, right: jnp.linalg.qr(a)),
    linear_algebra(lambda b, a, mixed, right: jnp.linalg.cholesky(a)),
]  # fmt: skip


def scan(b):
    length, first = b.pick([0, 1, 2, 3, 5, 33, 40]), b.carried()
    row = lambda: jax.ShapeDtypeStruct(b.shape() if length < 9 else b.pick([(), (2,)]), b.dtype())
    xs = [b.make((length, *x.shape), x.dtype) for x in (row() for _ in range(b.between(0, 2)))]
    function = b.function([*first, *(row() for _ in range(b.between(0, 2)))])

    def body(carried, x):
        results = function(carried, x)
        return results[: len(first)], results[len(first) :]

    return lax.scan(body, first, xs, length, reverse=b.chance())[::-1]


def while_loop(b):
    if b.derivative == "reverse":
        return scan(b)
    first, trips = b.carried(), b.make(b.pick([(), (), (), (2,)]), "i4") % 4
    body, test = b.function(first), b.function([jax.ShapeDtypeStruct((), bool)])

    def loop(trips):
        goes_on = lambda state: (state[0] < trips) | ((state[0] < 5) & test(state)[0])
        return lax.while_loop(goes_on, lambda state: (state[0] + 1, body(state)), (np.int32(0), first))

    return jax.vmap(loop)(trips) if trips.ndim else loop(trips)


def switch(b):
    operands = b.carried()
    branches = [b.function(operands) for _ in range(b.between(2, 3))]
    if len(branches) == 2:
        return lax.cond(b.make((), bool), *branches, operands)
    return lax.switch(b.indices((), 3, "i4"), branches, operands)


def called(b):
    operands = b.carried()
    function = b.function(operands)
    on_cpu = lambda function: functools.partial(
        lax.platform_dependent, cpu=function, default=lambda same: same
    )
    return b.pick([jax.jit, jax.checkpoint, on_cpu])(function)(operands)


CONTROL = [scan, scan, while_loop, while_loop, switch, switch, called]
OPERATIONS = [*ENTRYWISE, *ROUNDED, *VIEWS, *INDEXING, *COMBINING, *EXPANDED, *CONTROL]
PROGRAMS_PER_ROUND = 16
"""So many consecutive seeds use every operation."""


class MemoryBuilder(Builder):
    """Its arrays are few, large and alike, so that they are often updated, swapped and read again later."""

    deepest = 2

    def families(self):
        return [[replace_entry, read_entry], [replace_entry], [running_maximum], CONTROL]

    def array(self, kinds="fiub", least_rank=0, may_be_empty=True):
        return self.recent([a for a in self.pool if a.shape == (self.large,)])

    def dtype(self, kinds="fiub"):
        return np.dtype("i4")

    def shape(self, least_rank=0, may_be_empty=True):
        return (self.large,) if least_rank or self.chance(0.7) else ()

    def recent(self, options):
        return self.pick(options[-4:])

    def indices(self, shape, length, dtype=None):
        return self.make(shape, "i4") & 3


def replace_entry(b):
    return lax.dynamic_update_slice(b.array(), b.make((), "i4")[None] + b.between(10, 99), [b.indices((), 0)])


def read_entry(b):
    return b.array(least_rank=1)[b.indices((), 0)]


def running_maximum(b):
    return lax.cummax(b.array(least_rank=1), reverse=True)


ON_MEMORY = [running_maximum, replace_entry, switch, replace_entry, replace_entry, read_entry]


def random_program(seed, large, derivative, on_memory):
    """The jaxpr, and how many of its first results are exact. Its first argument must be true."""
    b, counts = (MemoryBuilder if on_memory else Builder)(seed, large, derivative), []
    types = [((), bool), ((3,), b.dtype("f")), *((b.shape(), b.dtype(kinds)) for kinds in ("i", "fiub", "f"))]

    def program(truth, *args):
        b.truth, b.pool = truth, list(args)
        if on_memory:
            b.pool[0] = b.make((large,), "i4")
        for operation in (
            ON_MEMORY if on_memory else OPERATIONS[seed % PROGRAMS_PER_ROUND :: PROGRAMS_PER_ROUND]
        ):
            b.step(operation)
            b.steps(b.chance())
        # An array that is a result must be kept whole, so only some are.
        exact = [a for a in b.pool[:-3] if b.chance(0.6)] + b.pool[-3:]
        exact = [
            a[:4] + 1 if on_memory and a.ndim and a.dtype != bool and b.chance(0.8) else a for a in exact
        ]
        counts.append(len(exact))
        return [*exact, *b.rounded]

    with jax.numpy_rank_promotion("allow"):
        return jax.make_jaxpr(program)(*(jax.ShapeDtypeStruct(*each) for each in types)), counts[0]
