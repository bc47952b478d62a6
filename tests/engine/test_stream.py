"""A stream gives the rows of the batch call, by its quick route and by its general one."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from textbook import linear_plant

import jrobust
from jrobust import RESULTS, Samples, Signal, Stream

pytestmark = pytest.mark.usefixtures("quick_compilation")

TS = np.cumsum(np.random.default_rng(0).uniform(0.05, 0.3, 12))
YS = np.where(np.arange(12) == 4, np.nan, np.where(np.arange(12) == 8, 90, np.cos(TS)))[:, None]
START = {"x0": [0.5, 0], "P0": 1}
KNOTS = np.linspace(-4, 4, 200)
SPRINGS = {
    "formula": jnp.sin,
    "table": lambda x: jnp.interp(x, KNOTS, KNOTS / 2),
    "library": lambda x: jnp.sort(jnp.array([x, x**3]))[0],
}


def swinging(spring):
    f = lambda t, x, u, p: jnp.array([x[1], -SPRINGS[spring](x[0])])
    return jrobust.ExtendedKalmanFilter(jrobust.Plant(f, lambda t, x, u, p: x[:1], 2), np.eye(2), 0.1)


def stepped(stream, state, ts=TS, ys=YS):
    for t, y in zip(ts, ys):
        state, info = stream.step(state, t, y)
        yield state, info


@pytest.mark.parametrize(("spring", "x64"), [*((name, True) for name in SPRINGS), ("formula", False)])
def test_gated_samples_give_the_batchs_rows(spring, x64):
    with jax.enable_x64(x64):
        filter = swinging(spring)
        whole, stream = (
            jrobust.estimate(filter, Samples(TS, YS), gate=0.999, **START),
            Stream(filter, gate=0.999),
        )
        states, infos = zip(*stepped(stream, stream.init(TS[0], **START)))
    assert [bool(info.rejected) for info in infos] == [k == 8 for k in range(12)]
    assert all(isinstance(state.x, np.ndarray) and state.x.dtype == whole.x.dtype for state in states)
    np.testing.assert_allclose([state.P for state in states], whole.P, atol=1e-12 if x64 else 1e-5)
    np.testing.assert_allclose([info.z for info in infos], whole.z, atol=1e-12 if x64 else 1e-5)


def test_a_stream_can_branch_be_scanned_and_hand_over_to_the_batch():
    filter = swinging("formula")
    whole, stream = jrobust.estimate(filter, Signal(TS, YS), **START), Stream(filter, continuous=True)
    first = stream.init(TS[0], **START)
    states = [state for state, _ in stepped(stream, first)]
    again, _ = stream.step(states[5], TS[6], YS[6])
    assert np.array_equal(again.x, states[6].x)
    last, _ = jax.lax.scan(lambda state, row: stream.step(state, *row), first, (TS, YS))
    rest = jrobust.estimate(filter, Signal(TS[6:], YS[6:]), state=states[5])
    np.testing.assert_allclose([states[-1].x, last.x, rest.x[-1]], 3 * [whole.x[-1]], atol=1e-10)
    closed_over = jax.jit(lambda: stream.step(states[5], TS[6], YS[6])[0].x)
    np.testing.assert_allclose(closed_over(), states[6].x, atol=1e-10)


def test_a_failure_is_diagnosed_and_final():
    # Without a sample, dP/dt = 1 + P² from P = 0, which is a tangent.
    filter = jrobust.ExtendedHInfFilter(linear_plant([[0]], [[1]]), 1, 1, 1)
    stream = Stream(filter, throw=False)
    states = [s for s, _ in stepped(stream, stream.init(0, [0], 0), [1, 2, 3], np.full((3, 1), np.nan))]
    assert [state.result for state in states] == [RESULTS.successful, *2 * [RESULTS.riccati_escape]]
    assert states[2].t_fail == pytest.approx(np.pi / 2, rel=1e-4) and np.isnan(states[2].x).all()
    with pytest.raises(jrobust.EstimationError, match=r"t = 1.57.*Raise gamma"):
        Stream(filter).step(states[0], 2, [np.nan])


def test_a_wrong_state_is_refused():
    stream = Stream(swinging("formula"))
    state = stream.init(0, **START)
    with pytest.raises(TypeError, match="first of the two results"):
        stream.step((state, None), 1, [0])
    with pytest.raises(ValueError, match="`state.x` must have shape"):
        Stream(jrobust.ExtendedKalmanFilter(linear_plant([[0]], [[1]]), 1, 1)).step(state, 1, [0])
