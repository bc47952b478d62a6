"""Exported C against `estimate`, and its size on a Cortex-M4: `python -m experiments.export`.

It needs `cc`, and Debian's gcc-arm-none-eabi and libnewlib-arm-none-eabi.
"""

import ctypes
import re
import subprocess
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import numpy as np

import jrobust
from experiments.common import machine, markdown

FILTERS = dict.fromkeys(["fm", "second_order", "motor", "pendulum", "robot"], "robust") | {
    "attitude": "moving"
}
ROUNDS = 9
ROWS = 20_000
FLAGS = "-std=c99", "-pedantic", "-Wall", "-Wextra", "-Werror", "-O2", "-fno-math-errno"
CORTEX_M4 = "-mcpu=cortex-m4", "-mthumb", "-mfpu=fpv4-sp-d16", "-mfloat-abi=hard"
BUILDS = {
    "M4, double": {},
    "float": {"precision": "float"},
    "float, fixed steps": {"precision": "float", "fixed_steps": 1},
}
LOOP = """
#include "estimator.h"
int run(long rows, const double *ts, const double *ys, const double *us, double *x)
{
    const double x0[] = ESTIMATOR_X0, P0[] = ESTIMATOR_P0;
    estimator_state s;
    int code = estimator_init(&s, ts[0], x0, P0);
    for (long k = 0; k < rows && !code; ++k) {
        code = estimator_step(&s, ts[k], ys + k * ESTIMATOR_N_OUTPUTS, us + k * ESTIMATOR_N_INPUTS);
        for (int i = 0; i < ESTIMATOR_N_STATES; ++i) *x++ = s.x[i];
    }
    return code;
}
"""


def long_record(filter: Any, scenario: jrobust.Scenario) -> Any:
    run = jrobust.simulate(filter, scenario.replace(t1=ROWS * scenario.dt), key=jax.random.key(0))
    kind = jrobust.Signal if scenario.sample_period is None else jrobust.Samples
    return kind(run.ts, run.y, run.u if run.u.size else None)


def processor_seconds(job: Callable[[], Any]) -> float:
    began = time.process_time()
    job()
    return time.process_time() - began


def speed(filter: Any, record: Any, start: dict[str, Any], folder: Path) -> list[Any]:
    """Nanoseconds for each sample in `estimate` and in C, their ratio, and the largest difference of `x`."""
    jrobust.export_c(filter, folder, continuous=isinstance(record, jrobust.Signal), **start)
    (folder / "loop.c").write_text(LOOP)
    command = "cc", *FLAGS, "-shared", "-fPIC", "estimator.c", "loop.c", "-lm", "-o", "loop.so"
    subprocess.run(command, cwd=folder, check=True)
    run = ctypes.CDLL(str(folder / "loop.so")).run
    in_python = lambda: np.asarray(jrobust.estimate(filter, record, **start).x)
    expected = in_python()
    found = np.empty_like(expected)
    arrays = [np.array(a, float) for a in (record.ts, record.ys, () if record.us is None else record.us)]
    in_c = lambda: run(ctypes.c_long(len(found)), *(a.ctypes for a in (*arrays, found)))
    assert in_c() == 0
    rounds = [(processor_seconds(in_python), processor_seconds(in_c)) for _ in range(ROUNDS)]
    python, c = 1e9 * np.min(rounds, axis=0) / len(found)
    difference = (np.abs(found - expected) / np.abs(expected).max(axis=0)).max()
    return [round(python), round(c), f"{c / python:.2f}", f"{difference:.0e}"]


def size(filter: Any, folder: Path, **options: Any) -> str:
    """Bytes of flash with all that is linked in, and of stack without the C library's own."""
    jrobust.export_c(filter, folder, **options)
    run = lambda *command: subprocess.check_output(command, cwd=folder, text=True)
    run("arm-none-eabi-gcc", *FLAGS, *CORTEX_M4, "-fstack-usage", "-c", "estimator.c")
    roots = "-Wl,--entry=estimator_step,--undefined=estimator_init,--gc-sections"
    run("arm-none-eabi-gcc", *CORTEX_M4, "--specs=nano.specs", "-nostartfiles", roots, "estimator.o", "-lm")
    code, data = map(int, run("arm-none-eabi-size", "a.out").splitlines()[1].split()[:2])
    frames = re.findall(r":([\w.]+)\t(\d+)\tstatic", (folder / "estimator.su").read_text())
    stack = sum(int(size) for name, size in frames if not name.startswith(("estimator_init", "start")))
    return f"{(code + data) / 1000:.1f} / {stack / 1000:.2f}"


def main() -> None:
    jax.config.update("jax_enable_x64", True)
    rows = []
    for name, chosen in FILTERS.items():
        problem = getattr(jrobust.problems, name)()
        filter = problem.filters[chosen]
        record = long_record(filter, problem.scenario)
        start = {"x0": problem.scenario.x0_hat, "P0": problem.scenario.P0}
        continuous = isinstance(record, jrobust.Signal)
        with tempfile.TemporaryDirectory() as folder:
            times = speed(filter, record, start, Path(folder))
            sizes = [
                size(filter, Path(folder), continuous=continuous, **options) for options in BUILDS.values()
            ]
        rows.append([name, *times, *sizes])
    print(machine())
    header = ["Problem", "`estimate`, ns", "C, ns", "Ratio", "Difference", *BUILDS]
    print(markdown(header, rows))


if __name__ == "__main__":
    main()
