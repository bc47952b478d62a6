"""The winner as Python that uses only public names."""

import re
from typing import Any

import numpy as np

from .._model.abstract_plant import AbstractPlant
from .._tuning.assumed_delta import DELTA
from .._tuning.leaves import leaves_of, paths_of
from .._tuning.settings import N_SCALE
from .plant_changes import CHANGES
from .recipe import Recipe
from .saved import Designed

_IMPORTS = {"eqx.": "import equinox as eqx", "jnp.": "import jax.numpy as jnp", "jrobust.": "import jrobust"}


def code_of(tuned: Designed) -> str:
    """It makes `filter` from `plant`, or from `start` if that is a filter that the user added."""
    values = {name: np.asarray(value).tolist() for name, value in tuned.values.items()}
    factor = values.pop(N_SCALE, None)
    delta = None if hasattr(tuned.filter, DELTA) else values.pop(DELTA, None)
    lines = _from_start(tuned, values) if tuned.recipe is None else _from_plant(tuned.recipe, values)
    if delta is not None:
        lines += _assuming_delta(tuned.filter.plant, delta)
    if factor is not None:
        lines += _scaling_N(tuned.filter.plant, factor)
    body = "\n".join(lines)
    return "\n".join([*(line for use, line in _IMPORTS.items() if use in body), "", body])


def _from_plant(recipe: Recipe, values: dict[str, Any]) -> list[str]:
    lines = ["model = plant"]
    for name, given in recipe.changes.items():
        lines.append(CHANGES[name].code.format_map({key: repr(value) for key, value in given.items()}))
    of_bank = {name: values.get(name, value) for name, value in (recipe.bank or {}).items()}
    own = {name: value for name, value in (recipe.arguments | values).items() if name not in of_bank}
    lines += _call(recipe.family, "model", own)
    return lines if recipe.bank is None else lines + _call("FilterBank.from_ranges", "filter", of_bank)


def _call(function: str, first: str, arguments: dict[str, Any]) -> list[str]:
    keywords = [f"    {name}={_literal(value)}," for name, value in arguments.items()]
    return [f"filter = jrobust.{function}(", f"    {first},", *keywords, ")"]


def _from_start(tuned: Designed, values: dict[str, Any]) -> list[str]:
    leaves = leaves_of(None, tuned.filter)
    lines = ["filter = start"]
    for name, value in values.items():
        for path in paths_of(tuned.filter, leaves, name):
            where = "lambda f: f." + re.sub(r"\.(\d+)", r"[\1]", path)
            lines.append(f"value = jnp.array({_literal(value)})")
            lines.append(f"filter = eqx.tree_at({where}, filter, value, is_leaf=lambda leaf: leaf is None)")
    return lines


def _scaling_N(plant: AbstractPlant, factor: float) -> list[str]:
    assert plant.uncertainty is not None
    is_function = callable(plant.uncertainty.N)
    scaled = f"lambda *point: {factor} * jnp.asarray(N(*point))" if is_function else f"{factor} * N"
    return [
        "N = filter.plant.uncertainty.N",
        f"filter = eqx.tree_at(lambda f: f.plant.uncertainty.N, filter, {scaled})",
    ]


def _assuming_delta(plant: AbstractPlant, delta: list[list[float]]) -> list[str]:
    n_rows = plant.E1_at(*plant.origin()).shape[1]
    lines = [
        "known = filter.plant",
        f"delta = jnp.array({delta})",
        f"df = lambda t, x, u, p: known.E1_at(t, x, u) @ delta[:{n_rows}] @ known.N_at(t, x, u)",
        f"dh = lambda t, x, u, p: known.E2_at(t, x, u) @ delta[{n_rows}:] @ known.N_at(t, x, u)",
        "model = known.replace(",
        "    f=lambda t, x, u, p: known.f_at(t, x, u) + df(t, x, u, p),",
        "    h=lambda t, x, u, p: known.h_at(t, x, u) + dh(t, x, u, p),",
    ]
    if plant.sdc is not None:
        lines.append(
            "    sdc=lambda *at: tuple(map(jnp.add, known.sdc(*at), jrobust.AutomaticSDC(df, dh)(*at))),"
        )
    return [*lines, ")", "filter = eqx.tree_at(lambda f: f.plant, filter, model)"]


def _literal(value: Any) -> str:
    """With every digit, and a matrix row by row."""
    if np.ndim(value) == 2:
        return "[\n" + "".join(f"        {_literal(row)},\n" for row in value) + "    ]"
    return repr(value).replace("inf", "jnp.inf")
