"""Files written by earlier releases open whole. Never regenerate those in saved/: add one for a new version."""

import json
import shutil
from pathlib import Path

import jax
import numpy as np
import pytest
from textbook import linear_plant

import jrobust

pytestmark = pytest.mark.usefixtures("quick_compilation")

SAVED = Path(__file__).parents[1] / "saved"
PLANT = linear_plant([[-1]], [[1]])
ENERGIES = [1.24418821, 0.00887672, 0.03807848, 0.01092137]


def test_a_study_of_version_1():
    study = jrobust.load_study(SAVED / "study-1.npz")
    np.testing.assert_allclose(study["fine"].error_energy, ENERGIES, rtol=1e-6)
    np.testing.assert_allclose(study["bad"].t_fail, 0.0101684, rtol=1e-5)
    assert study["bad"].summary().failures == {"riccati_escape": 4} and study.key == jax.random.key(7)


@pytest.mark.parametrize("added", [(), (("added", 6),)], ids=["as it was", "with a further filter"])
def test_a_checkpoint_of_version_1_is_recognised(tmp_path, added):
    noise = {"x0": jrobust.Normal(), "v": jrobust.WhiteNoise(0.1)}
    scenario = jrobust.Scenario(PLANT, t1=1, dt=0.1, x0_hat=None, P0=1, **noise)
    filters = {
        name: jrobust.ExtendedHInfFilter(PLANT, 1, 1, gamma)
        for name, gamma in (("fine", 5), ("bad", 0.1), *added)
    }
    path = shutil.copy(SAVED / "checkpoint-1.npz", tmp_path)
    study = jrobust.monte_carlo(filters, scenario, n_draws=4, key=jax.random.key(7), checkpoint=path)
    np.testing.assert_allclose(study["fine"].error_energy, ENERGIES, rtol=1e-6)
    assert all(np.isfinite(study[name].error_energy).all() for name, _ in added)


def test_tuned_values_of_version_1():
    tuned = jrobust.load_tuned(SAVED / "tuning-1.npz", jrobust.ExtendedKalmanFilter(PLANT, 1, 1))
    assert tuned.filter.Q == 14.392248046324127 and tuned.history["Q"].shape == tuned.losses.shape == (3,)
    assert tuned.validation.after.worst == pytest.approx(0.4225, rel=1e-3)
    assert tuned.attack is None and tuned.chosen_step is None


def test_other_files_are_refused(tmp_path):
    np.savez(tmp_path / "new.npz", header=json.dumps({"format": "jrobust study", "version": 99}))
    np.savez(tmp_path / "pickled.npz", header=np.array([{}]))
    np.savez(tmp_path / "bare.npz", header=np.load(SAVED / "study-1.npz")["header"])
    for path, message in (
        (tmp_path / "bare.npz", "bare.npz is damaged"),
        (tmp_path / "new.npz", "Upgrade"),
        (tmp_path / "pickled.npz", "not a saved"),
        (SAVED / "tuning-1.npz", "holds a"),
    ):
        with pytest.raises(ValueError, match=message):
            jrobust.load_study(path)
