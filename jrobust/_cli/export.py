"""`jrobust export`: a model's filter as C."""

import argparse
from typing import Any

import jax

from .._export.export import export_c
from .commands import _start, chosen_filter
from .logs import read
from .model_file import load_model
from .parser import solver_options


def export(arguments: argparse.Namespace) -> int:
    # Here --float32 is the type in C. The answer that it is compared with keeps every digit.
    jax.config.update("jax_enable_x64", True)
    model = load_model(arguments.model)
    filter, tuned_P0 = chosen_filter(arguments, model)
    record = None if arguments.log is None else read(arguments.log, arguments, filter.plant)[1]
    start: dict[str, Any] = {}
    try:
        start = _start(arguments, model, tuned_P0)
    except ValueError:
        # The C takes its start at run time, so the model need have none unless one would be lost.
        if any(given is not None for given in (record, arguments.x0, arguments.P0, tuned_P0)):
            raise
    written = export_c(
        filter,
        arguments.out,
        arguments.name,
        precision="float" if arguments.float32 else "double",
        continuous=arguments.continuous,
        gate=arguments.gate,
        hold=arguments.hold,
        sample_R=arguments.sample_R,
        fixed_steps=arguments.fixed_steps,
        implicit=arguments.implicit,
        record=record,
        overwrite=arguments.overwrite,
        **start,
        **solver_options(arguments),
    )
    print(*written, sep="\n")
    return 0
