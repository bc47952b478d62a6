"""What worked in release c406c31 still does, and what it saved still opens."""

import json
import shutil
from pathlib import Path

import pytest
from numpy.testing import assert_allclose
from releases import program

import jrobust

WRITTEN = Path(__file__).parent / "c406c31"


def written(name):
    return json.loads((WRITTEN / name).read_text())


@pytest.mark.slow
def test_the_program_gives_the_same_numbers_and_resumes_its_checkpoint(tmp_path):
    shutil.copy(WRITTEN / "checkpoint.npz", tmp_path)
    numbers = program.run(tmp_path)
    for name, expected in written("numbers.json").items():
        assert_allclose(numbers[name], expected, rtol=1e-5, err_msg=name)
    summary = json.loads((tmp_path / "summary.json").read_text())
    assert written("summary.json").keys() <= summary.keys()


def test_its_files_open():
    study = jrobust.load_study(WRITTEN / "study.npz")
    assert_allclose(
        [draws.error_energy for draws in study.draws], written("numbers.json")["energies"], rtol=1e-15
    )
    tuned = jrobust.load_tuned(WRITTEN / "tuning.npz", program.filters()["own"])
    assert (
        tuned.validation.before.mean == written("numbers.json")["untuned"]
        and tuned.filter.gamma == tuned.values["gamma"]
    )


def test_every_name_takes_the_arguments_that_it_did():
    now = program.signatures()
    for name, arguments in written("signatures.json").items():
        by_position = lambda arguments: [each[0] for each in arguments if each[1] == "POSITIONAL_OR_KEYWORD"]
        required = lambda arguments: {each[0] for each in arguments if each[2] and "VAR" not in each[1]}
        assert by_position(now[name])[: len(by_position(arguments))] == by_position(arguments), name
        assert {each[0] for each in arguments} <= {each[0] for each in now[name]}, name
        assert required(now[name]) <= required(arguments), name
