"""Filters and smoothers for linear plants."""
