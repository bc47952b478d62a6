"""The text of the header, the source and the replay program."""

import dataclasses
import functools
from typing import Any

import jax
import jinja2
import numpy as np

from .._engine.filter import follows_plant
from .._engine.integrator import Integrator
from .._lanes.node import Unsuitable
from .._model.arguments import float_type
from .._results import RESULT_NAMES, RESULTS
from .equations import Equations
from .expressions import c_type, literal
from .members import Member, bytes_of, members_of
from .names import comment, identifiers
from .printer import SourceFile, Variable, wrapped_list
from .work import Work

# What a model's own loops, and those that solve an algebraic Riccati equation, may take in each step of the solver.
_PASSES_PER_STEP = 1000
# The count may be a 32-bit long, and goes one past this.
_MOST_PASSES = 2**31 - 2


@dataclasses.dataclass(frozen=True)
class Settings:
    """What the header tells its reader. `start` is `x0` and the whole of `P0`, if they were given."""

    name: str
    continuous: bool
    gate: float | None
    integrator: Integrator
    start: tuple[np.ndarray, np.ndarray] | None
    tolerance: float


@functools.cache
def _templates() -> jinja2.Environment:
    templates = jinja2.Environment(
        loader=jinja2.PackageLoader("jrobust._export"),
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
        keep_trailing_newline=True,
    )
    templates.filters |= {
        "comment": comment,
        "literal": lambda number: literal(number, float_type()).text,
        "initialiser": lambda numbers: wrapped_list(np.asarray(numbers, float_type())).replace("\n", " \\\n"),
    }
    return templates


def sources(equations: Equations, settings: Settings) -> dict[str, str]:
    """By the name of the template."""
    prefix, plant = settings.name.upper(), equations.filter.plant
    try:
        printed = _functions(equations, SourceFile(f"{prefix}_MAX_PASSES"))
    except Unsuitable as reason:
        raise ValueError(
            f"The filter cannot be printed as C, because {reason}. Write that part of the model with other "
            "operations: arithmetic, elementary functions, tables, loops, and LU, QR or Cholesky factors."
        ) from None
    named = lambda names: list(zip(identifiers(names), names))
    values = printed | {
        **vars(settings),
        "NAME": prefix,
        "real": c_type(float_type()),
        "half_epsilon": np.finfo(float_type()).eps / 2,
        "filter": type(equations.filter).__name__,
        "needs_spacing": equations.needs_spacing,
        "n": equations.state.x.size,
        "n_P": len(equations.state.P.shape) and equations.state.P.shape[0],
        "states": named(plant.state_names if follows_plant(equations.filter) else ()),
        "inputs": named(plant.input_names),
        "outputs": named(plant.output_names),
        "max_passes": _max_passes(settings.integrator, printed["step"].work),
        "failures": [(name, RESULTS[getattr(RESULTS, name)].partition(". ")[0]) for name in RESULT_NAMES],
    }
    return {
        name: _templates().get_template(f"{name}.jinja").render(values)
        for name in ("header", "source", "replay")
    }


def _functions(equations: Equations, file: SourceFile) -> dict[str, Any]:
    step, (state, info) = jax.make_jaxpr(equations.step, return_shape=True)(
        equations.state, *equations.sample
    )
    start = jax.make_jaxpr(functools.partial(equations.start, info))(*equations.start_arguments)
    carried = members_of(state)
    members = [*carried, *members_of(info)]
    time, results = Variable("t", is_array=False), [member.of("next") for member in members]
    verdicts = [Variable(name, is_array=False) for name in ("*is_valid_x0", "*is_valid_P0")]
    members = [member for member in members if member.size] + [_IS_STARTED]
    return {
        "members": members,
        "bytes": bytes_of(members),
        "init": file.function(start, [time, Variable("x0"), Variable("P0")], [*results, *verdicts]),
        "step": file.function(
            step, [*(m.of("s") for m in carried), time, Variable("y"), Variable("u")], results
        ),
        "definitions": list(file.definitions()),
    }


_IS_STARTED = Member("is_started", "int", 1, False, "Whether it has been initialised")


def _max_passes(integrator: Integrator, work: Work) -> int:
    """The solver's own loop stops by itself, so this limits only the others."""
    if integrator.fixed_steps is None and work.while_loops == 1:
        return min(integrator.max_steps, _MOST_PASSES)
    return min((integrator.fixed_steps or integrator.max_steps) * _PASSES_PER_STEP, _MOST_PASSES)
