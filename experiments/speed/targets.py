"""The speed that jrobust aims for, as ratios of two contenders' times on one job."""

import math
import statistics
from collections.abc import Callable, Sequence
from typing import Literal, NamedTuple

from .lineups import (
    ATTACK,
    GRADIENT_2,
    GRADIENT_16,
    HELD,
    HEYOKA,
    LINEUPS,
    NEW,
    ONE_CORE,
    PLAIN,
    RELEASE,
    SYNCHRONOUS,
    C,
)
from .results import Results

COLD, CACHED = slice(1), slice(1, None)
COMPARED_STUDIES = ("motor", "fm", "fm-built-in", "pendulum", "robot", "lorenz10", "battery")


class Target(NamedTuple):
    """The time of `above` over that of `below`, combined over `jobs`."""

    title: str
    jobs: Sequence[str]
    above: str
    below: str
    side: Literal["at least", "at most"]
    bound: float
    combine: Callable[[Sequence[float]], float] = statistics.geometric_mean
    rounds: slice = slice(None)

    def row(self, results: Results) -> list[str]:
        seconds = lambda job, name: results.seconds(job, name, self.rounds)
        ratios = [seconds(job, self.above) / seconds(job, self.below) for job in self.jobs]
        wanted = f"{self.side} {self.bound:g}"
        # A step of the attack is a difference of two times, which a noisy machine can make negative.
        if not all(0 < ratio < math.inf for ratio in ratios):
            return [self.title, wanted, "", "not measured"]
        ratio = self.combine(ratios)
        met = ratio >= self.bound if self.side == "at least" else ratio <= self.bound
        wrong = any(results.fault(job, name) for job in self.jobs for name in (self.above, self.below))
        return [
            self.title,
            wanted,
            f"{ratio:.2f}",
            "answers disagree" if wrong else "met" if met else "missed",
        ]


def _over_plain(job: str, bound: float) -> Target:
    return Target(f"{LINEUPS[job].title}: speed over plain RK4's", [job], PLAIN, NEW, "at least", bound)


def _in_simulations(job: str, name: str, bound: float) -> Target:
    return Target(f"{name}, in simulations: {LINEUPS[job].title}", [job], name, NEW, "at most", bound)


def _over_release(title: str, job: str, bound: float, variant: str = "") -> Target:
    return Target(
        f"{title}{variant}: time over the release's",
        [job],
        NEW + variant,
        RELEASE + variant,
        "at most",
        bound,
    )


_HELD_STUDIES = "Seven studies held to `dt`: speed over the release's"
TARGETS = [
    Target(f"{_HELD_STUDIES}, geometric mean", COMPARED_STUDIES, RELEASE, HELD, "at least", 4),
    Target(f"{_HELD_STUDIES}, least", COMPARED_STUDIES, RELEASE, HELD, "at least", 1, min),
    Target("Motor held to `dt`: time over that of C on one core", ["motor"], HELD, C, "at most", 1.2),
    Target("Motor: time over heyoka's, each on one core", ["motor"], ONE_CORE, HEYOKA, "at most", 1),
    _over_plain("battery", 10),
    _over_plain("mlp", 3),
    _over_plain("lorenz10", 10),
    _over_plain("lorenz40", 3),
    _in_simulations("derivatives-motor", GRADIENT_2, 4),
    _in_simulations("derivatives-motor", GRADIENT_16, 8),
    _in_simulations("derivatives-motor", ATTACK, 8),
    _over_release("First call, motor", "first-call-motor", 0.5),
    _over_release("First call, pendulum", "first-call-pendulum", 0.5),
    _over_release("`jrobust study fm`, cold", "command", 0.25)._replace(rounds=COLD),
    _over_release("One long record", "one-record", 1),
    *(
        Target(f"{LINEUPS[job].title}: speed over {peer}'s", [job], peer, NEW, "at least", bound)
        for job in LINEUPS
        if job.startswith(("kalman-", "unscented-"))
        for peer, bound in (("dynamax", 10), ("FilterPy", 100))
    ),
    *(
        _over_release(f"`Stream.step` on the {case}", f"stream-{case}", 0.5, variant)
        for case in ("pendulum", "motor")
        for variant in ("", SYNCHRONOUS)
    ),
]
