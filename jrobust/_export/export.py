"""`export_c`: check the arguments, print the filter, and write its files."""

import dataclasses
from pathlib import Path
from typing import Any, Literal, Unpack

import numpy as np

from .._engine.checks import as_start, check_record
from .._engine.filter import Estimator, check_estimator
from .._engine.integrator import Integrator, SolverOptions
from .._engine.stream import Stream
from .._model.arguments import as_count, weight_matrix
from .._model.discrete_time import check_continuous
from .._model.records import AbstractRecord, Hold, Signal
from .._storage.atomic import PathLike
from .equations import Equations
from .files import check_replaceable, write_all
from .names import check_prefix
from .precision import in_precision
from .replay import own_covariances, replay_text
from .sources import Settings, sources

# The replay program's tolerance if C takes Python's own steps, and if it does not.
_SAME_STEPS = 1e-9
_OTHER_STEPS = 1e-2
_OF_ERROR_CONTROL = "rtol", "atol", "max_step", "max_steps", "jump_ts", "implicit"


def export_c(
    filter: Estimator,
    folder: PathLike,
    name: str = "estimator",
    *,
    precision: Literal["double", "float"] = "double",
    continuous: bool = False,
    gate: float | None = None,
    hold: Hold | None = None,
    sample_R: bool = False,
    fixed_steps: int | None = None,
    implicit: bool = False,
    x0: Any = None,
    P0: Any = None,
    record: AbstractRecord | None = None,
    overwrite: bool = False,
    **options: Unpack[SolverOptions],
) -> list[Path]:
    """Write a filter as C99 that steps as a `Stream` does, allocates nothing and needs only `math.h`.

    Args:
        filter: Any filter that can stream.
        folder: It gets `estimator.h` and `estimator.c`, and a folder `replay` with a program that checks them.
        name: In the place of `estimator`, in the names of the files and of all that they declare.
        precision: The C type of the numbers, whichever precision JAX has enabled. If they differ, JAX's caches are
            cleared.
        continuous: As for `Stream`.
        gate: As for `Stream`.
        hold: As for `Stream`. By default it is the `record`'s, or else `"forward"`.
        sample_R: Whether to add `estimator_step_with_R`, for samples that bring their own covariance. A `record`
            that has them adds it too.
        fixed_steps: For hard real time: cross every interval in this many equal steps, with no error control.
        implicit: Whether to include the implicit method, for a stiff plant. It makes the code much larger.
        x0: With `P0`, a start to put in the header. Both are as for `estimate`.
        P0: Its weight.
        record: A log for the replay program, which is saved with Python's answer from `x0` and `P0`.
        overwrite: Whether to replace files that were not written by `export_c`, or were edited since.
        **options: `rtol`, `atol`, `max_step`, `max_steps` and `jump_ts`. See `SolverOptions`.

    Returns:
        The files written, with the header and the source first.

    Raises:
        ValueError: If the model has an operation that cannot be printed. The message names it.
    """
    check_prefix(name)
    if precision not in ("double", "float"):
        raise ValueError(f"`precision` must be 'double' or 'float', but it is {precision!r}.")
    check_estimator(filter)
    _check_options({**options, "implicit": implicit or None}, fixed_steps)
    if fixed_steps is not None or implicit:
        option = "`implicit`" if implicit else "`fixed_steps`"
        check_continuous(
            filter.plant, option, "Its steps are fixed already, and `max_steps` limits their number."
        )
    held: Hold = hold or ("forward" if record is None else record.hold)
    if record is not None:
        _check_replay(filter, record, continuous, held)
    sample_R = sample_R or own_covariances(record) is not None
    if sample_R and continuous:
        raise ValueError("`sample_R` is the covariance of a sample, so it cannot go with `continuous=True`.")
    paths = _paths(Path(folder), name, record is not None)
    check_replaceable(paths.values(), overwrite)

    def stream(throw: bool) -> Stream:
        any_filter: Any = filter  # `Stream` refuses a smoother.
        return Stream(any_filter, continuous=continuous, gate=gate, hold=held, throw=throw, **options)

    start = None if x0 is None and P0 is None and record is None else _whole_start(filter, x0, P0)
    takes_same_steps = precision == "double" and fixed_steps is None and not implicit
    tolerance = _SAME_STEPS if takes_same_steps else _OTHER_STEPS

    def code() -> dict[str, str]:
        printed = stream(throw=False)
        integrator = _integrator(printed._integrator, fixed_steps, implicit)
        settings = Settings(name, continuous, gate, held, sample_R, integrator, start, tolerance)
        return sources(Equations(printed, integrator), settings)

    texts = in_precision(code, is_double=precision == "double")
    if record is not None and start is not None:
        texts["log"] = in_precision(lambda: replay_text(stream(throw=True), record, *start), is_double=True)
    write_all({path: texts[kind] for kind, path in paths.items()}, overwrite)
    return list(paths.values())


def _check_options(options: dict[str, Any], fixed_steps: int | None) -> None:
    for option in (option for option, value in options.items() if value is not None):
        if option in ("solver", "stepsize_controller", "dt0"):
            raise ValueError(
                f"Only the default solver can be printed, so drop `{option}`. For a constant step, use `fixed_steps`."
            )
        if fixed_steps is not None and option in _OF_ERROR_CONTROL:
            raise ValueError(f"`fixed_steps` leaves the solver no choice of steps, so drop `{option}`.")


def _check_replay(filter: Estimator, record: AbstractRecord, continuous: bool, hold: Hold) -> None:
    check_record(filter, record)
    if isinstance(record, Signal) != continuous:
        raise ValueError("`record` must be a `Signal` with `continuous=True`, and `Samples` without.")
    if record.hold != hold:
        raise ValueError(f"`hold` is {hold!r}, but the `record`'s is {record.hold!r}. Make them the same.")


def _paths(folder: Path, name: str, has_log: bool) -> dict[str, Path]:
    """The replay program has a `main`, so it is kept from a build that takes every source in the folder."""
    replay = folder / "replay" / f"{name}_replay.c"
    paths = {"header": folder / f"{name}.h", "source": folder / f"{name}.c", "replay": replay}
    return paths | ({"log": replay.with_suffix(".txt")} if has_log else {})


def _whole_start(filter: Estimator, x0: Any, P0: Any) -> tuple[np.ndarray, np.ndarray]:
    if x0 is None or P0 is None:
        raise TypeError("Give both `x0` and `P0`. A `record` needs them, and the header shows them.")
    x0, P0 = as_start(filter, x0, P0)
    return np.asarray(x0, float), np.asarray(weight_matrix(P0, filter.n_errors), float)


def _integrator(default: Integrator, fixed_steps: int | None, implicit: bool) -> Integrator:
    """A `Stream` repeats a failed step with a fuller program. The C has one program, which diagnoses by itself."""
    count = None if fixed_steps is None else as_count(fixed_steps, "fixed_steps")
    return dataclasses.replace(
        default, reverse=False, diagnoses=True, switches=bool(implicit), fixed_steps=count
    )
