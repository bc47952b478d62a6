"""Compile exported C strictly and with the sanitizers, and run it."""

import functools
import os
import shutil
import subprocess
import tempfile
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pytest

COMPILER = shutil.which(os.environ.get("CC", "cc"))
STRICT = ["-std=c99", "-pedantic", "-Wall", "-Wextra", "-Werror"]
SANITIZERS = ["-fsanitize=address,undefined,float-cast-overflow", "-fno-sanitize-recover=all"]
# The leak checker needs ptrace, which containers often forbid, and nothing here allocates.
ENVIRONMENT = os.environ | {"ASAN_OPTIONS": "detect_leaks=0"}


@functools.cache
def _has_sanitizers():
    with tempfile.TemporaryDirectory() as folder:
        source, program = Path(folder, "empty.c"), Path(folder, "empty")
        source.write_text("int main(void) { return 0; }\n")
        built = subprocess.run([COMPILER, *SANITIZERS, source, "-o", program], capture_output=True)
        return built.returncode == 0 and run(program).returncode == 0


def build(program, *arguments):
    if COMPILER is None:
        pytest.skip("there is no C compiler: install one as `cc`, or set CC")
    if not _has_sanitizers():
        pytest.skip(f"{COMPILER} has no working address and undefined-behaviour sanitizers")
    command = [COMPILER, *STRICT, *SANITIZERS, *arguments, "-lm", "-o", program]
    built = subprocess.run(command, capture_output=True, text=True)
    assert built.returncode == 0, built.stderr[:3000]
    return program


def run(program, *arguments, stdin=b""):
    return subprocess.run(
        [program, *arguments], input=stdin, capture_output=True, env=ENVIRONMENT, timeout=120
    )


def output_of(program, stdin):
    ran = run(program, stdin=stdin)
    assert (ran.returncode, ran.stderr.decode()) == (0, "")
    return ran.stdout


class Call(NamedTuple):
    code: int
    has_changed: bool
    t_fail: float
    rejected: bool
    x: np.ndarray
    P: np.ndarray
    z: np.ndarray
    innovation: np.ndarray


class Estimator:
    """The exported `estimator` in `folder`, behind `drive.c`."""

    def __init__(self, folder, *flags):
        header = (folder / "estimator.h").read_text()
        marks = {"GATE": " rejected;", "INNOVATION": " innovation[", "OWN_R": "_step_with_R("}
        optional = [f"-DHAS_{name}" for name, mark in marks.items() if mark in header]
        real = "-DREAL=float" if "float t;" in header else "-DREAL=double"
        sources = Path(__file__).with_name("drive.c"), folder / "estimator.c"
        self.program = folder / f"drive{hash((header, sources[1].read_text(), flags))}"
        if not self.program.exists():
            build(self.program, f"-I{folder}", real, *optional, *flags, *sources)

    def __call__(self, *calls):
        """Each call is a letter of `drive.c` and its numbers."""
        flat = lambda numbers: np.concatenate([np.ravel(a) for a in numbers]).astype(float).tolist()
        script = "\n".join(" ".join([letter, *map(repr, flat(numbers))]) for letter, *numbers in calls)
        lines = output_of(self.program, script.encode()).decode().splitlines()
        rows = [[np.array(part.split(), float) for part in line.split("|")] for line in lines]
        return [Call(int(a[0]), bool(a[1]), a[2], bool(a[3]), *rest) for a, *rest in rows]
