"""The outcome of tuning, and its saved form."""

import dataclasses
from typing import Any, TypeVar

import numpy as np
from jaxtyping import Array, Float

from .._engine.filter import Estimator
from .._model.arguments import Weight, as_array, as_weight
from .._storage.archive import Parts, write_archive
from .._storage.atomic import PathLike
from .._study.summary import aligned
from .settings import N_SCALE, scale_fields, with_values

T = TypeVar("T")


@dataclasses.dataclass(frozen=True)
class Performance:
    """A filter's error energy over some draws. If any of them `failed`, `mean` and `worst` are infinite."""

    n_draws: int
    failed: int
    mean: float
    worst: float


@dataclasses.dataclass(frozen=True)
class Comparison:
    before: Performance
    after: Performance


@dataclasses.dataclass(frozen=True)
class UnderAttack:
    """The worst error energy that a fresh attack finds, before and after tuning. Each is a lower bound.

    Attributes:
        lost_track_before: Whether the starting filter fails under that attack, or its energy jumps somewhere as the
            attack grows from nothing.
        loses_track: The same for the tuned filter.
    """

    before: float
    after: float
    lost_track_before: bool
    loses_track: bool


@dataclasses.dataclass(frozen=True)
class Tuned:
    """A tuned filter with the evidence for it. Print it for a report.

    Attributes:
        filter: The tuned filter.
        P0: The `P0` to run it with, which is the scenario's own unless it was tuned.
        values: What was tuned, by name.
        training: Before and after, on draws that the tuning saw, the hardest among them.
        validation: Before and after, on draws that had no part in it.
        losses: The risk at each step.
        history: Each tuned value at each step, by name.
        attack: Before and after, under an attack that had no part in the tuning. It is None on recordings, when
            nothing in the scenario is bounded, and when the check was skipped.
        chosen_step: The step whose values were kept. It is None if none beat the start, or a file does not say.
    """

    filter: Estimator
    P0: Weight
    values: dict[str, Float[Array, "..."]]
    training: Comparison
    validation: Comparison
    losses: Float[np.ndarray, " steps"]
    history: dict[str, Float[np.ndarray, "steps ..."]]
    attack: UnderAttack | None = None
    chosen_step: int | None = None

    @property
    def validated(self) -> bool:
        """Whether the tuned filter ran on every validation draw."""
        return not self.validation.after.failed

    def __str__(self) -> str:
        lines = [f"{name} = {np.array2string(np.asarray(v), precision=5)}" for name, v in self.values.items()]
        rows = [["", "", "draws", "failed", "mean", "worst"]]
        for name in ("training", "validation"):
            for when, p in vars(getattr(self, name)).items():
                rows.append([name, when, str(p.n_draws), str(p.failed), f"{p.mean:.4g}", f"{p.worst:.4g}"])
        if self.attack is not None:
            rows += [
                ["attack", when, "", "", "", f"{getattr(self.attack, when):.4g}"]
                for when in ("before", "after")
            ]
        lines += ["", *aligned(rows)]
        if self.attack is not None and self.attack.loses_track:
            lines += ["", "Under attack, the tuned filter LOSES TRACK."]
        elif self.attack is not None and self.attack.after > self.attack.before:
            lines += ["", "Under attack, the tuned filter is worse than the starting one."]
        if not self.validated:
            lines += ["", "The tuned filter FAILS on validation draws. Raise gamma, or tune with more draws."]
        elif self.validation.after.worst > self.validation.before.worst:
            lines += [
                "",
                "On the validation draws, the tuned filter's worst energy is above the starting one's.",
            ]
        return "\n".join(lines)

    def save(self, path: PathLike) -> None:
        """Write the values and the evidence, for `load_tuned`. The plant is code, and is not saved."""
        write_archive(path, "tuning", *self._contents())

    def _contents(self) -> tuple[dict[str, Any], dict[str, Any]]:
        header = {
            "filter": type(self.filter).__name__,
            "names": list(self.values),
            "chosen_step": self.chosen_step,
        }
        evidence: dict[str, Any] = {
            name: dataclasses.asdict(getattr(self, name)) for name in ("training", "validation")
        }
        evidence["attack"] = self.attack and dataclasses.asdict(self.attack)
        arrays: dict[str, Any] = {"P0": self.P0, "losses": self.losses}
        for i, name in enumerate(self.values):
            arrays |= {f"value_{i}": self.values[name], f"history_{i}": self.history[name]}
        return header | evidence, arrays


def restored(header: Parts, arrays: Parts, filter: Estimator) -> Tuned:
    """Put the values of a saved tuning into the filter that it started from."""
    path = header.path
    if header["filter"] != type(filter).__name__:
        raise ValueError(
            f"{path} holds a tuned {header['filter']}, but `filter` is a {type(filter).__name__}."
        )
    names = list(enumerate(header.names("names")))
    values = {name: _value_from(arrays, f"value_{i}", name, filter) for i, name in names}
    P0 = _value_from(arrays, "P0", "P0", filter)
    try:
        P0, filter = with_values(P0, filter, values)
    except ValueError as error:
        raise ValueError(f"{path} does not suit `filter`, or is damaged. {error}") from None
    losses = arrays.array("losses", "f", (None,))
    # With no steps, the history holds the start.
    rows = max(1, len(losses))
    history = {name: arrays.array(f"history_{i}", "f", (rows, *values[name].shape)) for i, name in names}
    training, validation = (_record_from(header, name, Comparison) for name in ("training", "validation"))
    attack = _record_from(header, "attack", UnderAttack) if header.get("attack") else None
    chosen_step = header.get("chosen_step")
    header.require(chosen_step is None or chosen_step in range(rows), "'chosen_step' is not one of its steps")
    return Tuned(filter, P0, values, training, validation, losses, history, attack, chosen_step)


def _value_from(arrays: Parts, entry: str, name: str, filter: Estimator) -> Array:
    """A saved value, checked as the filter's constructor would check it."""
    value = arrays.array(entry, "fiu")
    if name in (*scale_fields(filter), "clip", N_SCALE):
        arrays.require((value > 0).all(), f"`{name}` must be positive, but it is {value}")
    try:
        if name in ("Q", "R", "P0"):
            as_weight(value, name, None, definite=name == "R")
        return as_array(value, name, finite=name not in ("gamma", "clip"))
    except ValueError as error:
        raise arrays.damaged(str(error).split(". ")[0].rstrip(".")) from None


def _record_from(header: Parts, name: str, kind: type[T]) -> T:
    """One of the dataclasses above, all of whose numbers are counts, energies or switches."""

    def read(entry: Any, kind: Any) -> Any:
        if not dataclasses.is_dataclass(kind):
            is_number = isinstance(entry, int | float if kind is float else int)
            header.require(is_number and not entry < 0, f"{name!r} holds {entry!r:.40}")
            return entry
        fields = {field.name: field.type for field in dataclasses.fields(kind)}
        is_whole = isinstance(entry, dict) and fields.keys() <= entry.keys()
        header.require(is_whole, f"{name!r} lacks one of {', '.join(fields)}")
        return kind(**{field: read(entry[field], fields[field]) for field in fields})  # pyright: ignore[reportCallIssue]

    return read(header[name], kind)
