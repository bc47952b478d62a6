"""The filters of `problems.fm()` under attack, and their margins. The arguments are the filters, and by default all."""

import jax

import jrobust

from ..comparison import JUDGE, judge, print_header, print_row
from .fm_adversary import LOST


def main(only: list[str]) -> None:
    problem = jrobust.problems.fm()
    print_header(["Filter", "Judged", "Random: mean", "Random: worst", "Margin"])
    for name in only or problem.filters:
        filter = problem.filters[name]
        found = jrobust.margin(
            filter, problem.scenario, limit=LOST, key=jax.random.key(0), rtol=JUDGE["rtol"]
        )
        print_row([name, *judge(filter, problem.scenario), found.factor])
