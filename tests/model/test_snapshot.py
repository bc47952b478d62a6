"""A model is the one that was written when it was made, whatever its functions close over."""

import copy
import pickle
import types

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jrobust
from jrobust import Plant

pytestmark = pytest.mark.usefixtures("quick_compilation")

X, U = np.ones(1), np.zeros(0)
CELL = """
def helper(x): return -k * x
jitted, filtered = jax.jit(helper), eqx.filter_jit(helper)
jitted_array = jax.jit(lambda x: -array * x)
def body(x, _): return helper(x), None
@jax.custom_jvp
def ruled(x): return -k * x
ruled.defjvp(lambda primals, tangents: (ruled(*primals), -k * tangents[0]))
"""
READS = {
    "global": "-k * x",
    "array": "-array * x",
    "scalar array": "-scalar * x",
    "JAX array": "-device * x",
    "attribute": "-box.k * x",
    "closure cell": "-cell() * x",
    "redefined helper": "redefined(x)",
    "jit": "jitted(x)",
    "filter_jit": "filtered(x)",
    "array in jit": "jitted_array(x)",
    "cond": "jax.lax.cond(t >= 0, helper, helper, x)",
    "scan": "jax.lax.scan(body, x, length=1)[0]",
    "custom_jvp": "ruled(x)",
    "relu": "-jax.nn.relu(k * x)",
}


class Notebook(dict):
    def __init__(self):
        super().__init__(jax=jax, jnp=jnp, eqx=eqx, array=np.ones(1), scalar=np.array(1.0))
        self["box"], self["cell"] = types.SimpleNamespace(), (lambda k: lambda: k)(1.0)
        exec(CELL, self)
        self.set(1.0)

    def set(self, k):
        self["k"] = self["array"][0] = self["scalar"][()] = self["box"].k = k
        self["cell"].__closure__[0].cell_contents = k
        self["redefined"], self["device"] = lambda x: -k * x, jax.device_put(np.array([k]))

    def function(self, body, arguments="t, x, u, p"):
        return eval(f"lambda {arguments}: {body}", self)


def whole(t, x, u, p):
    return x


def decay(t, x, u, p):
    return -p["k"] * x


def end(plant, rows=2):
    """x(1) from x(0) = 1, with no measurements."""
    record = jrobust.Samples(np.linspace(0, 1, rows), np.full(rows, np.nan))
    return jrobust.estimate(jrobust.ExtendedKalmanFilter(plant, 1, 1), record, x0=[1], P0=1).x[-1, 0]


def traced(method, *arguments):
    """As the library's own programs get it: through a cache of traces."""
    return eqx.filter_jit(_call)(method, *arguments)


def _call(method, *arguments):
    return method(*arguments)


def value_and_slope(plant):
    return jax.jvp(lambda x: plant.f_at(0.0, x, U), (X,), (X,))


def test_a_new_plant_sees_a_changed_global_and_an_unchanged_one_does_not_recompile(compilations):
    notebook = Notebook()
    f = notebook.function("-k * x")
    old = Plant(f, whole, 1)
    assert old.f is f and end(old) == pytest.approx(np.exp(-1), rel=1e-5)
    notebook.set(0.1)
    assert end(Plant(f, whole, 1)) == pytest.approx(np.exp(-0.1), rel=1e-5)
    assert end(old, rows=3) == pytest.approx(np.exp(-1), rel=1e-5)
    compilations.clear()
    assert end(old.replace()) == pytest.approx(np.exp(-0.1), rel=1e-5)
    assert not compilations


@pytest.mark.parametrize("how", READS)
def test_each_plant_keeps_the_values_of_its_own_time(how):
    notebook = Notebook()
    f = notebook.function(READS[how])
    old = Plant(f, whole, 1)
    notebook.set(0.1)
    new = Plant(f, whole, 1)
    assert jax.tree.structure(new) == jax.tree.structure(Plant(f, whole, 1))
    notebook.set(5.0)
    np.testing.assert_allclose(traced(value_and_slope, old), -1)
    np.testing.assert_allclose(traced(value_and_slope, new), -0.1)


def test_every_function_of_a_plant_is_kept_also_through_replace_and_augment():
    notebook = Notebook()
    vector, matrix = notebook.function("k * x"), notebook.function("[[k]]", "t")
    uncertainty = jrobust.NormBounded(notebook.function("k * x"), matrix, notebook.function("[k * x]"))
    old = Plant(vector, vector, 1, params={"a": 1.0}, G=matrix, L=matrix, uncertainty=uncertainty)
    linear = lambda: jrobust.LinearPlant(*[[[1]]] * 5, uncertainty=uncertainty)
    old_linear = linear()
    notebook.set(2.0)

    def entries(plant):
        point = 0.0, np.ones(plant.n_states), U
        functions = plant.N_at, plant.E1_at, plant.E2_at, plant.f_at, plant.h_at, plant.G_at
        return jnp.array([*(at(*point).ravel()[0] for at in functions), plant.L_at(0.0)[0, 0]])

    for plant, k in ((old, 1), (old.replace(), 2), (jrobust.augment(old, "a"), 2)):
        np.testing.assert_array_equal(traced(entries, plant), k)
    for plant, k in ((old_linear, 1), (linear(), 2)):
        np.testing.assert_array_equal(traced(entries, plant)[:3], k)
    scaled = eqx.tree_at(lambda plant: plant.uncertainty, old, uncertainty.scaled(3))
    np.testing.assert_array_equal(traced(entries, scaled)[:3], [1, 3, 3])


def test_an_sdc_form_is_kept_and_checked_anew():
    notebook = Notebook()
    f, sdc = notebook.function("-k * x"), notebook.function("([[-box.k]], [[1]])")
    plants = [Plant(f, whole, 1, sdc=form) for form in (sdc, None)]
    notebook["k"] = 2.0
    with pytest.raises(ValueError, match="does not match"):
        Plant(f, whole, 1, sdc=sdc)
    notebook.set(2.0)
    for plant in plants:
        np.testing.assert_allclose(traced(jrobust.SDREFilter(plant, 1, 1).sdc_terms, 0.0, X, U).A, -1)


def test_a_scenario_keeps_its_functions():
    notebook = Notebook()
    ramp, drawn = notebook.function("[k * t]", "t"), jrobust.Drawn(notebook.function("[k]", "key"))
    plant = Plant(decay, whole, 1, params={"k": 1.0})
    fields = {"x0": drawn, "w": ramp, "params": {"k": notebook.function("k * t", "t")}}
    old = jrobust.Scenario(plant, t1=1, dt=0.5, x0_hat=None, P0=1, **fields)
    notebook.set(2.0)

    def values(scenario):
        draw = scenario.draw(jax.random.key(0))
        return jnp.hstack([draw.x0, *(draw.paths[name].at(1.0, None) for name in ("w", "params.k"))])

    assert old.w is ramp
    np.testing.assert_array_equal(traced(values, old), 1)
    np.testing.assert_array_equal(traced(values, old.replace()), 2)


def test_a_redefined_callback_is_seen():
    notebook = Notebook()
    f = notebook.function("jax.pure_callback(redefined, x, x)")
    old = Plant(f, whole, 1)
    notebook.set(2.0)
    assert [traced(plant.f_at, 0.0, X, U) for plant in (old, Plant(f, whole, 1))] == [-1, -2]


def test_a_function_may_read_a_tracer():
    notebook = Notebook()
    f = notebook.function("-k * x")

    def rate(k):
        notebook["k"] = k
        return traced(Plant(f, whole, 1).f_at, 0.0, X, U)[0] ** 2

    assert [jax.grad(rate)(1.0), jax.jit(jax.grad(rate))(2.0), jax.jit(rate)(3.0)] == [2, 4, 9]


def test_arguments_of_another_type_never_mix_old_values_with_new():
    notebook = Notebook()
    plant = Plant(notebook.function("-k * p['n'] * x"), whole, 1, params={"n": 2})
    drawn = eqx.tree_at(lambda plant: plant.params, plant, {"n": np.array(2.5)})
    assert drawn.f_at(0.0, X, U) == -2.5
    notebook.set(2.0)
    with pytest.raises(ValueError, match="has changed since.*replace"):
        drawn.f_at(0.0, X, U)
    assert drawn.replace().f_at(0.0, X, U) == -5


def test_a_function_that_needs_the_values_of_its_params_is_kept_too():
    notebook = Notebook()
    plant = Plant(notebook.function("-k * float(p['a']) * x"), whole, 1, params={"a": 3.0})
    notebook.set(2.0)
    assert jax.jit(lambda x: plant.f_at(0.0, x, U))(X) == -3


def test_a_deep_copy_keeps_the_values_of_its_original():
    notebook = Notebook()
    plant = Plant(notebook.function("-k * x"), whole, 1)
    notebook.set(2.0)
    assert copy.deepcopy(plant).f_at(0, np.ones(1, int), U) == -1


@pytest.mark.parametrize(
    "clone", [copy.deepcopy, lambda x: pickle.loads(pickle.dumps(x))], ids=["copy", "pickle"]
)
def test_streams_and_what_they_hold_can_be_copied(clone):
    kalman = jrobust.ExtendedKalmanFilter(Plant(decay, whole, 1, params={"k": 1.0}), 1, 1)
    stream = jrobust.Stream(kalman, gate=0.999)
    fresh = clone(stream)
    state, info = stream.step(stream.init(0, [1], 1), 1, [0.5])
    whole_run = jrobust.estimate(clone(kalman), jrobust.Samples([0, 1, 2], [np.nan, 0.5, 0.2]), x0=[1], P0=1)
    for twin, start in ((fresh, clone(state)), clone((stream, state))):
        after = twin.step(start, 2, [0.2])[0]
        np.testing.assert_allclose(after.x, whole_run.x[-1], rtol=1e-6)
        assert start.result == after.result == jrobust.RESULTS.successful
    assert eqx.tree_equal(clone(kalman), kalman) and clone(info).z == info.z
    assert clone(whole_run).result == jrobust.RESULTS.successful
    np.testing.assert_array_equal(clone(whole_run).P, whole_run.P)


def test_a_fault_in_keeping_a_trace_is_not_swallowed(monkeypatch):
    monkeypatch.setattr("jrobust._model.snapshot.digest", lambda jaxpr: 1 / 0)
    with pytest.raises(ZeroDivisionError):
        jrobust.Plant(lambda t, x, u, p: -x, lambda t, x, u, p: x, 1)
