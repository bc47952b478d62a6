"""Statistics of the error energy over draws, with confidence intervals."""

import dataclasses
import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int
from scipy import special

from .._results import RESULT_NAMES


class Statistic(NamedTuple):
    """A value and the ends of its confidence interval."""

    value: float
    low: float
    high: float


@dataclasses.dataclass(frozen=True)
class Summary:
    """How one filter did. A failed draw has infinite energy in every statistic but `mean_of_successful`.

    Attributes:
        failures: The number of failed draws by cause, under the names of `RESULTS`.
        failure_rate: With the exact Clopper–Pearson interval.
        mean: With Student's interval, which is optimistic when the energy has a heavy tail.
        quantiles: With distribution-free intervals from the order statistics.
        worst: The largest energy, which bounds the true worst case from below only.
        worst_draw: Its index, for `Study.replay`.
        worst_coverage: With the stated confidence, at least this share of all possible draws is no worse.
    """

    n_draws: int
    confidence: float
    failures: dict[str, int]
    failure_rate: Statistic
    mean: Statistic
    mean_of_successful: Statistic
    quantiles: dict[float, Statistic]
    worst: float
    worst_draw: int
    worst_coverage: float


def summarise(
    energies: Float[np.ndarray, " draws"],
    codes: Int[np.ndarray, " draws"],
    quantiles: Sequence[float],
    confidence: float,
) -> Summary:
    if not all(0 < level < 1 for level in (confidence, *quantiles)):
        raise ValueError(f"`confidence` and `quantiles` must lie between 0 and 1: {confidence}, {quantiles}.")
    energies, n, tail = energies.astype(np.float64), len(energies), (1 - confidence) / 2
    failed, ordered = int(np.count_nonzero(codes)), np.sort(energies)
    low = special.betaincinv(failed, n - failed + 1, tail) if failed else 0.0
    high = special.betaincinv(failed + 1, n - failed, 1 - tail) if failed < n else 1.0
    return Summary(
        n_draws=n,
        confidence=confidence,
        failures={RESULT_NAMES[code]: int(k) for code, k in enumerate(np.bincount(codes)) if code and k},
        failure_rate=Statistic(failed / n, float(low), float(high)),
        mean=_mean(energies, tail),
        mean_of_successful=_mean(energies[codes == 0], tail),
        quantiles={level: _quantile(ordered, level, tail) for level in quantiles},
        worst=float(ordered[-1]),
        worst_draw=int(np.argmax(energies)),
        worst_coverage=(1 - confidence) ** (1 / n),
    )


def _mean(values: Float[np.ndarray, " draws"], tail: float) -> Statistic:
    n = len(values)
    if n == 0 or not np.isfinite(values).all():
        return Statistic(math.inf, math.inf, math.inf)
    mean = float(values.mean())
    margin = float(special.stdtrit(n - 1, 1 - tail) * values.std(ddof=1)) / n**0.5 if n > 1 else math.inf
    return Statistic(mean, max(mean - margin, 0.0), mean + margin)


def _quantile(ordered: Float[np.ndarray, " draws"], level: float, tail: float) -> Statistic:
    n, padded = len(ordered), np.concatenate([[0], ordered, [np.inf]])
    # The number of draws below the true quantile is binomial.
    low, high = np.searchsorted(special.bdtr(np.arange(n + 1), n, level), [tail, 1 - tail])
    return Statistic(float(padded[math.ceil(n * level - 1e-9)]), float(padded[low]), float(padded[high + 1]))


def aligned(rows: Sequence[Sequence[str]]) -> list[str]:
    widths = [max(map(len, column)) for column in zip(*rows)]
    return ["  ".join(cell.ljust(width) for cell, width in zip(row, widths)).rstrip() for row in rows]


def table(summaries: Mapping[str, Summary]) -> str:
    first = next(iter(summaries.values()))
    show = lambda s: "inf" if math.isinf(s.value) else f"{s.value:.4g} [{s.low:.4g}, {s.high:.4g}]"
    rows = [
        [
            "filter",
            "failed",
            "mean",
            *("median" if q == 0.5 else f"{q:.0%}" for q in first.quantiles),
            "worst",
        ]
    ]
    for name, s in summaries.items():
        rows.append(
            [
                name,
                str(sum(s.failures.values())),
                *map(show, (s.mean, *s.quantiles.values())),
                f"{s.worst:.4g}",
            ]
        )
    lines = [
        f"Error energy over {first.n_draws:,} draws, with {first.confidence:.0%} confidence intervals",
        "",
    ]
    lines += aligned(rows)
    causes = [f"{name}: {k:,} × {cause}" for name, s in summaries.items() for cause, k in s.failures.items()]
    return "\n".join([*lines, "", *causes] if causes else lines)
