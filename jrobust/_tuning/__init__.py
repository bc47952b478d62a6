"""Feasibility, tuning, worst-case search and guarantees."""
