"""FM demodulation, tuned against the adversary. The arguments are the filters to run, and by default all."""

import numpy as np

import jrobust

from ..comparison import Contender, compare


def main(only: list[str]) -> None:
    problem = jrobust.problems.fm()
    # The same plant as a user would describe it, with a range for the message's pole.
    ranged = problem.filters["survivor"].plant.replace(
        params={"pole": -1.0}, ranges={"pole": (-1.9, -0.1)}, uncertainty=None
    )
    # With G = I, a Kalman filter's Q is the whole matrix, and may put noise on the phase.
    kalman = jrobust.ExtendedKalmanFilter(problem.plant.replace(G=None), np.diag([0.02, 0.002]), 0.01)
    augmented = jrobust.augment(ranged.replace(G=None), drift=True)
    contenders = {
        "robust": Contender(problem.filters["robust"], keys=5),
        "ranges": Contender(jrobust.ExtendedRobustFilter(ranged, 0.02, 0.01, gamma=1.06, epsilon=1.0)),
        "kalman": Contender(kalman, over=("Q", "R")),
        "kalman_clip": Contender(kalman),
        "kalman_delta": Contender(kalman, over=("Q", "R", "clip", "delta")),
        "augment": Contender(
            jrobust.ExtendedKalmanFilter(augmented, np.diag([0.02, 0.002, 0.002]), 0.01), ("Q", "R")
        ),
    }
    compare(contenders, problem.scenario, only)
