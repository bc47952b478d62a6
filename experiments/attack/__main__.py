"""Filters under attack: `python -m experiments.attack CASE [ARGUMENT ...]`.

Each file of `cases/` is a case. Its `main(arguments)` prints Markdown tables.
"""

import argparse
import importlib
import pkgutil
from pathlib import Path

import jax

CASES = [module.name for module in pkgutil.iter_modules([str(Path(__file__).parent / "cases")])]

parser = argparse.ArgumentParser("python -m experiments.attack", description=__doc__)
parser.add_argument("case", choices=CASES)
parser.add_argument("arguments", nargs="*", help="for the case, such as the filters to run")
chosen = parser.parse_args()
jax.config.update("jax_enable_x64", True)
importlib.import_module(f"experiments.attack.cases.{chosen.case}").main(chosen.arguments)
