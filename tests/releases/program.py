"""A program written against release c406c31. Never edit it to make a test pass.

Run in that release, `python program.py FOLDER` wrote the files in c406c31/.
"""

import inspect
import json
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np

import jrobust


class Fading(jrobust.AbstractNonlinearFilter):
    gamma: jax.Array

    def __init__(self, plant, Q, R, gamma):
        super().__init__(plant, Q, R)
        self.gamma = jnp.asarray(gamma, float)

    def terms(self, t, x, u, spacing):
        kalman = self.jacobian_terms(t, x, u)
        return kalman._replace(A=kalman.A + 0.1 * jnp.eye(len(x)), M=jnp.eye(len(x)) / self.gamma**2)


def f(t, x, u, p):
    return jnp.array([x[1], u[0] - p["k"] * jnp.sin(x[0]) - x[1]])


def h(t, x, u, p):
    return x[:1]


def filters():
    uncertainty = jrobust.NormBounded([[1, 0]], [[0], [0.3]])
    plant = jrobust.Plant(f, h, 2, n_inputs=1, params={"k": 4.0}, G=[[0], [1]], uncertainty=uncertainty)
    return {
        "robust": jrobust.ExtendedRobustFilter(plant, 0.1, 0.05, 5, 1),
        "own": Fading(plant, 0.1, 0.05, 5),
    }


def run(folder):
    """Saves a study, its summary and a tuning, and returns numbers that no later release may change."""
    robust, own = filters().values()
    ts = np.arange(20) / 10
    record, start = jrobust.Samples(ts, np.cos(2 * ts), np.sin(ts)), {"x0": [0.5, 0], "P0": 0.2}
    smoothed = jrobust.smooth(own, record, gate=0.999, **start)
    stream = jrobust.Stream(own)
    state = stream.init(0.0, **start)
    for t in ts:
        state, (z, innovation, covariance, rejected) = stream.step(state, t, [np.cos(2 * t)], [np.sin(t)])

    drawn = {"x0": jrobust.Uniform(-1, 1), "w": jrobust.WhiteNoise(0.1), "delta": jrobust.Ball()}
    scenario = jrobust.Scenario(robust.plant, t1=2, dt=0.1, x0_hat=None, P0=0.2, u=[1], **drawn)
    key = jax.random.key(3)
    study = jrobust.monte_carlo(filters(), scenario, n_draws=8, key=key, checkpoint=folder / "checkpoint.npz")
    study.save(folder / "study.npz")
    (folder / "summary.json").write_text(study.to_json())
    tuned = jrobust.tune(own, jrobust.Recording(record, **start), key=key, steps=2)
    tuned.save(folder / "tuning.npz")
    assert list(tuned.values) == ["gamma"]

    numbers = {
        "smoothed": smoothed.x[0],
        "log_likelihood": smoothed.forward.log_likelihood,
        "streamed": np.append(z, state.P),
        "energies": [study[name].error_energy for name in filters()],
        "untuned": tuned.validation.before.mean,
    }
    return {name: np.asarray(value).tolist() for name, value in numbers.items()}


def signatures():
    """The arguments of every public name that takes any."""
    public = {name: getattr(jrobust, name) for name in jrobust.__all__}
    public |= {
        f"{part}.{name}": getattr(public[part], name)
        for part in ("plot", "problems")
        for name in public[part].__all__
    }
    is_written = lambda each: inspect.isfunction(each) or inspect.isfunction(getattr(each, "__init__", None))
    arguments = lambda each: inspect.signature(
        each.__init__ if inspect.isclass(each) else each
    ).parameters.values()
    describe = lambda p: [p.name, p.kind.name, p.default is p.empty]
    return {
        name: list(map(describe, arguments(each))) if is_written(each) else []
        for name, each in public.items()
    }


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    folder = Path(sys.argv[1])
    (folder / "numbers.json").write_text(json.dumps(run(folder)))
    (folder / "signatures.json").write_text(json.dumps(signatures()))
