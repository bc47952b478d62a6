"""Scenarios, draws and Monte Carlo studies."""
