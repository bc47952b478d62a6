"""The training loop against an adversary: scout, descend, and stay until the adversary confirms the result."""

import itertools
from collections.abc import Callable

import jax
import numpy as np
import optax
from jaxtyping import Array

from .attacks import Attacks, Target, joined, rows
from .edges import sized
from .knobs import Knobs, Theta
from .minimax import SHARPNESS, Minimax
from .moves import Moves
from .optimiser import Stepper
from .scouting import MOST_ROUNDS, WORTHWHILE, candidates_around
from .settings import N_SCALE

_WARM_UP = 12
"""The times that the adversary faces the start, while its attacks grow to their full size."""
_N_TYPICAL = 8
_TYPICAL_SIZE = 0.5
"""Of the runs that show how many steps the solver needs."""
_N_CANDIDATES = 64
_SCOUTING_DECADES = 1, 3
_N_STRONG_PROBES = 2
_N_RANDOM_PROBES = 6
_SCOUTING_ASCENT = 4
_MOST_RETREATS = 6
_STEPS_BETWEEN_LOOKS = 10
_SHARE_BEFORE_SPARE = 0.05
"""Of the steps. If a cliff limits the descent after these, the spare knobs move too. Held longer, they leave the
multiplier to wind up, which drives the other knobs far from their best."""
_GREATEST_N_SCALE = np.log(0.5)
"""The terms in `N` bring the cliff in, so once their factor moves it stays at a half or less. Left free, it stops just
short of the cliff that the adversary has found, where others lie that it has not."""
_SHARE_TO_FIND_CLIFF = 0.25
"""Before this, a filter may seem clear only because the adversary has not yet found its cliff."""
_SHARE_BEFORE_PLATEAU = 0.6
"""If the cliff has not left the scenario by then, it is accepted."""
_STEPS_TO_SETTLE = 20
_SETTLED = 2e-3
"""The descent may stop once the worst energy has varied by less than this share over those steps."""
_SHARE_AVERAGED = 0.2
"""Of the steps. Where two peaks are level the descent zigzags, so it ends on the mean of these last ones."""
_LEAST_CLEARANCE = 1.04
_CONFIRMING = 40
"""The steps of a new attack of that size, which the result must withstand."""
_REPAIRING = 20
"""The further steps if it does not."""
_MOST_REPAIRS = 3
_MOST_RETURNS = 6
"""If no repair holds, this many earlier filters are tried."""


def _has_settled(worsts: list[float]) -> bool:
    recent = worsts[-_STEPS_TO_SETTLE:]
    return len(recent) == _STEPS_TO_SETTLE and max(recent) < (1 + _SETTLED) * min(recent)


def _zigzags(worsts: list[float]) -> bool:
    return sum(later > earlier for earlier, later in itertools.pairwise(worsts)) > 1


class AttackDescent:
    """`visited` has the θ of each step."""

    def __init__(self, knobs: Knobs, target: Target, report: Callable[[str], None]) -> None:
        self.knobs = knobs
        moves = Moves(target.adversary)
        self.game = Minimax(
            target.with_room_for(sized(moves, moves.fresh(_N_TYPICAL, 0), _TYPICAL_SIZE)), moves
        )
        self.visited: list[Theta] = []
        self._clear_steps: list[int] = []
        self._is_held = knobs.is_spare
        self._report = report

    def scout(self) -> None:
        """Move by decades while that clearly pays. Near a cliff fixed attacks mislead, so it stays there."""
        for _ in range(_WARM_UP):
            self.game.face(self.game.target.theta)
            self._report(self.standing)
        for _ in range(MOST_ROUNDS):
            if self.game.sees_cliff or not any(self._gains_within(decades) for decades in _SCOUTING_DECADES):
                return

    def _gains_within(self, decades: float) -> bool:
        """Move to the candidate that the present attacks hurt least, if its own ascent confirms the gain."""
        rival = self.game.copy()
        candidate = self._best_candidate(decades)
        for _ in range(_SCOUTING_ASCENT):
            rival.face(candidate)
        if rival.sees_cliff or not rival.worst < WORTHWHILE * self.game.worst:
            return False
        self.game = rival
        self._report(self.standing)
        return True

    @property
    def standing(self) -> str:
        cliff = f", loses track at size {self.game.edges.nearest:.2f}" if self.game.sees_cliff else ""
        return f"worst {self.game.worst:.4g}{cliff}"

    def _best_candidate(self, decades: float) -> Theta:
        target = self.game.target
        thetas = candidates_around(self.knobs, target.theta, decades, _N_CANDIDATES, self.game.moves.random)
        # The strongest attacks tend to be alike, and would let a candidate overshoot to the other side.
        probes = joined(
            rows(self.game.climbers, np.s_[:_N_STRONG_PROBES]), self.game.moves.fresh(_N_RANDOM_PROBES, 0)
        )
        count = len(probes.draw)
        attacks = rows(probes, np.tile(np.arange(count), len(thetas)))
        energies = target.scores(attacks, np.repeat(thetas, count, axis=0)).energy
        return thetas[np.argmin(energies.reshape(len(thetas), -1).max(1))]

    def descend(
        self,
        optimiser: optax.GradientTransformation,
        steps: int,
        may_stop_early: bool,
        on_step: Callable[[Theta, float], None],
    ) -> int:
        """Return the chosen step."""
        theta = self.game.target.theta
        stepper = Stepper(optimiser, theta, self._energies_in_jax, SHARPNESS)
        has_cleared = False
        worsts = []
        has_seen_cliff = False
        n_averaged = int(_SHARE_AVERAGED * steps)
        for step in range(steps):
            if step == steps - 1 and not has_seen_cliff and _zigzags(worsts[step - n_averaged :]):
                theta = np.mean(self.visited[-n_averaged:], axis=0)
            theta = self._step(stepper, theta, on_step)
            has_seen_cliff |= self.game.sees_cliff
            worsts.append(self.game.worst)
            if may_stop_early and not self.game.sees_cliff and _has_settled(worsts):
                break
            if step >= _SHARE_BEFORE_SPARE * steps:
                self._is_held = self._is_held & (not self.game.sees_cliff)
            if step >= _SHARE_TO_FIND_CLIFF * steps:
                has_cleared |= self.game.edges.nearest >= 1
            if step >= _SHARE_BEFORE_PLATEAU * steps and not has_cleared:
                self.game.accept_plateau()
        return self._repair(stepper, theta, steps, on_step)

    def _repair(
        self, stepper: Stepper, theta: Theta, steps: int, on_step: Callable[[Theta, float], None]
    ) -> int:
        """Go on until a new attack confirms the filter. Return the chosen step."""
        clearances = {}
        while not self._is_confirmed(steps):
            clearances[len(self.visited) - 1] = self.game.edges.nearest
            if len(clearances) > _MOST_REPAIRS:
                earlier = self._earlier_survivor(before=min(clearances), steps=steps)
                return max(clearances, key=clearances.__getitem__) if earlier is None else earlier
            self._is_held = np.zeros_like(self._is_held)
            for _ in range(min(_REPAIRING, steps)):
                theta = self._step(stepper, theta, on_step)
        return len(self.visited) - 1

    def _earlier_survivor(self, before: int, steps: int) -> int | None:
        """A sheer cliff has no gradient to repair with, but the descent may have passed filters clear of it."""
        clear = [step for step in self._clear_steps if step < before]
        if not clear:
            return None
        latest_first = (clear[len(clear) * i // _MOST_RETURNS] for i in reversed(range(_MOST_RETURNS)))
        for step in dict.fromkeys(latest_first):
            self.game.return_to(self.visited[step])
            if self._is_confirmed(steps):
                return step
        return None

    def _step(self, stepper: Stepper, theta: Theta, on_step: Callable[[Theta, float], None]) -> Theta:
        is_released = self.knobs.is_spare & self.knobs.owned_by(N_SCALE) & ~self._is_held
        theta = self._retreat(np.where(is_released, np.minimum(theta, _GREATEST_N_SCALE), theta))
        if len(self.visited) % _STEPS_BETWEEN_LOOKS == _STEPS_BETWEEN_LOOKS - 1:
            self.game.look_elsewhere()
        self.game.face(theta)
        if self.game.edges.nearest >= _LEAST_CLEARANCE:
            self._clear_steps.append(len(self.visited))
        self.visited.append(theta)
        on_step(theta, self.game.worst)
        gradient = np.where(self._is_held, 0, self.game.gradient())
        return np.where(
            self._is_held, theta, stepper.step(theta, self.game.worst, gradient, self.game.climbers)
        )

    def _retreat(self, theta: Theta) -> Theta:
        """Shorten a step after which most runs fail, as they do when the filter no longer exists."""
        previous = self.game.target.theta
        had_run = np.isfinite(self.game.population.slopes.energy[self.game.population.is_climber]).sum()
        for _ in range(_MOST_RETREATS):
            if np.isfinite(self.game.target.at(theta).scores(self.game.climbers).energy).sum() >= had_run / 2:
                return theta
            theta = (theta + previous) / 2
        return previous

    def _is_confirmed(self, steps: int) -> bool:
        report = lambda: self._report(f"confirming {self.standing}")
        return self.game.withstands(_LEAST_CLEARANCE, min(_CONFIRMING, steps), report)

    def _energies_in_jax(self, theta: Array, attacks: Attacks) -> Array:
        target = self.game.target
        filter, P0 = self.knobs.member(theta)
        score = lambda draw, coordinates: target.adversary.score(
            filter, P0, draw, coordinates, target.integrator
        )
        return jax.vmap(score)(*attacks).error_energy
