"""Exported C, compiled strictly and with the sanitizers, steps as a `Stream` does."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.io
from c_programs import Estimator, build, run
from textbook import linear_plant

import jrobust
from jrobust import RESULTS, Samples, Signal, Stream, export_c
from jrobust._results import code_of

pytestmark = pytest.mark.usefixtures("quick_compilation")

TS = np.cumsum(np.random.default_rng(0).uniform(0.05, 0.3, 16))
KNOTS = np.linspace(-4, 4, 300)
INVALID_T, INVALID_Y, INVALID_U, INVALID_X0, INVALID_P0, NOT_STARTED, NO_SPACING, COARSE_T = range(-1, -9, -1)
INVALID_R = -9


def assert_same_steps(filter, folder, ts, ys, us, x0, P0, *, tolerance=1e-9, only_in_c=None, **options):
    """Returns the calls of C's step."""
    export_c(filter, folder, **options, **(only_in_c or {}))
    stream = Stream(filter, throw=False, **options)
    state = stream.init(ts[0], x0, P0, spacing=0.1)
    rows = list(zip(ts, ys, np.zeros((len(ts), 0)) if us is None else us))
    first, *calls = Estimator(folder)(("i", ts[0], x0, P0), ("h", 0.1), *(("s", *row) for row in rows))
    assert first.code == 0
    for row, call in zip(rows, calls, strict=True):
        state, info = stream.step(state, *row)
        assert (call.code, call.rejected) == (code_of(state.result), bool(info.rejected))
        innovation = () if info.innovation is None else info.innovation
        found = call.x, call.P, call.z, call.innovation, call.t_fail
        for value, expected in zip(found, (state.x, state.P.ravel(), info.z, innovation, state.t_fail)):
            np.testing.assert_allclose(value, expected, rtol=tolerance, atol=tolerance / 100)
    return calls


def replayed(folder):
    sources = folder / "estimator.c", folder / "replay/estimator_replay.c"
    ran = run(build(folder / "replay/replay", *sources), folder / "replay/estimator_replay.txt")
    return ran.returncode, ran.stdout.decode() + ran.stderr.decode()


def simulated(problem):
    """The first filter, the start and a short record of a built-in problem."""
    scenario, filter = problem.scenario, next(iter(problem.filters.values()))
    ts, x0 = scenario.dt * np.arange(40), np.asarray(scenario.x0_hat)
    random = np.random.default_rng(1)
    us = random.uniform(0.5, 1, (len(ts), filter.plant.n_inputs))
    ys = np.asarray(filter.plant.h_at(0.0, x0, us[0])) + 0.01 * random.normal(
        size=(len(ts), filter.plant.n_outputs)
    )
    record = (Signal if scenario.sample_period is None else Samples)(ts, ys, us if us.size else None)
    return filter, {"x0": x0, "P0": scenario.P0, "record": record, "continuous": isinstance(record, Signal)}


@pytest.mark.parametrize("name", ["fm", "second_order", "motor", "pendulum", "robot"])
def test_the_built_in_problems_replay_to_nine_digits(name, tmp_path):
    filter, arguments = simulated(getattr(jrobust.problems, name)())
    export_c(filter, tmp_path, **arguments)
    status, report = replayed(tmp_path)
    assert status == 0 and "over 40 rows" in report and "tolerance is 1e-09" in report, report


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "file", "x0"),
    [
        ("pendulum", "double_pendulum.csv", [2.6, np.pi, 0, 0]),
        ("robot", "labyrinth_uwb.csv", [1.65, 2.22, 0]),
    ],
)
def test_the_real_logs_replay_to_nine_digits(name, file, x0, data_folder, tmp_path):
    problem = getattr(jrobust.problems, name)()
    record = jrobust.read_log(data_folder / file, problem.plant).samples()
    export_c(problem.filters["kalman"], tmp_path, gate=0.999, record=record, x0=x0, P0=problem.scenario.P0)
    status, report = replayed(tmp_path)
    assert status == 0 and f"over {len(record.ts)} rows" in report and "tolerance is 1e-09" in report, report


@pytest.mark.slow
def test_a_real_inertial_log_replays_to_nine_digits(data_folder, tmp_path):
    data = scipy.io.loadmat(data_folder / "broad/07_undisturbed_fast_rotation_B.mat", squeeze_me=True)
    rows = np.flatnonzero(data["movement"])[0] + np.arange(3000)
    ys = np.hstack([data["imu_acc"], data["imu_mag"]])
    record = Samples(rows / data["sampling_rate"], ys[rows], data["imu_gyr"][rows], hold="backward")
    filter = jrobust.problems.attitude().filters["kalman"]
    export_c(filter, tmp_path, record=record, x0=np.eye(7)[0], P0=[0.1] * 3 + [1e-4] * 3)
    status, report = replayed(tmp_path)
    assert status == 0 and "tolerance is 1e-09" in report, report


@pytest.mark.slow
def test_missing_channels_the_gate_angles_bounds_and_tables(tmp_path):
    def f(t, x, u, p):
        return jnp.array([2 + jnp.interp(x[1], KNOTS, np.sin(KNOTS)), u[0] - jnp.sqrt(x[1])])

    plant = jrobust.Plant(
        f, lambda t, x, u, p: x, 2, n_inputs=1, angle_states=[0], angle_outputs=[0], bounds={1: (0, None)}
    )
    ys = np.column_stack([(2 * TS + np.pi) % (2 * np.pi) - np.pi, 0.3 - TS / 4])
    ys[3, 0] = ys[5] = np.nan
    ys[8, 1] = 90
    us = np.where(TS > 2, 0.5, 0)[:, None]
    filter = jrobust.ExtendedKalmanFilter(plant, 0.1, 0.1)
    calls = assert_same_steps(filter, tmp_path, TS, ys, us, [0.3, 0.2], np.eye(2), gate=0.999)
    assert [call.rejected for call in calls] == [k == 8 for k in range(len(TS))]
    assert min(call.x[1] for call in calls) == 0 and calls[-1].x[0] > np.pi
    assert Estimator(tmp_path)(("i", 0, [0, -1], np.eye(2)))[0].code == INVALID_X0


UNCERTAIN = jrobust.LinearPlant(
    [[-1]], [[1, 0]], [[1]], [[0, 0.5]], [[1]], uncertainty=jrobust.NormBounded([[0.3]], [[1]])
)
FAMILIES = {
    "algebraic": lambda: jrobust.SDREFilter(UNCERTAIN, 1, 0.25, algebraic=True),
    "linear": lambda: jrobust.RobustHInfFilter(UNCERTAIN, 3, 1, steady=True),
    "state_space": lambda: jrobust.StateSpaceFilter(UNCERTAIN, [[-2]], [[1]], [[1]]),
}


@pytest.mark.parametrize("family", FAMILIES)
def test_the_other_families(family, tmp_path):
    calls = assert_same_steps(FAMILIES[family](), tmp_path, TS, np.cos(TS)[:, None], None, [0.0], [[0.3]])
    assert calls[-1].code == 0
    calls = Estimator(tmp_path)(("i", 0, [0], [1]), ("s", 0, [1]), ("s", 1, [1]), ("s", 1, [1]))
    assert [call.code for call in calls] == [0, NO_SPACING, 0, 0 if family == "algebraic" else INVALID_T]


def test_a_failure_has_the_streams_code_and_is_final(tmp_path):
    # Without a sample, dP/dt = 1 + P² from P = 0, which is a tangent.
    filter = jrobust.ExtendedHInfFilter(linear_plant([[0]], [[1]]), 1, 1, 1)
    calls = assert_same_steps(
        filter, tmp_path, [0, 1, 2, 3], np.full((4, 1), np.nan), None, [0], [[0]], tolerance=1e-6
    )
    assert [call.code for call in calls] == [0, 0, *2 * [code_of(RESULTS.riccati_escape)]]
    assert calls[-1].t_fail == pytest.approx(np.pi / 2, rel=1e-4)


def test_a_discrete_plant_may_skip_steps_but_not_fall_between_them(tmp_path):
    f = lambda t, x, u, p: jnp.array([x[0] + 0.1 * x[1], x[1] + 0.1 * (u[0] - jnp.sin(x[0]))])
    plant = jrobust.Plant(f, lambda t, x, u, p: x[:1], 2, n_inputs=1, dt=0.1)
    filter = jrobust.ExtendedHInfFilter(plant, 0.01, 0.1, 20)
    ts = 0.1 * np.array([3, 4, 5, 5, 9, 10, 12])
    sample = np.cos(ts)[:, None]
    assert (
        assert_same_steps(filter, tmp_path, ts, sample, sample, [0, 1], np.eye(2), hold="backward")[-1].code
        == 0
    )
    _, between = Estimator(tmp_path)(("i", 0, [0, 1], np.eye(2)), ("s", 0.15, [0], [0]))
    assert (between.code, between.has_changed) == (INVALID_T, False)


@pytest.mark.slow
def test_an_unscented_filter_keeps_a_quaternion(tmp_path):
    f = lambda t, x, u, p: u[0] / 2 * jnp.array([-x[3], x[2], -x[1], x[0]])
    h = lambda t, x, u, p: jnp.array([x[0] * x[3] + x[1] * x[2]])
    plant = jrobust.Plant(
        f, h, 4, n_inputs=1, state_names=["qw", "qx", "qy", "qz"], quaternions=[(0, 1, 2, 3)]
    )
    filter = jrobust.UnscentedKalmanFilter(plant, 0.01, 0.1)
    ys, us = np.sin(TS)[:, None] / 2, 1 + np.cos(TS)[:, None]
    calls = assert_same_steps(filter, tmp_path, TS, ys, us, [2, 0.2, 0, 0], 0.1 * np.eye(3), hold="linear")
    assert np.linalg.norm(calls[-1].x) == pytest.approx(1, abs=1e-14)
    assert "ESTIMATOR_P_D_QZ = 2" in (tmp_path / "estimator.h").read_text()
    assert Estimator(tmp_path)(("i", 0, np.zeros(4), np.eye(3)))[0].code == INVALID_X0


@pytest.mark.slow
def test_an_interacting_bank_takes_repeated_times_and_each_samples_own_R(tmp_path):
    members = [jrobust.ExtendedKalmanFilter(linear_plant([[a]], [[1], [2]]), 0.1, 1) for a in (-0.1, -3)]
    ts = np.sort([*TS, *TS[::3]])
    ys = np.outer(np.cos(ts), [1, 2.1])
    ys[::4, 1] = np.nan
    record = Samples(ts, ys, R=(1 + ts)[:, None, None] * np.array([[[1, 0.3], [0.3, 2]]]))
    export_c(jrobust.FilterBank(members, [[0.9, 0.1], [0.2, 0.8]]), tmp_path, record=record, x0=[0], P0=1)
    status, report = replayed(tmp_path)
    assert status == 0 and "tolerance is 1e-09" in report, report
    bad = [1, 2, 2, 1], [1, 0.5, 0, 1], [1, 0, 0, 0], [1, 0, 0, np.inf], [1, np.nan, np.nan, 1]
    _, *refused, partial = Estimator(tmp_path)(
        ("i", 0, [0], [1]),
        *(("r", 1, [1, 1], R) for R in bad),
        ("r", 1, [1, np.nan], [1, np.nan, np.inf, -1]),
    )
    assert {(call.code, call.has_changed) for call in refused} == {(INVALID_R, False)} and partial.code == 0


def driven(f=lambda t, x, u, p: jnp.array([x[1], u[0] - jnp.sin(x[0])])):
    return jrobust.ExtendedKalmanFilter(jrobust.Plant(f, lambda t, x, u, p: x[:1], 2, n_inputs=1), 0.1, 0.1)


@pytest.mark.slow
@pytest.mark.parametrize("precision", ["double", "float"])
def test_an_invalid_call_gives_its_code_and_changes_nothing(precision, tmp_path):
    export_c(driven(), tmp_path, precision=precision)
    good = [("i", 0, [0, 1], np.eye(2)), ("s", 1, [0.5], [0]), ("s", 2, [0.2], [0])]
    bad = [
        (INVALID_T, ("s", 0.5, [0], [0])),
        (INVALID_T, ("s", np.nan, [0], [0])),
        (INVALID_T, ("s", np.inf, [0], [0])),
        (INVALID_T, ("i", np.nan, [0, 1], np.eye(2))),
        (INVALID_Y, ("s", 2, [-np.inf], [0])),
        (INVALID_U, ("s", 2, [0], [np.nan])),
        (INVALID_X0, ("i", 0, [np.nan, 1], np.eye(2))),
        *((INVALID_P0, ("i", 0, [0, 1], P0)) for P0 in ([1, 2, 2, 1], [1, 0.5, 0, 1], [1, 0, 0, np.inf])),
        *(
            (INVALID_P0, ("i", 0, [0, 1], P0))
            for P0 in ([1, 0, 0, -1e-20], [1e-12, 2, 2, 1e12], [np.nan, 0, 0, 1])
        ),
    ]
    estimator = Estimator(tmp_path, "-O2", "-Wdouble-promotion", "-Wshadow")
    unstarted, _, _, *refused, last = estimator(good[1], *good[:2], *(call for _, call in bad), good[2])
    assert unstarted.code == NOT_STARTED
    assert [(call.code, call.has_changed) for call in refused] == [(code, False) for code, _ in bad]
    assert last.code == 0 and np.array_equal(last.P, estimator(*good)[-1].P)
    late = estimator(("i", 1e5, [0, 1], np.zeros(4)), ("s", 1e5 + 0.1, [0], [0]))
    assert [call.code for call in late] == [0, COARSE_T if precision == "float" else 0]


@pytest.mark.slow
def test_float_is_near_double_and_neither_depends_on_jaxs_precision(tmp_path):
    arguments = {"record": Samples(TS, np.cos(TS)[:, None], TS[:, None]), "x0": [0, 1], "P0": 1}
    knots = jnp.asarray(KNOTS)
    spring = driven(lambda t, x, u, p: jnp.array([x[1], u[0] - jnp.interp(x[0], knots, knots)]))
    export_c(spring, tmp_path / "float", precision="float", **arguments)
    assert "double" not in (tmp_path / "float/estimator.c").read_text()
    assert replayed(tmp_path / "float")[0] == 0
    strict = run(tmp_path / "float/replay/replay", tmp_path / "float/replay/estimator_replay.txt", "1e-9")
    assert strict.returncode == 1 and b"DIFFERS" in strict.stdout
    stiffness = np.array([1, -0.1])
    with jax.enable_x64(False):
        export_c(driven(lambda t, x, u, p: stiffness * x[::-1]), tmp_path / "double", **arguments)
    assert "-0.1" in re.findall(r"-[\d.]+", (tmp_path / "double/estimator.c").read_text())
    assert replayed(tmp_path / "double")[0] == 0
    log = tmp_path / "double/replay/estimator_replay.txt"
    log.write_text(log.read_text()[:-200])
    assert run(tmp_path / "double/replay/replay", log).returncode == 2


@pytest.mark.slow
def test_an_export_in_float_leaves_the_session_in_float64(tmp_path):
    gains, order = np.array([0.1, 0.7]), np.array([1, 0])
    model = lambda x: (gains * x)[order]
    assert jax.jit(model)(jnp.ones(2)).tolist() == [0.7, 0.1]
    export_c(driven(lambda t, x, u, p: model(x)), tmp_path, precision="float")
    assert model(jnp.ones(2)).tolist() == [0.7, 0.1]
    with pytest.raises(ValueError, match="eigh") as kept:
        export_c(
            driven(lambda t, x, u, p: jnp.linalg.eigvalsh(jnp.diag(model(x)))), tmp_path, precision="float"
        )
    assert model(jnp.ones(2)).tolist() == [0.7, 0.1], kept


def test_the_work_is_bounded_even_if_the_model_loops_for_ever(tmp_path):
    def f(t, x, u, p):
        return jax.lax.while_loop(lambda v: v > 1, lambda v: v + 0, u[0]) - 50 * x

    export_c(driven(f), tmp_path, max_steps=20)
    start = "i", 0, [1, 1], np.eye(2)
    calls = Estimator(tmp_path)(
        *(start, ("s", 0.001, [1], [2]), ("s", 0.002, [1], [0]), ("s", 0.003, [1], [0])),
        *(start, ("s", 9, [1], [0])),
    )
    exhausted = code_of(RESULTS.max_steps_reached)
    assert [call.code for call in calls] == [0, 0, exhausted, exhausted, 0, exhausted]
    assert np.isnan(calls[2].x).all() and calls[2].t_fail == 0.001


def test_a_stiff_plant_needs_the_implicit_method(tmp_path):
    plant = jrobust.Plant(lambda t, x, u, p: 1e7 * (jnp.cos(t) - x), lambda t, x, u, p: x, 1)
    filter = jrobust.ExtendedKalmanFilter(plant, 1, 1)
    arguments = TS[:3], np.ones((3, 1)), None, [0], [[1]]
    assert (
        assert_same_steps(filter, tmp_path, *arguments, tolerance=1e-6, only_in_c={"implicit": True})[-1].code
        == 0
    )


def test_fixed_steps_have_fourth_order_and_say_when_they_are_too_long(tmp_path):
    # From x = 1, dx/dt = −x² gives 1 / (1 + t).
    plant = jrobust.Plant(lambda t, x, u, p: -(x**2), lambda t, x, u, p: x, 1)
    errors = []
    for count in (4, 8):
        _, source, _ = export_c(jrobust.ExtendedKalmanFilter(plant, 1, 1), tmp_path, fixed_steps=count)
        assert "while (" not in source.read_text()
        start = "i", 0, [1], [1]
        _, short, _, long = Estimator(tmp_path)(start, ("s", 1, [np.nan]), start, ("s", count, [np.nan]))
        assert (short.code, long.code) == (0, code_of(RESULTS.step_too_long))
        errors.append(short.x[0] - 0.5)
    assert errors[0] / errors[1] == pytest.approx(16, rel=0.2)


@pytest.mark.slow
@pytest.mark.parametrize("only_in_c", [{}, {"fixed_steps": 2}], ids=["adaptive", "fixed"])
def test_friction_sticks(only_in_c, tmp_path):
    f = lambda t, x, u, p: jnp.array([x[1], -jnp.sign(x[1])])
    filter = jrobust.ExtendedKalmanFilter(jrobust.Plant(f, lambda t, x, u, p: x[:1], 2), 0.1, 0.1)
    ys = np.where(TS < 1, 0.3, np.nan)[:, None]
    calls = assert_same_steps(filter, tmp_path, TS, ys, None, [0, 0.5], np.eye(2), only_in_c=only_in_c)
    assert calls[-1].x[1] == 0
