"""Rerun every paper's study: `python -m experiments.papers [folder]`. The default folder is results/."""

import sys
from pathlib import Path

import jax
import matplotlib

from . import beikzadeh, blanco, lee_huang, seo

jax.config.update("jax_enable_x64", True)
matplotlib.use("Agg")
out = Path(sys.argv[1] if len(sys.argv) > 1 else "results")
out.mkdir(parents=True, exist_ok=True)
for paper in (seo, beikzadeh, blanco, lee_huang):
    print(f"Running {paper.__name__}", flush=True)
    paper.run(out)
print(f"The tables and figures are in {out}.")
