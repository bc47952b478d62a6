"""Matplotlib plots. Each draws on the axes it is given, or on a new figure, and returns them."""

from ._design import feasible_region, gain, margin, study, tuning
from ._time import errors, estimate, innovations

__all__ = ["errors", "estimate", "feasible_region", "gain", "innovations", "margin", "study", "tuning"]
