"""What `tune` trains on and what it holds back."""

from collections.abc import Sequence
from typing import Any, NamedTuple

from jaxtyping import PRNGKeyArray

from .._engine.filter import Estimator
from .._study.scenario import Scenario
from .objective import AbstractObjective, check_scenario, make_objective, on_recordings
from .recorded import Recording

_TRAINING_SHARE = 0.7


class Split(NamedTuple):
    seen: Scenario | list[Recording]
    unseen: Scenario | list[Recording]

    @property
    def first(self) -> Scenario | Recording:
        return self.seen if isinstance(self.seen, Scenario) else self.seen[0]


def split(filter: Estimator, scenario: Any, validation: Any, attack: bool) -> Split:
    if not isinstance(scenario, Recording | list | tuple):
        check_scenario(filter, scenario)
        if validation is not None:
            raise ValueError("`validation` goes with a `Recording`. A scenario is validated on fresh draws.")
        return Split(scenario, scenario)
    recordings = _as_recordings(scenario, "scenario")
    if attack:
        raise ValueError("`attack` needs a `Scenario`: a recording cannot be changed.")
    if validation is None:
        seen, unseen = map(list, zip(*(recording.split(_TRAINING_SHARE) for recording in recordings)))
    else:
        seen = recordings
        unseen = _as_recordings(validation, "validation")
    for part in (seen, unseen):
        if len({recording.reference is None for recording in part}) > 1:
            raise ValueError(
                "Some of the recordings have a `reference` and some do not, and an error energy cannot be added "
                "to a likelihood. Give all of them one, or none."
            )
        for position, recording in enumerate(part):
            try:
                recording.check_against(filter)
                recording.check_can_score(filter)
            except ValueError as error:
                if len(part) == 1:
                    raise
                raise ValueError(f"Recording {position + 1} of {len(part)}: {error}") from None
    return Split(seen, unseen)


def _as_recordings(given: Any, name: str) -> list[Recording]:
    recordings = list(given) if isinstance(given, Sequence) else [given]
    if not recordings:
        raise ValueError(f"`{name}` is an empty list. Give one or more `Recording`s.")
    for each in recordings:
        if not isinstance(each, Recording):
            hint = " Wrap it as `Recording(record, x0=..., P0=...)`." if hasattr(each, "ys") else ""
            raise TypeError(
                f"`{name}` must be a `Recording` or a list of them, but it has a {type(each).__name__}.{hint}"
            )
    return recordings


def objective_of(
    filter: Estimator, part: Scenario | list[Recording], key: PRNGKeyArray, tunes_P0: bool
) -> AbstractObjective:
    if isinstance(part, Scenario):
        return make_objective(filter, part, key)
    return on_recordings(filter, part, has_own_P0=not tunes_P0)
