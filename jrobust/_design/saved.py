"""A designed filter's saved form: that of any tuning, with the recipe that builds the filter from the plant."""

import dataclasses
from typing import Any

import numpy as np

from .._engine.filter import Estimator, check_estimator
from .._filters.bank import FilterBank
from .._model.abstract_plant import AbstractPlant
from .._storage.archive import Parts, read_archive, write_archive
from .._storage.atomic import PathLike
from .._tuning.settings import N_SCALE
from .._tuning.tuned import Tuned, restored
from .plant_changes import CHANGES
from .recipe import FAMILIES, Recipe

_KIND = "design"
_OUTLINE = "state_names", "input_names", "output_names", "n_disturbances", "dt"


@dataclasses.dataclass(frozen=True, kw_only=True)
class Designed(Tuned):
    """A `Tuned` that knows how its filter was made.

    Attributes:
        name: The candidate's.
        recipe: None for a filter that the user added.
        outline: The names and sizes of the plant that `design` was given.
    """

    name: str
    recipe: Recipe | None
    outline: dict[str, Any]

    def save(self, path: PathLike) -> None:
        """Write the recipe, the values and the evidence, for `load_tuned`. The plant is code, and is not saved."""
        header, arrays = self._contents()
        header |= {
            "name": self.name,
            "recipe": self.recipe and dataclasses.asdict(self.recipe),
            "plant": self.outline,
        }
        if N_SCALE in self.values:
            arrays["scaled_N"] = _probe_of_N(self.filter.plant)
        write_archive(path, _KIND, header, arrays)


def designed(tuned: Tuned, name: str, recipe: Recipe | None, plant: AbstractPlant) -> Designed:
    return Designed(**vars(tuned), name=name, recipe=recipe, outline=_outline(plant))


def load_tuned(path: PathLike, filter: Estimator | AbstractPlant) -> Tuned:
    """Read what `Tuned.save` wrote, and put its values into `filter`, the one that tuning started from.

    A result of `design` builds its own filter, so pass the plant that `design` was given, or any filter on that
    plant. Only a candidate that you added needs its filter.
    """
    if not isinstance(filter, AbstractPlant):
        check_estimator(filter)
    header, arrays = read_archive(path, "tuning", _KIND)
    if (recipe := _recipe_in(header)) is not None:
        filter = _rebuilt(header, arrays, recipe, filter)
    if isinstance(filter, AbstractPlant):
        raise TypeError(
            f"{path} holds values for a {header['filter']}, and not how to build it. Pass that filter, not its plant."
        )
    tuned = restored(header, arrays, filter)
    if not _is_design(header):
        return tuned
    return Designed(**vars(tuned), name=_name_in(header), recipe=recipe, outline=header["plant"])


def origin_of(path: PathLike) -> tuple[str | None, bool]:
    """The name of the candidate that a file holds, if `design` made it, and whether it has a recipe."""
    header = read_archive(path, "tuning", _KIND)[0]
    return _name_in(header) if _is_design(header) else None, _recipe_in(header) is not None


def _is_design(header: Parts) -> bool:
    return header["format"] == f"jrobust {_KIND}"


def _name_in(header: Parts) -> str:
    header.require(isinstance(header["name"], str), "'name' is not text")
    return header["name"]


def _recipe_in(header: Parts) -> Recipe | None:
    if not _is_design(header) or header["recipe"] is None:
        return None
    try:
        recipe = Recipe(**header["recipe"])
        unknown = [*{recipe.family} - FAMILIES.keys(), *recipe.changes.keys() - CHANGES.keys()]
    except (TypeError, AttributeError):
        raise header.damaged("'recipe' does not describe a filter") from None
    if unknown:
        raise ValueError(f"{header.path} needs {unknown}, which this version lacks. Upgrade jrobust.")
    return recipe


def _rebuilt(header: Parts, arrays: Parts, recipe: Recipe, given: Estimator | AbstractPlant) -> Estimator:
    if isinstance(given, FilterBank):
        # A member's plant has other `params` than the one that the bank was spread over.
        return given
    plant = given if isinstance(given, AbstractPlant) else given.plant
    saved = header["plant"]
    header.require(
        isinstance(saved, dict) and saved.keys() >= {*_OUTLINE}, "'plant' does not describe a plant"
    )
    if "scaled_N" in arrays and _has_scaled_N(plant, arrays.array("scaled_N", "f")):
        raise ValueError(
            f"{header.path} scales the plant's `N`, which this one has had done already. Pass the plant that "
            "`design` was given."
        )
    differences = [name for name in _OUTLINE if saved[name] != _outline(plant)[name]]
    if differences and not isinstance(given, AbstractPlant) and _is_made_by(recipe, given, saved):
        return given
    if differences:
        name = differences[0]
        raise ValueError(
            f"{header.path} was designed for a plant whose `{name}` is {saved[name]}, but this one's is "
            f"{_outline(plant)[name]}. Use the model that it was designed for, or design again."
        )
    try:
        return recipe.build(plant)
    except (ValueError, TypeError, AttributeError) as error:
        raise ValueError(f"{header.path} does not suit this plant, or is damaged. {error}") from None


def _is_made_by(recipe: Recipe, filter: Estimator, saved: dict[str, Any]) -> bool:
    """Whether the filter is on a model that the recipe's changes made, as the designed filter itself is."""
    own = _outline(filter.plant)
    n_own = len(own["state_names"]) - _n_estimated(recipe, filter.plant, saved)
    has_names = all(own[name] == saved[name] for name in ("input_names", "output_names"))
    return bool(recipe.changes) and has_names and own["state_names"][:n_own] == saved["state_names"]


def _n_estimated(recipe: Recipe, plant: AbstractPlant, saved: dict[str, Any]) -> int:
    """An augmented model has at least one state more."""
    return max(1, plant.n_states - np.size(saved["state_names"])) if "augment" in recipe.changes else 0


def _outline(plant: AbstractPlant) -> dict[str, Any]:
    values = {name: getattr(plant, name) for name in _OUTLINE}
    return {name: list(value) if isinstance(value, tuple) else value for name, value in values.items()}


def _probe_of_N(plant: AbstractPlant) -> np.ndarray:
    t, x, u = plant.origin()
    return np.asarray(plant.N_at(t + 1, x + np.sqrt(np.arange(2, len(x) + 2, dtype=x.dtype)), u + 1))


def _has_scaled_N(plant: AbstractPlant, scaled: np.ndarray) -> bool:
    own = _probe_of_N(plant)
    return own.shape == scaled.shape and bool(scaled.any()) and np.allclose(own, scaled, rtol=1e-5, atol=0)
