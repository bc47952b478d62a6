"""Fill the report's template."""

import platform
from importlib.metadata import version
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jinja2
import matplotlib.style
import numpy as np

from ..._engine.diagnostics import diagnostics
from ..._engine.estimate import estimate
from ..._model.arguments import float_type
from ..._results import RESULTS
from ..._storage.atomic import PathLike, check_writable, replacing
from ..._tuning.recorded import Recording
from ..._tuning.worst_case import WorstCase
from ..verdict import measure
from . import figures

if TYPE_CHECKING:
    from ..result import Design

_PACKAGES = "jrobust", "jax", "equinox", "diffrax", "optax", "numpy"


class Picture(NamedTuple):
    caption: str
    address: str


def write_report(design: "Design", path: PathLike, title: str) -> None:
    check_writable(path)
    environment = jinja2.Environment(
        autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True, lstrip_blocks=True
    )
    template = environment.from_string(Path(__file__).with_suffix(".html").read_text("utf-8"))
    with matplotlib.style.context(figures.STYLE):  # pyright: ignore[reportArgumentType]
        sections = _sections(design)
    page = template.render(
        title=title,
        design=design,
        columns=design._columns(),
        notes=design._notes(),
        sections=sections,
        is_added=design.evidence[0].tuned.recipe is None,
        facts=_facts(design),
    )
    with replacing(path) as temporary:
        temporary.write_text(page, encoding="utf-8", errors="replace")


def _sections(design: "Design") -> dict[str, list[Picture]]:
    judge = design._judge
    task = judge.task
    dot = "a fresh draw" if task.is_simulated else "a held-out stretch of the logs"
    spread = Picture(f"Each dot is {dot}.", figures.distributions(design.evidence, measure(task)))
    sections = {"Distributions": [spread]}
    if margins := {each.name: each.margin for each in design.evidence if each.margin is not None}:
        caption = "The worst energy found as every bounded field grows about its centre. The dashed line is the limit."
        sections["Energy against the size of the uncertainty"] = [Picture(caption, figures.margins(margins))]
    if (worst := judge.worst_attack()) is not None:
        sections[f"The worst attack on {design.ranking[0]}"] = _of_attack(design, worst)
    if isinstance(task.data.unseen, list):
        for number, recording in enumerate(task.data.unseen, 1):
            sections[f"Innovations and estimate of {design.ranking[0]} on log {number}"] = _of_log(
                design, recording
            )
    return sections


def _of_attack(design: "Design", worst: WorstCase) -> list[Picture]:
    true_plant = worst.scenario.plant
    constants = {name: getattr(worst.scenario, name) for name in ("x0", "x0_hat") if name in worst.searched}
    if isinstance(params := worst.simulation.params, dict):
        constants |= {
            name: value
            for name, value in params.items()
            if f"params.{name}" in worst.searched and np.ndim(value) == np.ndim(true_plant.params[name])
        }
    numbers = lambda value: ", ".join(f"{entry:.4g}" for entry in np.ravel(value))
    chosen = "".join(f" It sets {name} to {numbers(value)}." for name, value in constants.items())
    outcome = (
        f"Its error energy is {worst.lower_bound:.4g}."
        if np.isfinite(worst.lower_bound)
        else "The run fails."
    )
    return [
        Picture(
            f"The error, and the signals that the adversary moves. {outcome}{chosen}",
            figures.attack(worst, true_plant),
        ),
        Picture(
            "The estimate, the measurements and the residuals in that run.",
            figures.estimate(worst.simulation, design.best.filter.plant),
        ),
    ]


def _of_log(design: "Design", recording: Recording) -> list[Picture]:
    filter = design.best.filter
    options = design._judge.task.options
    found = estimate(filter, recording.record, x0=recording.x0, P0=recording.P0, throw=False, **options)
    held_out = "The ranking counts what follows the dotted line."
    pictures = []
    if found.result == RESULTS.successful and found.innovations is not None and np.any(found.P):
        report = diagnostics(filter, found)
        caption = f"The normalised innovations. {held_out} {report.caveat or ''}"
        pictures.append(Picture(caption, figures.innovations(report, recording)))
    caption = f"The estimate, the measurements and the residuals. {held_out}"
    return [*pictures, Picture(caption, figures.estimate(found, filter.plant, recording))]


def _facts(design: "Design") -> dict[str, str]:
    judge = design._judge
    task = judge.task
    effort = task.effort
    if isinstance(task.data.unseen, list):
        trained = "on the logs' first parts"
        judged = f"{sum(each.n_measurements for each in task.data.unseen):,} held-out measurements"
    else:
        trained = "against the adversary" if effort.has_adversary else "on random draws"
        judged = f"{design.best.validation.after.n_draws:,} fresh draws"
    if judge.folds:
        judged += (
            f", and {len(judge.folds)} attacks of {effort.n_starts} starts and {effort.attack_steps} steps"
        )
    options = ", ".join(f"{name}={value}" for name, value in task.options.items())
    return {
        "Seed": _seed(design._key),
        "Tuning": f"Scouting, then up to {effort.steps} steps {trained}",
        "Judging": judged,
        "Integration": f"{np.dtype(float_type()).name}, with {options or 'the default options'}",
        "Time": f"{design.seconds:.0f} s",
        "Versions": ", ".join(
            [*(f"{name} {version(name)}" for name in _PACKAGES), f"Python {platform.python_version()}"]
        ),
    }


def _seed(key: Any) -> str:
    words = np.asarray(jax.random.key_data(key)).tolist()
    if words[:-1] == [0]:
        return f"{words[-1]}, as in jax.random.key({words[-1]})"
    return f"A {jax.random.key_impl(key)} key with the data {words}"
