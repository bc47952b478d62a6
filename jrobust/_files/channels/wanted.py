"""The channels that a plant and the options ask of a log."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Protocol

import numpy as np
from jaxtyping import Float

from ..errors import LogError, quoted
from ..options import ColumnNames
from ..tables.headers import Header
from .matching import Channel, Names, channels


class NamedPlant(Protocol):
    @property
    def output_names(self) -> tuple[str, ...]: ...
    @property
    def input_names(self) -> tuple[str, ...]: ...
    @property
    def state_names(self) -> tuple[str, ...]: ...


@dataclass(frozen=True)
class Wanted:
    plant: NamedPlant
    outputs: Names | None
    inputs: Names | None
    reference: ColumnNames | None
    variances: Any

    def channels(self, headers: Sequence[Header] | None = None) -> list[Channel]:
        """Without the `headers`, a matrix is still one channel."""
        found = channels("outputs", self.plant.output_names, self.outputs, headers)
        found += channels("inputs", self.plant.input_names, self.inputs, headers)
        found += channels("reference", None, self.reference, headers)
        if self.variances is None:
            return found
        varying = [name for name in self.plant.output_names if name not in self._constants]
        columns = [self.variances[name] for name in varying] if self._is_by_name else self.variances
        return found + channels("variances", varying, columns, headers)

    def R(
        self, columns: Float[np.ndarray, "T varying"] | None, n_rows: int
    ) -> Float[np.ndarray, "T m"] | None:
        """The variances that were read, among those that were given as numbers."""
        if self.variances is None:
            return None
        constants = np.array([self._constants.get(name, np.nan) for name in self.plant.output_names])
        R = np.tile(constants, (n_rows, 1))
        if columns is not None:
            R[:, np.isnan(constants)] = columns
        return R

    @property
    def _is_by_name(self) -> bool:
        return isinstance(self.variances, Mapping)

    @cached_property
    def _constants(self) -> dict[str, float]:
        if not self._is_by_name:
            return {}
        if set(self.variances) != set(self.plant.output_names):
            raise LogError(
                "The `variances` option replaces the filter's R, so it needs a column or a number for each of "
                f"the outputs {list(self.plant.output_names)}. It has {list(self.variances)}."
            )
        constants = {
            name: float(given) for name, given in self.variances.items() if not isinstance(given, str)
        }
        if wrong := [name for name, number in constants.items() if not 0 < number < np.inf]:
            raise LogError(f"The `variances` option needs a positive number for {quoted(wrong[0])}.")
        return constants
