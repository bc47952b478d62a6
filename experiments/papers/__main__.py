"""Rerun the papers' studies, and write their tables and figures."""

import argparse
import time
from pathlib import Path

import jax
import matplotlib

from . import beikzadeh, blanco, lee_huang, seo

PAPERS = {"seo": seo, "beikzadeh": beikzadeh, "blanco": blanco, "lee_huang": lee_huang}
TUNED_ON_DRAWS = "seo", "beikzadeh"

parser = argparse.ArgumentParser(prog="python -m experiments.papers", description=__doc__)
parser.add_argument("folder", nargs="?", type=Path, default=Path("results"), help="results/ by default")
parser.add_argument("--only", nargs="+", choices=PAPERS, default=PAPERS, help="some of the papers")
parser.add_argument(
    "--retune", action="store_true", help="tune the nonlinear filters again, in place of the manual's values"
)
arguments = parser.parse_args()

jax.config.update("jax_enable_x64", True)
matplotlib.use("Agg")
arguments.folder.mkdir(parents=True, exist_ok=True)
for name in arguments.only:
    began = time.perf_counter()
    options = {"retune": arguments.retune} if name in TUNED_ON_DRAWS else {}
    PAPERS[name].run(arguments.folder, **options)
    print(f"Wrote {arguments.folder / name}.md and .png in {time.perf_counter() - began:.0f} s.", flush=True)
