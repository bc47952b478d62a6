"""A log once it is read."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from jaxtyping import Bool, Float

from .merging import fill_inputs
from .time.plausibility import duration

if TYPE_CHECKING:
    from .._model.records import Hold, Samples, Signal


@dataclass(frozen=True, eq=False)
class Log:
    """A log's columns as float64 arrays, in the plant's order. Printing it tells what was understood.

    Attributes:
        ts: The time that the model sees: seconds since `origin`.
        ys: The outputs, with NaN where there is no reading.
        us: The inputs, or `None` if the plant has none. At another sensor's rows, an input has its last value.
        reference: The columns named by `reference`, with NaN in their gaps, or `None`.
        origin: Where `ts` is zero: a `Decimal` of seconds on the log's own clock, or a
            `pandas.Timestamp` if the log has dates. `read_log` takes it back as it is, or as its `str`.
        time_label: The header of the time column.
        stamps: The time of each row as the log has it, as numbers or as text.
        path: The file that was read, or `None` for a frame. Of several, the first.
        R: The variance of each reading, if `variances` was given.
    """

    ts: Float[np.ndarray, " T"]
    ys: Float[np.ndarray, "T m"]
    us: Float[np.ndarray, "T k"] | None
    reference: Float[np.ndarray, "T r"] | None
    origin: Any
    time_label: str
    stamps: np.ndarray = field(repr=False)
    path: Path | None
    R: Float[np.ndarray, "T m"] | None = None
    _paths: tuple[Path, ...] = field(default=(), repr=False)
    _columns: tuple[str, ...] = field(default=(), repr=False)
    # The rows in which each input was logged, if there are others.
    _logged: Bool[np.ndarray, "T k"] | None = field(default=None, repr=False)

    def samples(self, *, hold: "Hold" = "forward") -> "Samples":
        """The log as separate measurements. `hold` is as in `Samples`."""
        from .._model.records import Samples

        return Samples(self.ts, self.ys, self._inputs(hold), R=self.R, hold=hold)

    def signal(self, *, hold: "Hold" = "forward") -> "Signal":
        """The log as a continuous measurement, linear between its rows. `hold` is for the inputs."""
        from .._model.records import Signal

        if self.R is not None:
            raise ValueError(
                "A `Signal` has no use for the variance of a sample. Use `samples()`, or no `variances`."
            )
        return Signal(self.ts, self.ys, self._inputs(hold), hold=hold)

    def _inputs(self, hold: str) -> np.ndarray | None:
        if self.us is None or self._logged is None:
            return self.us
        return fill_inputs(self.ts, self.us, self._logged, hold)

    def __str__(self) -> str:
        steps = np.diff(np.unique(self.ts))
        summary = f"{len(self.ts):,} row{'s' * (len(self.ts) > 1)} over {duration(np.ptp(self.ts))}"
        if len(steps):
            summary += f", at {1 / steps.mean():.4g} Hz"
            if steps.max() > 1.5 * steps.min():
                summary += f" on average, with steps from {duration(steps.min())} to {duration(steps.max())}"
        return "\n  ".join([summary, *self._columns])
