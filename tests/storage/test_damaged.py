"""A damaged file is refused with its name and its damage."""

import json
from pathlib import Path

import jax
import numpy as np
import pytest
from textbook import linear_plant

import jrobust

SAVED = Path(__file__).parents[1] / "saved"
PLANT = linear_plant([[-1]], [[1]])


def resume(path):
    noise = {"x0": jrobust.Normal(), "v": jrobust.WhiteNoise(0.1)}
    scenario = jrobust.Scenario(PLANT, t1=1, dt=0.1, x0_hat=None, P0=1, **noise)
    filters = {name: jrobust.ExtendedHInfFilter(PLANT, 1, 1, g) for name, g in (("fine", 5), ("bad", 0.1))}
    return jrobust.monte_carlo(filters, scenario, n_draws=4, key=jax.random.key(7), checkpoint=path)


def changed(folder, source, **changes):
    """A copy, in which each function has been applied to the array or the header's entry of its name."""
    arrays = dict(np.load(SAVED / source))
    header = json.loads(str(arrays.pop("header")))
    for name, change in changes.items():
        parts = arrays if name in arrays else header
        parts[name] = change(parts[name])
    np.savez(folder / "harmed.npz", header=json.dumps(header), **arrays)
    return folder / "harmed.npz"


def shortened(array):
    return array[..., :-1]


@pytest.mark.parametrize("load", [jrobust.load_study, resume])
@pytest.mark.parametrize(
    ("name", "change"),
    [
        *((name, shortened) for name in ("result", "t_fail", "done", "key")),
        *((name, lambda a: a.astype(str)) for name in ("error_energy", "result", "t_fail", "done", "key")),
        ("error_energy", lambda a: a[:1]),
        ("error_energy", np.ravel),
        ("error_energy", np.negative),
        ("error_energy", lambda a: a * np.nan),
        ("result", lambda a: a + 99),
        ("result", lambda a: a - 1),
        ("filters", lambda names: [names[0]] * 2),
        ("filters", lambda _: None),
        ("results", lambda _: "successful"),
    ],
)
def test_a_damaged_study_or_checkpoint(tmp_path, load, name, change):
    with pytest.raises(ValueError, match=f"harmed.npz is damaged: '{name}'"):
        load(changed(tmp_path, "checkpoint-1.npz", **{name: change}))


def test_a_checkpoint_whose_arrays_are_all_shortened(tmp_path):
    changes = dict.fromkeys(("error_energy", "result", "t_fail", "done"), shortened)
    with pytest.raises(ValueError, match=r"harmed.npz is damaged.*\(2, 3\), not \(2, 4\)"):
        resume(changed(tmp_path, "checkpoint-1.npz", **changes))


def test_a_changed_byte_is_refused_or_harmless(tmp_path):
    whole, path = (SAVED / "study-1.npz").read_bytes(), tmp_path / "harmed.npz"
    expected = jrobust.load_study(SAVED / "study-1.npz")["fine"].error_energy
    for place in range(0, len(whole), 7):
        path.write_bytes(whole[:place] + bytes([whole[place] ^ 0x55]) + whole[place + 1 :])
        try:
            np.testing.assert_array_equal(jrobust.load_study(path)["fine"].error_energy, expected)
        except ValueError as error:
            assert "harmed.npz" in str(error)


def saved_tuning(folder, value, name="gamma", **changes):
    """The saved tuning, as if it had been of an H∞ filter's `name`."""
    as_hinf = {
        "filter": lambda _: "ExtendedHInfFilter",
        "names": lambda _: [name],
        "value_0": lambda _: value,
    }
    path = changed(folder, "tuning-1.npz", **as_hinf | changes)
    return jrobust.load_tuned(path, jrobust.ExtendedHInfFilter(PLANT, 1, 1, gamma=5))


@pytest.mark.parametrize(
    ("value", "name", "changes", "damage"),
    [
        (-2.0, "gamma", {}, "`gamma` must be positive"),
        (np.nan, "gamma", {}, "`gamma` must be positive"),
        (0.0, "R", {}, "`R` must be positive definite"),
        (-1.0, "Q", {}, "`Q` must be positive semidefinite"),
        (np.inf, "Q", {}, "`Q` must be finite"),
        ("two", "gamma", {}, "'value_0' holds"),
        ([1.0, 2.0], "gamma", {}, "no `gamma` of shape"),
        (2.0, "gamma", {"P0": np.negative}, "`P0` must be positive"),
        (2.0, "gamma", {"history_0": shortened}, "'history_0' has shape"),
        (2.0, "gamma", {"names": lambda _: 3}, "'names'"),
        (2.0, "gamma", {"training": lambda _: []}, "'training' lacks"),
        (
            2.0,
            "gamma",
            {"validation": lambda v: v | {"after": v["after"] | {"worst": "x"}}},
            "'validation' holds",
        ),
    ],
)
def test_damaged_tuned_values(tmp_path, value, name, changes, damage):
    with pytest.raises(ValueError, match=f"harmed.npz.*damaged.*{damage}"):
        saved_tuning(tmp_path, value, name, **changes)


def test_an_infinite_gamma_is_no_damage(tmp_path):
    assert saved_tuning(tmp_path, np.inf).filter.gamma == np.inf
