"""The text of the header, the source and the replay program."""

import dataclasses
import functools
from typing import Any

import jax
import jinja2
import numpy as np

from .._engine.filter import AbstractFilter, follows_plant
from .._engine.integrator import Integrator
from .._lanes.node import Unsuitable
from .._model.abstract_plant import zero
from .._model.arguments import float_type
from .._model.records import Hold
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
_IS_STARTED = Member("is_started", "int", 1, False, "Whether it has been initialised")


@dataclasses.dataclass(frozen=True)
class Settings:
    """What the header tells its reader. `start` is `x0` and the whole of `P0`, if they were given."""

    name: str
    continuous: bool
    gate: float | None
    hold: Hold
    sample_R: bool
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
    prefix = settings.name.upper()
    try:
        printed = _functions(equations, SourceFile(f"{prefix}_MAX_PASSES"), settings.sample_R)
    except Unsuitable as reason:
        raise ValueError(
            f"The filter cannot be printed as C, because {reason}. Write that part of the model with other "
            "operations: arithmetic, elementary functions, tables, loops, and LU, QR or Cholesky factors."
        ) from None
    # One bound serves for the steps with and without the sample's own R.
    work = Work(*map(max, zip(*(step.work for step in printed["steps"]))))
    values = {
        **printed,
        **vars(settings),
        **_signals(equations.filter),
        "NAME": prefix,
        "real": c_type(float_type()),
        "half_epsilon": np.finfo(float_type()).eps / 2,
        "filter": equations.filter,
        "needs_spacing": equations.needs_spacing,
        "can_repeat": equations.can_repeat,
        "work": work,
        "max_passes": _max_passes(settings.integrator, work),
        "failures": [(name, RESULTS[getattr(RESULTS, name)].partition(". ")[0]) for name in RESULT_NAMES],
    }
    render = lambda name: _templates().get_template(f"{name}.jinja").render(values)
    return {name: render(name) for name in ("header", "source", "replay")}


def _signals(filter: AbstractFilter) -> dict[str, list[tuple[str, str]]]:
    """Each name with its identifier. A filter whose state is not the plant's has no names for it."""
    plant = filter.plant
    states, errors = (plant.state_names, plant.error_names) if follows_plant(filter) else ((), ())
    groups = {
        "states": states,
        "errors": errors if errors != states else (),
        "inputs": plant.input_names,
        "outputs": plant.output_names,
    }
    return {group: list(zip(identifiers(names), names)) for group, names in groups.items()}


def _functions(equations: Equations, file: SourceFile, sample_R: bool) -> dict[str, Any]:
    trace = functools.partial(
        jax.make_jaxpr(equations.step, return_shape=True), equations.state, *equations.sample
    )
    step, (state, info, *_) = trace()
    start = jax.make_jaxpr(functools.partial(equations.start, info))(*equations.start_arguments)

    carried = members_of(state)
    members = [*carried, *members_of(info)]
    t = Variable("t", is_array=False)
    arguments = [*(member.of("s") for member in carried), t, Variable("y"), Variable("u")]
    results = [
        *(member.of("next") for member in members),
        *(Variable(f"is_valid[{i}]", False) for i in (0, 1)),
    ]

    init = file.function(start, [t, Variable("x0"), Variable("P0")], results)
    steps = [file.function(step, arguments, results)]
    if sample_R:
        m = equations.filter.plant.n_outputs
        steps.append(file.function(trace(zero(m, m))[0], [*arguments, Variable("R")], results))
    stored = [*(member for member in members if member.size), _IS_STARTED]
    return {
        "members": stored,
        "bytes": bytes_of(stored),
        "init": init,
        "steps": steps,
        "definitions": list(file.definitions()),
    }


def _max_passes(integrator: Integrator, work: Work) -> int:
    """The solver's own loop stops by itself, so this limits only the others."""
    if integrator.fixed_steps is None and work.while_loops == 1:
        return min(integrator.max_steps, _MOST_PASSES)
    return min((integrator.fixed_steps or integrator.max_steps) * _PASSES_PER_STEP, _MOST_PASSES)
