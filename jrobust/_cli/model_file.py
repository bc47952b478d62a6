"""A user's model file, or a built-in problem in its place."""

import dataclasses
import runpy
import sys
import traceback
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import equinox as eqx

from .. import problems
from .._engine.filter import Estimator, check_estimator
from .._filters.extended_kalman import ExtendedKalmanFilter
from .._model.abstract_plant import AbstractPlant
from .._study.scenario import Scenario
from .parser import PROBLEMS


@dataclasses.dataclass(frozen=True)
class Model:
    source: str
    names: dict[str, Any]

    @property
    def filters(self) -> dict[str, Estimator]:
        names = self.names
        filters = names.get("filters") or ({"filter": names["filter"]} if "filter" in names else None)
        if filters is None and names.keys() >= {"plant", "Q", "R"}:
            filters = {"kalman": ExtendedKalmanFilter(names["plant"], names["Q"], names["R"])}
        if not isinstance(filters, Mapping):
            raise ValueError(
                f"{self.source} must define `filter`, a dict `filters`, or `plant`, `Q` and `R`."
            )
        for name, filter in filters.items():
            check_estimator(filter, name)
        return dict(filters)

    def filter(self, name: str | None) -> Estimator:
        filters = self.filters
        if name is not None and name not in filters:
            raise ValueError(f"{self.source} has no filter {name!r}. It has {', '.join(filters)}.")
        return filters[name or next(iter(filters))]

    @property
    def plant(self) -> AbstractPlant:
        """The file's own, or else that of its first filter."""
        if "plant" not in self.names:
            return self.filter(None).plant
        if not isinstance(plant := self.names["plant"], AbstractPlant):
            raise ValueError(f"In {self.source}, `plant` must be a jrobust.Plant or a jrobust.LinearPlant.")
        return plant

    def weight(self, name: str) -> Any:
        """`Q` or `R`: the file's own, or else that of its first filter that has one."""
        if name in self.names:
            return self.names[name]
        filters = self.filters.values() if self.names.keys() & {"filter", "filters"} else ()
        for filter in filters:
            if hasattr(filter, name):
                return getattr(filter, name)
        raise ValueError(f"{self.source} must define a rough `{name}`, or a filter that has one.")

    @property
    def scenario(self) -> Scenario:
        if not isinstance(self.names.get("scenario"), Scenario):
            raise ValueError(f"{self.source} must define `scenario = jrobust.Scenario(...)`.")
        return self.names["scenario"]

    def initial(self, name: str, in_scenario: str) -> Any:
        """`x0` or `P0` for a log: the file's own, or else the scenario's if that is not random."""
        value = self.names.get(name, getattr(self.names.get("scenario"), in_scenario, None))
        if value is None or isinstance(value, eqx.Module):
            raise ValueError(
                f"{self.source} gives no `{name}` to start from. Define it there, or pass --{name}."
            )
        return value


def load_model(source: str) -> Model:
    if source in PROBLEMS:
        return Model(source, vars(getattr(problems, source)()))
    path = Path(source)
    if not path.is_file():
        raise ValueError(f"{source} is neither a file nor one of {', '.join(PROBLEMS)}.")
    if b"\0" in path.read_bytes():
        raise ValueError(f"{source} is not a Python file in UTF-8. If it is the model, save it as UTF-8.")
    # As when Python runs a script, the model may import the files beside it.
    sys.path.insert(0, str(path.resolve().parent))
    try:
        names = runpy.run_path(source, run_name="jrobust_model")
        problem = names.get("problem")
        problem = problem() if callable(problem) else problem
    except Exception as error:
        lines = [
            frame.lineno for frame in traceback.extract_tb(error.__traceback__) if frame.filename == source
        ]
        line = lines[-1] if lines else getattr(error, "lineno", None)
        raise ValueError(
            f"{source}{f', line {line}' if line else ''}: {type(error).__name__}: {error}"
        ) from error
    return Model(source, (vars(problem) if isinstance(problem, problems.Problem) else {}) | names)
